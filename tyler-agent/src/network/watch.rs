//! Follows the kernel's events about routes.

use std::io;
use std::os::fd::OwnedFd;

use rustix::net::{self, netlink::SocketAddrNetlink};

use super::request;
use super::routes::Route;
use crate::wire;

pub struct UplinkWatch(OwnedFd);

impl UplinkWatch {
    pub fn open() -> io::Result<Self> {
        let (socket, groups) = (request::socket()?, libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE);
        net::bind(&socket, &SocketAddrNetlink::new(0, groups.cast_unsigned()))?;
        Ok(Self(socket))
    }

    /// Resolves when a route to the internet may have been added. Cancel-safe.
    pub async fn changed(&self) {
        let mut has_changed = false;
        while !has_changed {
            wire::readable(&self.0).await;
            let outcome = wire::receive(&self.0, |event| {
                has_changed |= Route::of(event).is_some_and(|route| route.is_default());
            });
            has_changed |= outcome.is_err();
        }
    }
}

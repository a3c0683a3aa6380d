//! Follows the kernel's events about routes.

use std::io;
use std::os::fd::OwnedFd;

use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self};

use super::request;
use super::routes::Route;
use crate::system::netlink;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum NewRoute {
    OverChosenInterface,
    ToInternet,
}

pub struct RouteWatch(OwnedFd);

impl RouteWatch {
    pub fn open() -> io::Result<Self> {
        let (socket, groups) = (request::socket()?, libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV6_ROUTE);
        net::bind(&socket, &SocketAddrNetlink::new(0, groups.cast_unsigned()))?;
        Ok(Self(socket))
    }

    /// Resolves when such a route may have been added. Cancel-safe.
    pub async fn added(&self, is_chosen: impl Fn(&str) -> bool) -> NewRoute {
        let is_over_chosen = |index: &u32| request::name_of(*index).is_some_and(|name| is_chosen(&name));
        loop {
            netlink::readable(&self.0).await;
            let mut gravest = None;
            let outcome = netlink::receive(&self.0, |event| match Route::of(event) {
                Some(route) if route.is_default() => gravest = Some(NewRoute::ToInternet),
                Some(route) if gravest.is_none() && route.interfaces.iter().any(is_over_chosen) => {
                    gravest = Some(NewRoute::OverChosenInterface);
                }
                _ => {}
            });
            if let Some(added) = outcome.map_or(Some(NewRoute::ToInternet), |()| gravest) {
                return added;
            }
        }
    }
}

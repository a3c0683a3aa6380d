//! Looks names up, even where no thread can be started for that.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use crate::system::blocking;

pub struct Lookup;

impl Resolve for Lookup {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move { Ok(Box::new(addresses(name.as_str()).await?.into_iter()) as Addrs) })
    }
}

/// Their port is 0.
pub async fn addresses(name: &str) -> io::Result<Vec<SocketAddr>> {
    let name = name.to_owned();
    blocking::run(move || (name, 0).to_socket_addrs().map(Vec::from_iter)).await?
}

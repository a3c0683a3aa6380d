//! Looks names up, even where no thread can be started for that.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Mutex, MutexGuard, PoisonError};

use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use crate::system::blocking;

pub struct Lookup;

impl Resolve for Lookup {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move { Ok(Box::new(addresses(name.as_str()).await?.into_iter()) as Addrs) })
    }
}

/// A name and its addresses.
type Answer = (String, Vec<SocketAddr>);

/// Their port is 0. With no thread to spare, the last answer serves again, since a slow lookup would hold up snapshots.
pub async fn addresses(name: &str) -> io::Result<Vec<SocketAddr>> {
    let owned = name.to_owned();
    let look_up = move || (owned, 0).to_socket_addrs().map(Vec::from_iter);
    let remembered = || last_answer().clone().filter(|(known, _)| known == name).map(|(_, addresses)| addresses);
    let addresses = match blocking::on_thread(look_up.clone()).await {
        Some(outcome) => outcome??,
        None => remembered().map_or_else(look_up, Ok)?,
    };
    *last_answer() = Some((name.into(), addresses.clone()));
    Ok(addresses)
}

/// For when snapshots have stopped coming, which may mean that the server has moved.
pub fn forget() {
    *last_answer() = None;
}

fn last_answer() -> MutexGuard<'static, Option<Answer>> {
    static LAST: Mutex<Option<Answer>> = Mutex::new(None);
    LAST.lock().unwrap_or_else(PoisonError::into_inner)
}

//! Asks rtnetlink, which answers during the `send` or `recv` call itself. Numbers are those of `linux/rtnetlink.h`.

use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SendFlags, SocketFlags, SocketType, netdevice};

use crate::system::netlink::{self, MESSAGE_HEADER, Message};

/// `ifinfomsg`.
const LINK_HEADER: usize = 16;

pub fn socket() -> Result<OwnedFd, Errno> {
    // Protocol 0 is NETLINK_ROUTE.
    net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC | SocketFlags::NONBLOCK, None)
}

pub fn ask(kind: u16, flags: i32, body: &[u8], each: impl FnMut(&Message<'_>)) -> Result<(), Errno> {
    let mut request = ((MESSAGE_HEADER + body.len()) as u32).to_ne_bytes().to_vec();
    request.extend(kind.to_ne_bytes());
    request.extend(((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes());
    request.resize(MESSAGE_HEADER, 0);
    request.extend(body);
    let socket = socket()?;
    net::send(&socket, &request, SendFlags::empty())?;
    netlink::receive(&socket, each)
}

pub fn name_of(index: u32) -> Option<String> {
    netdevice::index_to_name(socket().ok()?, index).ok()
}

/// Such as `bridge` or `wireguard`. Real hardware has none.
pub fn kind_of(index: u32) -> Option<String> {
    let (mut header, mut kind) = ([0; LINK_HEADER], None);
    header[4..8].copy_from_slice(&index.to_ne_bytes());
    let read = |reply: &Message<'_>| {
        let info = reply.attributes_after(LINK_HEADER).nested(libc::IFLA_LINKINFO);
        kind = info.text(libc::IFLA_INFO_KIND).filter(|_| reply.kind == libc::RTM_NEWLINK).map(String::from);
    };
    ask(libc::RTM_GETLINK, 0, &header, read).ok()?;
    kind
}

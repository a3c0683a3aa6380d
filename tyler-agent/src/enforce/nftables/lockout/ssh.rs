//! Which ports SSH is on, and who has logged in, from files that any user may read.

use std::collections::BTreeSet;
use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::mem::offset_of;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use tyler_settings::host::processes;
use tyler_settings::text;

use super::connections;
use crate::system::network;

const USUAL_PORT: u16 = 22;
const MAX_FILE_BYTES: u64 = 1 << 20;
const SESSIONS: &str = "/run/systemd/sessions";
/// The newest first.
const LOGIN_HISTORY: [&str; 2] = ["/var/log/wtmp", "/var/log/wtmp.1"];
const RECORD_BYTES: usize = size_of::<libc::utmpx>();
const MAX_RECORDS: u64 = 2048;
const SETTINGS_FILES: [&str; 3] = ["/etc/ssh/sshd_config", "/etc/default/dropbear", "/etc/systemd/system/ssh.socket"];
const SETTINGS_FOLDERS: [&str; 2] = ["/etc/ssh/sshd_config.d", "/etc/systemd/system/ssh.socket.d"];

pub fn ports() -> BTreeSet<u16> {
    let mut ports = connections::ports_of_ssh_servers();
    ports.insert(USUAL_PORT);
    ports.extend(own_connection(3).and_then(|port| port.parse::<u16>().ok()));
    let files = SETTINGS_FILES.into_iter().map(PathBuf::from).chain(SETTINGS_FOLDERS.into_iter().flat_map(files_in));
    ports.extend(files.flat_map(|path| configured_ports(&read(&path))));
    ports
}

/// Whether logind runs and shows each login by its address. With sshd's `UseDNS` it shows names.
pub fn knows_logins() -> bool {
    Path::new(SESSIONS).is_dir() && hosts_of_sessions().iter().all(|host| host.parse::<IpAddr>().is_ok())
}

fn hosts_of_sessions() -> Vec<String> {
    let sessions: String = files_in(SESSIONS).filter(|path| path.is_file()).map(|path| read(&path)).collect();
    sessions.lines().filter_map(|line| line.strip_prefix("REMOTE_HOST=")).map(String::from).collect()
}

/// The addresses of those who are logged in, as no scanner is. There may be more.
pub fn logged_in() -> BTreeSet<IpAddr> {
    let hosts = hosts_of_sessions().into_iter().chain(own_connection(0)).filter_map(|host| host.parse().ok());
    let records = fs::read("/run/utmp").unwrap_or_default();
    let recorded = records.chunks_exact(RECORD_BYTES).filter_map(address_of);
    hosts.chain(recorded).map(|address| address.to_canonical()).collect()
}

/// Where the newest login from another machine came from, in this boot or an earlier one.
pub fn last_login() -> Option<IpAddr> {
    let is_remote =
        |address: &IpAddr| !address.is_loopback() && network::interface_towards(*address).is_none_or(|it| it != "lo");
    LOGIN_HISTORY.into_iter().find_map(|path| {
        let records = newest_records(path).ok()?;
        let addresses = records.chunks_exact(RECORD_BYTES).rev().filter_map(address_of);
        addresses.map(|address| address.to_canonical()).find(is_remote)
    })
}

fn newest_records(path: &str) -> io::Result<Vec<u8>> {
    let (mut file, mut records) = (File::open(path)?, Vec::new());
    let count = file.metadata()?.len() / RECORD_BYTES as u64;
    file.seek(SeekFrom::Start(count.saturating_sub(MAX_RECORDS) * RECORD_BYTES as u64))?;
    file.take(MAX_RECORDS * RECORD_BYTES as u64).read_to_end(&mut records)?;
    Ok(records)
}

/// With sshd's `UseDNS` the host is a name, and the address is in a field of its own.
fn address_of(record: &[u8]) -> Option<IpAddr> {
    let kind = record.get(offset_of!(libc::utmpx, ut_type)..)?.first_chunk().copied().map(i16::from_ne_bytes)?;
    let host = CStr::from_bytes_until_nul(record.get(offset_of!(libc::utmpx, ut_host)..)?).ok()?;
    let address = match *record.get(offset_of!(libc::utmpx, ut_addr_v6)..)?.first_chunk::<16>()? {
        [a, b, c, d, rest @ ..] if rest == [0; 12] => IpAddr::from([a, b, c, d]),
        octets => IpAddr::from(octets),
    };
    let address = host.to_str().ok().and_then(|host| host.parse().ok()).unwrap_or(address);
    (kind == libc::USER_PROCESS && !address.is_unspecified()).then_some(address)
}

/// The far end of the SSH connection that this command came by. sudo hides it, but sudo's own process still has it.
pub fn own_peer() -> Option<SocketAddr> {
    let connection = processes::lineage().find_map(|process| process.variable("SSH_CONNECTION"))?;
    let mut fields = connection.split(' ');
    let address: IpAddr = fields.next()?.split('%').next()?.parse().ok()?;
    Some(SocketAddr::new(address.to_canonical(), fields.next()?.parse().ok()?))
}

/// A field of `SSH_CONNECTION`: the client's address and port, then the server's.
fn own_connection(field: usize) -> Option<String> {
    std::env::var("SSH_CONNECTION").ok()?.split(' ').nth(field).map(String::from)
}

fn configured_ports(settings: &str) -> Vec<u16> {
    let port = |(_, line): (usize, &str)| {
        let mut words = line.split([' ', '\t', '=', '"']).filter(|word| !word.is_empty());
        let (keyword, value) = (words.next()?.to_ascii_lowercase(), words.next()?);
        let after_address =
            value.rsplit_once(':').filter(|(address, _)| address.ends_with(']') || !address.contains(':'));
        match (keyword.as_str(), after_address) {
            ("listenaddress" | "listenstream" | "dropbear_port", Some((_, port))) => port.parse().ok(),
            ("port" | "listenstream" | "dropbear_port", None) => value.parse().ok(),
            _ => None,
        }
    };
    text::lines(settings).filter_map(port).collect()
}

fn files_in(folder: &str) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn read(path: &Path) -> String {
    text::read(path, MAX_FILE_BYTES).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_are_read_as_sshd_dropbear_and_systemd_write_them() {
        let settings = "#Port 1\nport\t2\nPort=3 # moved\nListenAddress 192.0.2.1:4\nListenAddress [::1]:5\n\
                        ListenAddress 2001:db8::9\nListenStream=\nListenStream=6\nDROPBEAR_PORT=\"7\"\nGatewayPorts 8";
        assert_eq!(configured_ports(settings), [2, 3, 4, 5, 6, 7]);
    }
}

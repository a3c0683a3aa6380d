//! Which ports SSH is on, and who has logged in, from files that any user may read.

use std::collections::BTreeSet;
use std::ffi::CStr;
use std::fs;
use std::mem::offset_of;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use tyler_settings::text;

use super::connections;

const USUAL_PORT: u16 = 22;
const MAX_FILE_BYTES: u64 = 1 << 20;
const SESSIONS: &str = "/run/systemd/sessions";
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
    let sessions = hosts_of_sessions();
    let by_logind = sessions.iter().map(String::as_str);
    let (records, own) = (fs::read("/run/utmp").unwrap_or_default(), own_connection(0));
    let hosts =
        by_logind.chain(records.chunks_exact(size_of::<libc::utmpx>()).filter_map(host_of)).chain(own.as_deref());
    hosts.filter_map(|host| host.parse::<IpAddr>().ok()).map(|address| address.to_canonical()).collect()
}

fn host_of(record: &[u8]) -> Option<&str> {
    let kind = record.get(offset_of!(libc::utmpx, ut_type)..)?.first_chunk().copied().map(i16::from_ne_bytes)?;
    let host = CStr::from_bytes_until_nul(record.get(offset_of!(libc::utmpx, ut_host)..)?).ok()?;
    host.to_str().ok().filter(|_| kind == libc::USER_PROCESS)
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

//! What the C library needs in order to look up a name.

use std::fs;
use std::os::unix::fs::MetadataExt;

const SWITCH: &str = "/etc/nsswitch.conf";
const NAME_SERVERS: &str = "/etc/resolv.conf";
pub const FILES: [&str; 3] = [SWITCH, NAME_SERVERS, "/etc/hosts"];
/// Where systemd-resolved, Avahi, nscd, nslcd, SSSD, winbind and machined listen.
pub const SOCKET_FOLDERS: [&str; 7] = [
    "/run/systemd/resolve",
    "/run/avahi-daemon",
    "/run/nscd",
    "/run/nslcd",
    "/var/lib/sss/pipes",
    "/run/samba/winbindd",
    "/run/systemd/machine",
];
/// These sources read files or ask a name server.
const WITHOUT_SOCKET: [&str; 5] = ["files", "dns", "myhostname", "libvirt", "libvirt_guest"];

/// These know no name that a name server could not be asked for, unless it is a nearby one.
const FOR_NEARBY_NAMES: [&str; 5] = ["mdns_minimal", "mdns4_minimal", "mdns6_minimal", "mymachines", "resolve"];

/// The inode, mode and time of change of each file and folder.
pub type Fingerprint = Vec<Option<(u64, u32, i64)>>;

/// Changes when a sandbox that was made earlier may no longer fit.
pub fn fingerprint() -> Fingerprint {
    let file = |path| fs::metadata(path).ok().map(|it| (it.ino(), it.mode(), it.ctime_nsec()));
    let folder = |path| fs::metadata(path).ok().map(|it| (it.ino(), it.mode(), 0));
    FILES.into_iter().map(file).chain(SOCKET_FOLDERS.into_iter().map(folder)).collect()
}

/// Whether only a local service may know `name`. Refused its socket, the library goes on to the next source.
pub fn needs_local_socket(name: &str) -> bool {
    let [switch, name_servers] = [SWITCH, NAME_SERVERS].map(|path| fs::read_to_string(path).unwrap_or_default());
    needs_socket_under(name, &switch, &name_servers)
}

fn needs_socket_under(name: &str, switch: &str, name_servers: &str) -> bool {
    let line = switch.lines().find_map(|line| line.trim_start().strip_prefix("hosts:")).unwrap_or("files dns");
    let words = line.split('#').next().unwrap_or_default().split_whitespace();
    let sources: Vec<&str> = words.filter(|word| !word.contains(['[', '=', ']'])).collect();
    if name == "localhost" || sources.iter().all(|source| WITHOUT_SOCKET.contains(source)) {
        return false;
    }
    let name = name.trim_end_matches('.');
    let is_nearby = name.ends_with(".local") || !name.contains('.');
    // systemd-resolved may send some names to a VPN's servers, which only its own stub knows too.
    let has_stub = name_servers.lines().any(|line| line.split_whitespace().eq(["nameserver", "127.0.0.53"]));
    let may_know_any = |source: &&str| !WITHOUT_SOCKET.contains(source) && !FOR_NEARBY_NAMES.contains(source);
    is_nearby
        || sources.iter().any(may_know_any)
        || !sources.contains(&"dns")
        || (sources.contains(&"resolve") && !has_stub)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_local_socket_is_needed_only_where_no_name_server_would_do() {
        let (avahi, resolved) =
            ("hosts: files mdns4_minimal [NOTFOUND=return] dns", "hosts: resolve [!UNAVAIL=return] dns");
        for (name, switch, name_server, expected) in [
            ("nas.local", "", "192.0.2.1", false),
            ("nas.local", "#hosts: mdns\nhosts: files dns # mdns", "192.0.2.1", false),
            ("nas.local.", avahi, "192.0.2.1", true),
            ("localhost", avahi, "192.0.2.1", false),
            ("tyler.example.com", avahi, "192.0.2.1", false),
            ("tyler.example.com", resolved, "127.0.0.53", false),
            ("tyler.example.com", resolved, "192.0.2.1", true),
            ("tyler.example.com", "hosts: files ldap dns", "192.0.2.1", true),
            ("nas", resolved, "127.0.0.53", true),
            ("tyler.example.com", "hosts: files resolve", "127.0.0.53", true),
        ] {
            let name_servers = format!("search lan\nnameserver {name_server}\n");
            assert_eq!(needs_socket_under(name, switch, &name_servers), expected, "{name}, {switch}");
        }
    }
}

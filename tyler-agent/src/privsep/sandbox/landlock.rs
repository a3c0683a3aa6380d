//! The Landlock layer: no file is written or run, and only the ports of the server, its proxy and DNS are reached.

use landlock::{
    ABI, Access, AccessFs, AccessNet, LandlockStatus, NetPort, PathBeneath, PathFd, RestrictionStatus, Ruleset,
    RulesetAttr, RulesetCreatedAttr, RulesetError, Scope,
};

use super::resolver;

const NEWEST: ABI = ABI::V10;
const DNS_PORT: u16 = 53;

/// Returns what the kernel cannot restrict, and seccomp does not either.
pub fn restrict(tcp_ports: &[u16], needs_local_socket: bool) -> Vec<String> {
    let abi = match apply(tcp_ports, needs_local_socket).map(|status| status.landlock) {
        Ok(LandlockStatus::Available { effective_abi, .. }) => effective_abi,
        Ok(_) | Err(_) => ABI::Unsupported,
    };
    let mut gaps = Vec::new();
    if abi == ABI::Unsupported {
        let remedy = "use Linux 5.13 or later with landlock among its security modules";
        gaps.push(format!("the fetcher runs without Landlock, so it can connect to any port; {remedy}"));
    } else if abi < ABI::V4 {
        gaps.push("the fetcher can connect to any port, since Landlock limits that only from Linux 6.7 on".into());
    } else if abi < ABI::V10 {
        gaps.push("the fetcher can send to any UDP port, since this kernel's Landlock limits only TCP".into());
    }
    if needs_local_socket && abi < ABI::V9 {
        let why = "a local service looks up the server's name, and this kernel cannot allow that socket alone";
        gaps.push(format!("the fetcher can reach local sockets, since {why}"));
    }
    gaps
}

fn apply(tcp_ports: &[u16], needs_local_socket: bool) -> Result<RestrictionStatus, RulesetError> {
    // Reading stays free, since a source of names may read any file.
    let mut rules = Ruleset::default()
        .handle_access(AccessFs::from_all(NEWEST) & !(AccessFs::ReadFile | AccessFs::ReadDir))?
        .handle_access(AccessNet::from_all(NEWEST))?
        .scope(Scope::from_all(NEWEST))?
        .create()?;
    for &port in tcp_ports.iter().chain(&[DNS_PORT]) {
        rules = rules.add_rule(NetPort::new(port, AccessNet::ConnectTcp))?;
    }
    // A query leaves from any port, and the C library sorts addresses by connecting to their port 0.
    rules = rules.add_rule(NetPort::new(0, AccessNet::BindUdp | AccessNet::ConnectSendUdp))?;
    rules = rules.add_rule(NetPort::new(DNS_PORT, AccessNet::ConnectSendUdp))?;
    let folders = resolver::SOCKET_FOLDERS.into_iter().filter(|_| needs_local_socket);
    for folder in folders.filter_map(|path| PathFd::new(path).ok()) {
        rules = rules.add_rule(PathBeneath::new(folder, AccessFs::ResolveUnix))?;
    }
    rules.restrict_self()
}

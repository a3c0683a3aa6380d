//! Other processes, as far as `/proc` shows them. Root sees all.

use std::fs;
use std::net::IpAddr;
use std::path::PathBuf;

use super::sockets;

const MAX_ANCESTORS: usize = 64;

pub struct Process(PathBuf);

pub fn all() -> impl Iterator<Item = Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter(|it| it.file_name().to_string_lossy().parse::<u32>().is_ok()).map(|it| Process(it.path()))
}

/// This process, and then those that it descends from.
pub fn lineage() -> impl Iterator<Item = Process> {
    std::iter::successors(Some(Process("/proc/self".into())), Process::parent).take(MAX_ANCESTORS)
}

impl Process {
    /// Fit for a terminal, although a process chooses its own.
    pub fn name(&self) -> String {
        self.read("comm").trim().replace(char::is_control, " ")
    }

    pub fn socket_inodes(&self) -> impl Iterator<Item = u64> + use<> {
        fs::read_dir(self.0.join("fd")).into_iter().flatten().flatten().filter_map(|descriptor| {
            let target = fs::read_link(descriptor.path()).ok()?;
            target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
        })
    }

    /// As it was when the process started.
    pub fn variable(&self, name: &str) -> Option<String> {
        self.read("environ").split('\0').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).map(String::from)
    }

    /// The IPv4 router of its network namespace. For a container that is an address of the host.
    pub fn gateway(&self) -> Option<IpAddr> {
        let gateway = |line: &str| sockets::address(line.split_whitespace().nth(2)?).filter(|it| !it.is_unspecified());
        self.read("net/route").lines().find_map(gateway)
    }

    fn parent(&self) -> Option<Self> {
        let id: u32 = self.read("status").lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())?;
        (id != 0).then(|| Self(format!("/proc/{id}").into()))
    }

    fn read(&self, file: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.0.join(file)).unwrap_or_default()).into_owned()
    }
}

//! Starts and ends the fetcher's process.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use tokio::net::UnixStream;
use tokio::net::unix::pipe;

use super::log;

pub const ARGUMENT: &str = "fetcher";
/// This is the running program even after an upgrade has replaced its file, so both sides are of one release.
const OWN_PROGRAM: &str = "/proc/self/exe";
/// A process that hangs in the kernel must not hold up the enforcer.
const EXIT_TIMEOUT: Duration = Duration::from_millis(500);

/// Dropping it ends the process.
pub struct Process(Child);

impl Process {
    /// The process dies with the calling thread, which must therefore be the main one.
    pub fn start() -> io::Result<(Self, UnixStream)> {
        // A program inherits these, and a service manager's filter may keep it from giving them up.
        _ = rustix::thread::clear_ambient_capability_set();
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let (log_reader, log_writer) = io::pipe()?;
        let as_started = Path::new(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
        let child = Command::new(if Path::new(OWN_PROGRAM).exists() { OWN_PROGRAM.as_ref() } else { as_started })
            .arg0("tyler-agent")
            .args(loader_arguments())
            .arg(ARGUMENT)
            .stdin(OwnedFd::from(theirs))
            .stdout(log_writer.try_clone()?)
            .stderr(log_writer)
            .spawn()?;
        let process = Self(child);
        tokio::spawn(log::relay(pipe::Receiver::from_owned_fd(log_reader.into())?));
        Ok((process, UnixStream::from_std(ours)?))
    }

    /// Kills it, unless it has ended already.
    pub fn end(&mut self) -> Option<ExitStatus> {
        _ = self.0.kill();
        let deadline = Instant::now() + EXIT_TIMEOUT;
        loop {
            match self.0.try_wait() {
                Ok(None) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(1)),
                outcome => return outcome.ok().flatten(),
            }
        }
    }
}

/// If the agent was started as `ld.so OPTIONS PROGRAM`, its own program is the loader, which needs these again.
fn loader_arguments() -> Vec<OsString> {
    let line = std::fs::read("/proc/self/cmdline").unwrap_or_default();
    let words: Vec<&[u8]> = line.strip_suffix(b"\0").unwrap_or_default().split(|byte| *byte == 0).collect();
    let count = words.len().saturating_sub(std::env::args_os().len());
    words.into_iter().skip(1).take(count).map(|word| OsStr::from_bytes(word).into()).collect()
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end();
    }
}

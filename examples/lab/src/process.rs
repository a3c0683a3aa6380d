//! Programs running on lab hosts, with their output captured.

use std::ffi::OsStr;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{LazyLock, Mutex, PoisonError, mpsc};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

use crate::{sys, wait_for};

/// How much of each output a failed test shows.
const SHOWN_LINES: usize = 60;

/// A command that inherits no setting and no proxy from the environment.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let path = env::var("PATH").unwrap_or_default();
    let mut command = Command::new(program);
    command.env_clear().env("PATH", format!("{path}:/usr/sbin:/sbin")).stdin(Stdio::null());
    command
}

/// One of the workspace's programs, from the same build as the running executable.
pub fn binary(name: &str) -> Result<PathBuf> {
    let current = env::current_exe()?;
    let found = current.ancestors().skip(1).take(2).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.with_context(|| format!("{name} is not built: run `cargo build --workspace --bins`"))
}

/// What a program that has ended left behind.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// The standard output of a success; anything else is an error.
    pub fn success(self) -> Result<String> {
        ensure!(self.status.success(), "{}: {}{}", self.status, self.stdout, self.stderr);
        Ok(self.stdout)
    }
}

impl From<Output> for Finished {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { status: output.status, stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }
}

/// A running program. Dropping it kills the program and its process group.
pub struct Process {
    name: String,
    child: Mutex<Child>,
    id: libc::pid_t,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    show_output: bool,
}

impl Process {
    pub(crate) fn start(name: String, mut command: Command, logs: &Path, show_output: bool) -> Result<Self> {
        let (stdout, stderr) = (NamedTempFile::new_in(logs)?, NamedTempFile::new_in(logs)?);
        command.stdout(stdout.reopen()?).stderr(stderr.reopen()?).process_group(0);
        let child = spawn_from_lasting_thread(command)
            .with_context(|| format!("cannot start {name}; `make test` installs what the lab needs"))?;
        Ok(Self { name, id: child.id().try_into()?, child: Mutex::new(child), stdout, stderr, show_output })
    }

    pub fn id(&self) -> libc::pid_t {
        self.id
    }

    /// The processes that its main thread has started.
    pub fn children(&self) -> Result<Vec<libc::pid_t>> {
        let ids = fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.id))?;
        Ok(ids.split_whitespace().map(str::parse).collect::<Result<_, _>>()?)
    }

    pub fn stdout(&self) -> String {
        text_of(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        text_of(&self.stderr)
    }

    /// The lines of standard error that hold `text`.
    pub fn logged(&self, text: &str) -> Vec<String> {
        self.stderr().lines().filter(|line| line.contains(text)).map(str::to_owned).collect()
    }

    /// Waits for the `count`th line of standard error that holds `text`.
    pub fn wait_for_log(&self, text: &str, count: usize) -> Result<String> {
        self.wait_for(&format!("line {count} with {text:?}"), || Ok(self.logged(text).into_iter().nth(count - 1)))
    }

    /// Waits until standard output holds `text`.
    pub fn wait_for_output(&self, text: &str) -> Result<()> {
        self.wait_for(&format!("{text:?}"), || Ok(self.stdout().contains(text).then_some(())))
    }

    /// Like [`wait_for`], but gives up as soon as the program ends.
    pub fn wait_for<T>(&self, what: &str, mut look: impl FnMut() -> Result<Option<T>>) -> Result<T> {
        wait_for(&format!("{what} from {}", self.name), || {
            let running = self.is_running()?;
            let found = look()?;
            ensure!(running || found.is_some(), "{} ended before {what}:\n{}", self.name, self.stderr());
            Ok(found)
        })
    }

    pub fn is_running(&self) -> Result<bool> {
        Ok(self.status()?.is_none())
    }

    /// Sends one of the `libc::SIG*` signals.
    pub fn signal(&self, signal: libc::c_int) -> Result<()> {
        ensure!(self.is_running()?, "{} has already ended:\n{}", self.name, self.stderr());
        Ok(sys::signal(self.id, signal)?)
    }

    /// Sends `signal` and waits for the end.
    pub fn stop(&self, signal: libc::c_int) -> Result<Finished> {
        self.signal(signal)?;
        self.finish()
    }

    /// Waits for the program to end by itself.
    pub fn finish(&self) -> Result<Finished> {
        let status = wait_for(&format!("the end of {}", self.name), || Ok(self.status()?))?;
        Ok(Finished { status, stdout: self.stdout(), stderr: self.stderr() })
    }

    fn status(&self) -> io::Result<Option<ExitStatus>> {
        self.child.lock().unwrap_or_else(PoisonError::into_inner).try_wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once the program has been reaped, its number may be someone else's.
        if matches!(self.status(), Ok(None)) {
            let _ = sys::signal(-self.id, libc::SIGKILL);
            let _ = self.child.get_mut().unwrap_or_else(PoisonError::into_inner).wait();
        }
        if self.show_output {
            for output in [self.stdout(), self.stderr()] {
                for line in output.lines().skip(output.lines().count().saturating_sub(SHOWN_LINES)) {
                    eprintln!("[{}] {line:.400}", self.name);
                }
            }
        }
    }
}

fn text_of(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file.path()).unwrap_or_default()).into_owned()
}

/// The kernel's parent-death signal follows the spawning thread, so that thread must last as long as the process.
fn spawn_from_lasting_thread(command: Command) -> Result<Child> {
    type Order = (Command, mpsc::Sender<io::Result<Child>>);
    static ORDERS: LazyLock<mpsc::Sender<Order>> = LazyLock::new(|| {
        let (orders, inbox) = mpsc::channel::<Order>();
        thread::spawn(move || {
            for (mut command, reply) in inbox {
                let _ = reply.send(command.spawn());
            }
        });
        orders
    });
    let (reply, spawned) = mpsc::channel();
    ORDERS.send((command, reply))?;
    Ok(spawned.recv()??)
}

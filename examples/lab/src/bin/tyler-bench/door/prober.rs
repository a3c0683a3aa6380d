//! A stream of SYNs that tells when a door opens or shuts.
//!
//! Nothing listens on the port, so the answer is the kernel's reset and no program has to wake for it.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result, ensure};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketFlags, SocketType, connect, socket_with};
use tyler_lab::{Finished, Host};

use crate::stage::GUARDED_PORT;

/// Spinning would take a core from the programs that are measured.
const GAP: Duration = Duration::from_micros(30);
/// An answer normally arrives during the call that sends the SYN.
const SILENCE: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Door {
    Open,
    Shut,
}

pub struct Prober {
    visitor: Host,
    target: SocketAddr,
}

struct Syn(TcpStream);

impl Prober {
    pub fn new(visitor: &Host, guarded: &Host) -> Self {
        Self { visitor: visitor.clone(), target: SocketAddr::new(guarded.v4, GUARDED_PORT) }
    }

    pub fn expect(&self, wanted: Door) -> Result<()> {
        let found = self.visitor.enter(|| Syn::send(self.target)?.fate(SILENCE))?;
        ensure!(found == wanted, "{} is {found:?} to {}, not {wanted:?}", self.target, self.visitor.v4);
        Ok(())
    }

    /// Milliseconds from the start of `act`, which runs on `actor`, to the first SYN that finds the door as wanted.
    pub fn time(&self, wanted: Door, actor: &Host, act: impl FnOnce() -> Result<()> + Send) -> Result<f64> {
        self.expect(if wanted == Door::Open { Door::Shut } else { Door::Open })?;
        let (start, [end]) = Self::follow([(self, wanted)], actor, act)?;
        self.expect(wanted)?;
        milliseconds(start, end)
    }

    /// Milliseconds for which `act` leaves a shut door open.
    pub fn time_lapse(&self, actor: &Host, act: impl FnOnce() -> Result<()> + Send) -> Result<f64> {
        self.expect(Door::Shut)?;
        let (_, [opened, shut]) = Self::follow([(self, Door::Open), (self, Door::Shut)], actor, act)?;
        self.expect(Door::Shut)?;
        milliseconds(opened, shut)
    }

    /// Milliseconds until `act` has put up a gate that drops this visitor and admits `member`. The kernel brings a
    /// transaction's rules into force a little before its sets, so the first drop alone would flatter the result.
    pub fn time_gate(&self, member: &Self, actor: &Host, act: impl FnOnce() -> Result<()> + Send) -> Result<f64> {
        self.expect(Door::Open)?;
        let (start, [_, end]) = Self::follow([(self, Door::Shut), (member, Door::Open)], actor, act)?;
        self.expect(Door::Shut)?;
        milliseconds(start, end)
    }

    /// When `act` began, and when each prober in turn found the door in its state.
    fn follow<const N: usize>(
        steps: [(&Self, Door); N],
        actor: &Host,
        act: impl FnOnce() -> Result<()> + Send,
    ) -> Result<(Instant, [Instant; N])> {
        let (ready, is_ready) = mpsc::channel();
        let probe = move || {
            let mut times = [Instant::now(); N];
            for (time, (prober, state)) in times.iter_mut().zip(steps) {
                let found = prober.visitor.enter(|| {
                    sleep_precisely()?;
                    _ = ready.send(());
                    prober.first(state)
                });
                *time = found.with_context(|| format!("{} did not become {state:?}", prober.target))?;
            }
            anyhow::Ok(times)
        };
        thread::scope(|scope| {
            let prober = scope.spawn(probe);
            let start = actor.enter(move || {
                _ = is_ready.recv();
                let start = Instant::now();
                Ok(act().map(|()| start))
            });
            let times = prober.join().expect("the prober panicked");
            Ok((start??, times?))
        })
    }

    fn first(&self, wanted: Door) -> io::Result<Instant> {
        let deadline = Instant::now() + PATIENCE;
        let silence = if wanted == Door::Shut { SILENCE } else { Duration::ZERO };
        while Instant::now() < deadline {
            let (syn, sent_at) = (Syn::send(self.target)?, Instant::now());
            if syn.fate(silence)? == wanted {
                return Ok(sent_at);
            }
            thread::sleep(GAP);
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}

impl Syn {
    fn send(target: SocketAddr) -> io::Result<Self> {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let socket = socket_with(AddressFamily::INET, SocketType::STREAM, flags, None)?;
        match connect(&socket, &target) {
            Ok(()) | Err(Errno::INPROGRESS) => Ok(Self(socket.into())),
            Err(errno) => Err(errno.into()),
        }
    }

    fn fate(self, silence: Duration) -> io::Result<Door> {
        for wait in [Duration::ZERO, silence] {
            thread::sleep(wait);
            match self.0.take_error()? {
                Some(error) if error.kind() == io::ErrorKind::ConnectionRefused => return Ok(Door::Open),
                Some(error) => return Err(error),
                None => {}
            }
        }
        Ok(Door::Shut)
    }
}

/// Runs a program on the calling thread's host, without the lab's bookkeeping, which would count against it.
pub fn run(mut command: Command) -> Result<()> {
    let output = command.output().with_context(|| format!("cannot start {}", command.get_program().display()))?;
    Finished::from(output).success().map(drop)
}

fn milliseconds(start: Instant, end: Instant) -> Result<f64> {
    Ok(end.checked_duration_since(start).context("the door moved before it was asked to")?.as_secs_f64() * 1e3)
}

/// By default the kernel may add 50 µs to each of this thread's sleeps.
fn sleep_precisely() -> io::Result<()> {
    let thread = fs::read_link("/proc/thread-self")?;
    fs::write(format!("/proc/{}/timerslack_ns", thread.file_name().unwrap_or_default().display()), "1")
}

//! Moves bytes both ways. A quiet connection holds no buffer and no pipe: small reads borrow the thread's buffer,
//! and bulk is spliced through a borrowed pipe.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, PoisonError};
use std::task::{Poll, ready};
use std::time::Duration;

use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with};
use tokio::io::{AsyncRead, AsyncWriteExt, Interest, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until};

/// A read of this much counts as bulk.
const BUFFER_BYTES: usize = 16 << 10;
const PIPE_BYTES: usize = 256 << 10;
/// Half of what Linux lets one user hold in pipes of that size. With none free, bulk is copied.
pub const MAX_PIPES: usize = 128;

static PIPE_PLACES: Semaphore = Semaphore::const_new(MAX_PIPES);
/// Only empty pipes come back here, so no connection can get another's bytes.
static EMPTY_PIPES: Mutex<Vec<Pipe>> = Mutex::new(Vec::new());

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; BUFFER_BYTES]);
}

/// Sends `opening` to the backend and relays until both sides have finished. Silence for `idle` is an error.
pub async fn both_ways(
    client: &mut TcpStream,
    backend: &mut TcpStream,
    opening: Vec<u8>,
    idle: Duration,
) -> io::Result<()> {
    let activity =
        Activity { began: Instant::now(), last_ms: AtomicU64::new(0), is_half_closed: AtomicBool::new(false) };
    let ((from_client, to_client), (from_backend, mut to_backend)) = (client.split(), backend.split());
    let upstream = async {
        to_backend.write_all(&opening).await?;
        drop(opening);
        one_way(from_client, to_backend, &activity).await
    };
    tokio::select! {
        biased;
        ended = async { tokio::try_join!(biased; one_way(from_backend, to_client, &activity), upstream) } => ended.map(drop),
        () = activity.silence(idle) => Err(io::Error::new(ErrorKind::TimedOut, "idle for too long")),
    }
}

/// Noting the time is cheaper than moving a timer at each read.
struct Activity {
    began: Instant,
    last_ms: AtomicU64,
    is_half_closed: AtomicBool,
}

impl Activity {
    fn note(&self) {
        self.last_ms.store(self.began.elapsed().as_millis() as u64, Relaxed);
    }

    async fn silence(&self, length: Duration) {
        loop {
            let last_ms = self.last_ms.load(Relaxed);
            sleep_until(self.began + Duration::from_millis(last_ms) + length).await;
            if self.last_ms.load(Relaxed) == last_ms {
                return;
            }
        }
    }
}

async fn one_way(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>, activity: &Activity) -> io::Result<()> {
    loop {
        match copy_once(&mut from, &mut to, activity).await? {
            // Once both directions are over, closing says so, and saves a system call.
            0 if activity.is_half_closed.swap(true, Relaxed) => return Ok(()),
            0 => return to.shutdown().await,
            BUFFER_BYTES => splice_bulk(from.as_ref(), to.as_ref(), activity).await?,
            _ => {}
        }
    }
}

async fn copy_once(from: &mut ReadHalf<'_>, to: &mut WriteHalf<'_>, activity: &Activity) -> io::Result<usize> {
    let (count, unsent) = poll_fn(|context| {
        BUFFER.with_borrow_mut(|buffer| {
            let mut buffer = ReadBuf::new(buffer);
            ready!(Pin::new(&mut *from).poll_read(context, &mut buffer))?;
            let read = buffer.filled();
            let sent = if read.is_empty() { 0 } else { unless_blocked(to.try_write(read))?.unwrap_or(0) };
            Poll::Ready(io::Result::Ok((read.len(), read[sent..].to_vec())))
        })
    })
    .await?;
    activity.note();
    to.write_all(&unsent).await?;
    Ok(count)
}

/// Returns when the flow thins out or ends, or no pipe is free.
async fn splice_bulk(from: &TcpStream, to: &TcpStream, activity: &Activity) -> io::Result<()> {
    loop {
        // Neither readiness nor `try_io` ever yields, and a fast sender must not keep a revoke waiting.
        tokio::task::coop::consume_budget().await;
        from.readable().await?;
        let Some(pipe) = Pipe::borrow() else { return Ok(()) };
        let taken = unless_blocked(from.try_io(Interest::READABLE, || splice(from, &pipe.inlet, PIPE_BYTES)))?;
        let mut held = taken.unwrap_or(0);
        while held > 0 {
            held -= to.async_io(Interest::WRITABLE, || splice(&pipe.outlet, to, held)).await?;
            activity.note();
        }
        EMPTY_PIPES.lock().unwrap_or_else(PoisonError::into_inner).push(pipe);
        if taken.is_some_and(|count| count < BUFFER_BYTES) {
            return Ok(());
        }
    }
}

fn splice(from: impl AsFd, to: impl AsFd, count: usize) -> io::Result<usize> {
    Ok(rustix::pipe::splice(from, None, to, None, count, SpliceFlags::MOVE | SpliceFlags::NONBLOCK)?)
}

fn unless_blocked(outcome: io::Result<usize>) -> io::Result<Option<usize>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        outcome => outcome.map(Some),
    }
}

struct Pipe {
    outlet: OwnedFd,
    inlet: OwnedFd,
    _place: SemaphorePermit<'static>,
}

impl Pipe {
    fn borrow() -> Option<Self> {
        let spare = EMPTY_PIPES.lock().unwrap_or_else(PoisonError::into_inner).pop();
        spare.or_else(|| {
            let _place = PIPE_PLACES.try_acquire().ok()?;
            let (outlet, inlet) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
            // A pipe of the usual size works too.
            _ = fcntl_setpipe_size(&inlet, PIPE_BYTES);
            Some(Self { outlet, inlet, _place })
        })
    }
}

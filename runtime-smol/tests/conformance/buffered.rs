//! A socket that buffers writes, as one on a completion-based reactor does.
//!
//! Even with the default `try_flush`, the background variants deliver every byte while the process
//! lives: they put off a shutdown or a drop until the buffer is written.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};
use std::thread;

use nats_runtime_smol::runtime::{Runtime, Socket};

use crate::Fault::{self, *};
use crate::faulty_socket::FaultySocket;

const CAPACITY: usize = 64 << 10;

/// Which bytes are buffered, and what writes them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Buffering {
    AllForTask,
    AllForThread,
    /// Only `poll_writable` writes the buffer.
    AllForPoll,
    /// Only bytes that the operating system refuses are buffered.
    RestForThread,
}

pub(crate) struct Buffered {
    shared: Arc<Shared>,
    buffering: Buffering,
    fault: Fault,
}

struct Shared {
    socket: FaultySocket,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    bytes: VecDeque<u8>,
    error: Option<ErrorKind>,
    wants_shutdown: bool,
    is_dropped: bool,
    /// The background writer, while the buffer is empty.
    writer: Option<Waker>,
    /// The task in `poll_writable`.
    owner: Option<Waker>,
}

impl Shared {
    /// Ready when the buffer is empty.
    fn poll_drain(&self, state: &mut State, cx: &mut Context<'_>) -> Poll<()> {
        while !state.bytes.is_empty() {
            match self.socket.try_write(&[IoSlice::new(state.bytes.as_slices().0)]) {
                Ok(len) => drop(state.bytes.drain(..len)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    _ = ready!(self.socket.poll_writable(cx));
                }
                Err(error) => (state.error, state.bytes) = (Some(error.kind()), VecDeque::new()),
            }
        }
        if std::mem::take(&mut state.wants_shutdown) {
            self.socket.shutdown_write();
        }
        state.owner.take().into_iter().for_each(Waker::wake);
        Poll::Ready(())
    }
}

impl Buffered {
    /// Adds a buffer to `socket`, if `fault` concerns one.
    pub(crate) fn wrap(
        socket: FaultySocket,
        fault: Fault,
        runtime: &dyn Runtime,
    ) -> Box<dyn Socket> {
        let buffering = match fault {
            DefaultFlush(buffering) | Flushes(buffering) => buffering,
            ShutdownSkipsBuffer | UnboundedBuffer => Buffering::AllForTask,
            _ => return Box::new(socket),
        };
        let shared = Arc::new(Shared { socket, state: Mutex::default() });
        let this = Box::new(Self { shared: shared.clone(), buffering, fault });
        let writer = poll_fn(move |cx| {
            let mut state = shared.state.lock().unwrap();
            ready!(shared.poll_drain(&mut state, cx));
            state.writer = Some(cx.waker().clone());
            if state.is_dropped { Poll::Ready(()) } else { Poll::Pending }
        });
        match buffering {
            Buffering::AllForTask => runtime.spawn(Box::pin(writer)),
            Buffering::AllForThread | Buffering::RestForThread => {
                thread::spawn(|| smol::future::block_on(writer));
            }
            Buffering::AllForPoll => {}
        }
        this
    }

    /// Changes the state, and wakes the background writer.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.shared.state.lock().unwrap();
        state.writer.take().into_iter().for_each(Waker::wake);
        change(&mut state)
    }
}

impl Socket for Buffered {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        self.shared.socket.poll_read(cx, buffer)
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.update(|state| {
            state.error.map_or(Ok(()), Err)?;
            if self.buffering == Buffering::RestForThread && state.bytes.is_empty() {
                match self.shared.socket.try_write(slices) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    written => return written,
                }
            }
            let capacity = if self.fault == UnboundedBuffer { usize::MAX } else { CAPACITY };
            let before = state.bytes.len();
            for slice in slices {
                state.bytes.extend(&slice[..slice.len().min(capacity - state.bytes.len())]);
            }
            match state.bytes.len() - before {
                0 => Err(ErrorKind::WouldBlock.into()),
                accepted => Ok(accepted),
            }
        })
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.shared.state.lock().unwrap();
        if self.buffering == Buffering::AllForPoll {
            return self.shared.poll_drain(&mut state, cx).map(Ok);
        }
        if state.bytes.is_empty() {
            return Poll::Ready(Ok(()));
        }
        state.owner = Some(cx.waker().clone());
        Poll::Pending
    }

    fn try_flush(&self) -> io::Result<()> {
        let state = self.shared.state.lock().unwrap();
        match state.error {
            _ if matches!(self.fault, DefaultFlush(_)) => Ok(()),
            Some(error) => Err(error.into()),
            None if state.bytes.is_empty() => Ok(()),
            None => Err(ErrorKind::WouldBlock.into()),
        }
    }

    fn shutdown_write(&self) {
        self.update(|state| match state.bytes.is_empty() || self.fault == ShutdownSkipsBuffer {
            true => self.shared.socket.shutdown_write(),
            false => state.wants_shutdown = true,
        });
    }
}

impl Drop for Buffered {
    fn drop(&mut self) {
        self.update(|state| state.is_dropped = true);
    }
}

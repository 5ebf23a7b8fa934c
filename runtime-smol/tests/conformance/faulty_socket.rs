//! An unbuffered socket with at most one fault.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker, ready};

use nats_runtime_smol::runtime::Socket;
use smol::Async;

use crate::Fault::{self, *};
use crate::faulty_runtime::assert_context;

pub(crate) struct FaultySocket {
    stream: Arc<Async<TcpStream>>,
    fault: Fault,
    is_reading: AtomicBool,
    /// The bytes that the last read left in the caller's buffer.
    left_in_buffer: AtomicUsize,
    last_waker: Arc<LastWaker>,
}

/// Wakes whichever direction was polled last.
struct LastWaker(Mutex<Waker>);

impl Wake for LastWaker {
    fn wake(self: Arc<Self>) {
        self.0.lock().unwrap().wake_by_ref();
    }
}

impl FaultySocket {
    pub(crate) fn new(stream: Async<TcpStream>, fault: Fault) -> Self {
        let stream = Arc::new(stream);
        if fault == SocketStaysOpen {
            std::mem::forget(stream.clone());
        }
        let last_waker = Arc::new(LastWaker(Mutex::new(Waker::noop().clone())));
        Self { stream, fault, is_reading: false.into(), left_in_buffer: 0.into(), last_waker }
    }

    /// The waker to register. `never_wakes` is the fault that loses this direction's wake-ups.
    fn waker(&self, cx: &Context<'_>, never_wakes: Fault) -> Waker {
        match self.fault {
            OneWaker => {
                self.last_waker.0.lock().unwrap().clone_from(cx.waker());
                self.last_waker.clone().into()
            }
            fault if fault == never_wakes => Waker::noop().clone(),
            _ => cx.waker().clone(),
        }
    }

    fn read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let waker = self.waker(cx, ReadNeverWakes);
        loop {
            match self.stream.get_ref().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    ready!(self.stream.poll_readable(&mut Context::from_waker(&waker)))?;
                }
                read => return Poll::Ready(read),
            }
        }
    }
}

impl Socket for FaultySocket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        if let left @ 1.. = self.left_in_buffer.swap(0, SeqCst) {
            return Poll::Ready(Ok(left));
        }
        self.is_reading.store(true, SeqCst);
        let len = ready!(self.read(cx, buffer))?;
        self.is_reading.store(false, SeqCst);
        match self.fault {
            ReadDropsExcess if len == buffer.len() => _ = self.stream.get_ref().read(&mut [0; 8]),
            ReadKeepsDataInBuffer if len > 0 => {
                self.left_in_buffer.store(len, SeqCst);
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            EndOfStreamIsPending if len == 0 => return Poll::Pending,
            _ => {}
        }
        Poll::Ready(Ok(len))
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let write = |mut stream: &TcpStream| stream.write_vectored(slices);
        match self.fault {
            WriteBlocks => return smol::block_on(self.stream.write_with(write)),
            WriteNeedsContext => assert_context(),
            WriteFailsDuringRead if self.is_reading.load(SeqCst) => {
                return Err(ErrorKind::ResourceBusy.into());
            }
            WriteCountsOneSlice => return Ok(write(self.stream.get_ref())?.min(slices[0].len())),
            _ => {}
        }
        write(self.stream.get_ref())
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.fault == AlwaysWritable {
            return Poll::Ready(Ok(()));
        }
        self.stream.poll_writable(&mut Context::from_waker(&self.waker(cx, WritableNeverWakes)))
    }

    fn thread(&self) -> Option<usize> {
        (self.fault == ThreadWithoutSpawnOn).then_some(0)
    }

    fn shutdown_write(&self) {
        let how = if self.fault == ShutdownEndsInput { Shutdown::Both } else { Shutdown::Write };
        _ = self.stream.get_ref().shutdown(how);
    }
}

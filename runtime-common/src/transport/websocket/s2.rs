//! S2 as a layer below WebSocket. `nats-server` compresses the frames of a leaf connection, rather
//! than their contents.

use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use nats_core::parts::s2::{self, Decoder};
use parking_lot::Mutex;

use crate::runtime::Socket;
use crate::transport::peekable::would_block;
use crate::transport::s2_switch::S2Switch;

/// The most bytes to compress in one write.
const MAX_WRITE: usize = 256 << 10;

/// Passes bytes through unchanged until its switch has a level.
pub(super) struct S2Socket {
    inner: Box<dyn Socket>,
    switch: Arc<S2Switch>,
    input: Mutex<Input>,
    output: Mutex<Output>,
}

#[derive(Default)]
struct Input {
    decoder: Decoder,
    /// The last read from the socket, of which the decoder has taken `offset` bytes.
    received: Vec<u8>,
    offset: usize,
}

#[derive(Default)]
struct Output {
    /// The rest of the one chunk that the socket has not taken.
    encoded: Vec<u8>,
    has_started: bool,
}

impl S2Socket {
    pub(super) fn new(inner: Box<dyn Socket>, switch: Arc<S2Switch>) -> Self {
        Self { inner, switch, input: Mutex::default(), output: Mutex::default() }
    }

    fn send(&self, encoded: &mut Vec<u8>) -> io::Result<()> {
        while !encoded.is_empty() {
            match self.inner.try_write(&[IoSlice::new(encoded)])? {
                0 => return Err(ErrorKind::WriteZero.into()),
                len => drop(encoded.drain(..len)),
            }
        }
        *encoded = Vec::new();
        Ok(())
    }
}

impl Socket for S2Socket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        if self.switch.level.lock().is_none() {
            return self.inner.poll_read(cx, buffer);
        }
        let Input { decoder, received, offset } = &mut *self.input.lock();
        if decoder.decoded().is_empty() && received.is_empty() {
            match ready!(self.inner.poll_read(cx, buffer))? {
                0 => return Poll::Ready(Ok(0)),
                len => *received = buffer[..len].into(),
            }
        }
        let (mut rest, mut filled) = (&received[*offset..], 0);
        while filled < buffer.len() && !(rest.is_empty() && decoder.decoded().is_empty()) {
            if decoder.decoded().is_empty() {
                let chunk = decoder.read_chunk(&mut rest, self.switch.max_chunk.load(Relaxed));
                chunk.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?;
            }
            let len = decoder.decoded().len().min(buffer.len() - filled);
            buffer[filled..filled + len].copy_from_slice(&decoder.decoded()[..len]);
            decoder.consume(len);
            filled += len;
        }
        match rest.len() {
            0 => (*received, *offset) = (Vec::new(), 0),
            left => *offset = received.len() - left,
        }
        if filled == 0 {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Ok(filled))
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let Some(level) = *self.switch.level.lock() else { return self.inner.try_write(slices) };
        let Output { encoded, has_started } = &mut *self.output.lock();
        self.send(encoded)?;
        let mut block = Vec::new();
        for slice in slices {
            block.extend_from_slice(&slice[..slice.len().min(MAX_WRITE - block.len())]);
        }
        if !std::mem::replace(has_started, true) {
            encoded.extend_from_slice(s2::START);
        }
        s2::encode(&block, level, encoded);
        match self.send(encoded) {
            Err(error) if !would_block(&error) && error.kind() != ErrorKind::Interrupted => {
                Err(error)
            }
            _ => Ok(block.len()),
        }
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.poll_writable(cx)
    }

    fn try_flush(&self) -> io::Result<()> {
        self.send(&mut self.output.lock().encoded)?;
        self.inner.try_flush()
    }

    fn buffered_bytes(&self) -> usize {
        self.output.lock().encoded.capacity() + self.inner.buffered_bytes()
    }

    fn shutdown_write(&self) {
        self.inner.shutdown_write();
    }
}

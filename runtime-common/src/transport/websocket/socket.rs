//! A WebSocket connection as a [`Socket`].

use std::io::{self, ErrorKind, IoSlice};
use std::task::{Context, Poll, ready};

use nats_core::CloseReason;
use parking_lot::Mutex;

use super::decoder::{Decoder, InputEnd};
use super::encoder::Encoder;
use super::frame::Opcode;
use super::{Framing, close};
use crate::runtime::Socket;
use crate::transport::peekable::would_block;

pub(super) struct FramedSocket {
    inner: Box<dyn Socket>,
    /// `None` once the close frame is sent. Later input is not decoded, since the caller only
    /// discards it.
    read_state: Mutex<Option<ReadState>>,
    encoder: Mutex<Encoder>,
}

struct ReadState {
    decoder: Decoder,
    /// Whether pongs may still be waiting for the socket to become writable.
    has_pending_pongs: bool,
}

impl FramedSocket {
    pub(super) fn new(inner: Box<dyn Socket>, framing: Framing) -> Self {
        let read_state = ReadState { decoder: Decoder::new(framing), has_pending_pongs: false };
        Self {
            inner,
            read_state: Mutex::new(Some(read_state)),
            encoder: Mutex::new(Encoder::new(framing)),
        }
    }

    /// Sends pongs. The read side flushes them, because they are not in the connection's outbound
    /// queue.
    fn send_pongs(&self, read_state: &mut ReadState, cx: &mut Context<'_>) {
        if read_state.decoder.pings.is_empty() && !read_state.has_pending_pongs {
            return;
        }
        let mut encoder = self.encoder.lock();
        let pings = std::mem::take(&mut read_state.decoder.pings);
        let queued = pings.iter().try_for_each(|ping| encoder.queue_control(Opcode::Pong, ping));
        let sent = queued.and_then(|()| encoder.flush(&*self.inner));
        read_state.has_pending_pongs = sent.is_err_and(|error| would_block(&error));
        if read_state.has_pending_pongs
            && matches!(self.inner.poll_writable(cx), Poll::Ready(Ok(())))
        {
            cx.waker().wake_by_ref();
        }
    }
}

impl Socket for FramedSocket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let Some(read_state) = &mut *self.read_state.lock() else {
            return self.inner.poll_read(cx, buffer);
        };
        self.send_pongs(read_state, cx);
        let mut len = read_state.decoder.drain(buffer);
        if len == 0 && read_state.decoder.input_end.is_none() {
            match ready!(self.inner.poll_read(cx, buffer))? {
                0 => return Poll::Ready(Ok(0)),
                received => len = read_state.decoder.decode(buffer, received),
            }
            self.send_pongs(read_state, cx);
        }
        match (len, &read_state.decoder.input_end) {
            (1.., _) | (0, Some(InputEnd::Closed(_))) => Poll::Ready(Ok(len)),
            (0, Some(InputEnd::Failed(error))) => {
                Poll::Ready(Err(io::Error::new(ErrorKind::InvalidData, *error)))
            }
            (0, None) => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.encoder.lock().write(&*self.inner, slices)
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.poll_writable(cx)
    }

    fn try_flush(&self) -> io::Result<()> {
        self.encoder.lock().flush(&*self.inner)
    }

    fn buffered_bytes(&self) -> usize {
        self.encoder.lock().backlog_capacity() + self.inner.buffered_bytes()
    }

    fn shutdown_write(&self) {
        self.close(CloseReason::ClientClosed);
    }

    fn close(&self, reason: CloseReason) {
        let Some(read_state) = self.read_state.lock().take() else {
            return;
        };
        let payload = match read_state.decoder.input_end {
            Some(InputEnd::Closed(payload)) => payload,
            Some(InputEnd::Failed(error)) => error.payload(),
            None => close::for_reason(reason),
        };
        let mut encoder = self.encoder.lock();
        // Best effort: a peer that has stopped reading gets no close frame.
        let _ = encoder
            .queue_control(Opcode::Close, &payload)
            .and_then(|()| encoder.flush(&*self.inner));
        self.inner.shutdown_write();
    }
}

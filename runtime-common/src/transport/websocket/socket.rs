//! An upgraded connection as a socket.

use std::io::{self, ErrorKind, IoSlice};
use std::task::{Context, Poll, ready};

use nats_core::CloseReason;
use parking_lot::Mutex;

use super::decoder::{Decoder, Ending};
use super::encoder::Encoder;
use super::frame::Opcode;
use super::{Framing, close};
use crate::runtime::Socket;
use crate::transport::wire::would_block;

pub(super) struct FramedSocket {
    inner: Box<dyn Socket>,
    /// Gone once the close frame is sent. After that, input is only read to be thrown away.
    reading: Mutex<Option<Reading>>,
    encoder: Mutex<Encoder>,
}

struct Reading {
    decoder: Decoder,
    /// Whether pongs may still be waiting for the socket.
    owes_pongs: bool,
}

impl FramedSocket {
    pub(super) fn new(inner: Box<dyn Socket>, framing: Framing) -> Self {
        let reading = Reading { decoder: Decoder::new(framing), owes_pongs: false };
        Self {
            inner,
            reading: Mutex::new(Some(reading)),
            encoder: Mutex::new(Encoder::new(framing)),
        }
    }

    /// The connection's queue knows nothing of pongs, so the reading side sees them out.
    fn answer_pings(&self, reading: &mut Reading, cx: &mut Context<'_>) {
        if reading.decoder.pings.is_empty() && !reading.owes_pongs {
            return;
        }
        let mut encoder = self.encoder.lock();
        let pings = std::mem::take(&mut reading.decoder.pings);
        let queued = pings.iter().try_for_each(|ping| encoder.queue_control(Opcode::Pong, ping));
        let sent = queued.and_then(|()| encoder.flush(&*self.inner));
        reading.owes_pongs = sent.is_err_and(|error| would_block(&error));
        if reading.owes_pongs && matches!(self.inner.poll_writable(cx), Poll::Ready(Ok(()))) {
            cx.waker().wake_by_ref();
        }
    }
}

impl Socket for FramedSocket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let Some(reading) = &mut *self.reading.lock() else {
            return self.inner.poll_read(cx, buffer);
        };
        self.answer_pings(reading, cx);
        let mut len = reading.decoder.drain(buffer);
        if len == 0 && reading.decoder.ending.is_none() {
            match ready!(self.inner.poll_read(cx, buffer))? {
                0 => return Poll::Ready(Ok(0)),
                received => len = reading.decoder.decode(buffer, received),
            }
            self.answer_pings(reading, cx);
        }
        match (len, &reading.decoder.ending) {
            (1.., _) | (0, Some(Ending::Closed(_))) => Poll::Ready(Ok(len)),
            (0, Some(Ending::Failed(violation))) => {
                Poll::Ready(Err(io::Error::new(ErrorKind::InvalidData, *violation)))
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

    fn shutdown_write(&self) {
        self.close(CloseReason::ClientClosed);
    }

    fn close(&self, reason: CloseReason) {
        let Some(reading) = self.reading.lock().take() else {
            return;
        };
        let payload = match reading.decoder.ending {
            Some(Ending::Closed(payload)) => payload,
            Some(Ending::Failed(violation)) => violation.payload(),
            None => close::for_reason(reason),
        };
        let mut encoder = self.encoder.lock();
        // A peer that has stopped reading does without.
        let _ = encoder
            .queue_control(Opcode::Close, &payload)
            .and_then(|()| encoder.flush(&*self.inner));
        self.inner.shutdown_write();
    }
}

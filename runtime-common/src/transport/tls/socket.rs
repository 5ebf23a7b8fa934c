//! A TLS session as a [`Socket`], for both the server side and the client side.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::task::{Context, Poll, ready};

use nats_core::config::TlsVersion;
use nats_core::parts::{PinList, TlsSession};
use parking_lot::Mutex;
use rustls::{Connection, HandshakeKind, ProtocolVersion};

use super::verifier::Verifier;
use super::{certificate, config};
use crate::runtime::Socket;
use crate::transport::EstablishedTls;
use crate::transport::peekable::when_writable;

/// The limit on encrypted bytes not yet written to the socket: sixteen full records per system
/// call.
const MAX_UNSENT: usize = 256 << 10;

pub(super) struct TlsSocket {
    inner: Box<dyn Socket>,
    state: Mutex<State>,
}

struct State {
    tls: Connection,
    /// Set by `shutdown_write`. Later input is not decrypted, since the caller only discards it.
    is_shut_down: bool,
}

impl TlsSocket {
    /// Runs the handshake. `verifier` is the one in the connection's configuration, if it has one.
    pub(super) async fn establish(
        inner: Box<dyn Socket>,
        tls: Connection,
        verifier: Option<&Verifier>,
    ) -> io::Result<EstablishedTls> {
        let handshake = Self::handshake(inner, tls).await.and_then(|(mut socket, session)| {
            let tls = &socket.state.get_mut().tls;
            if let (Some(verifier), Some(HandshakeKind::Resumed)) = (verifier, tls.handshake_kind())
            {
                let chain = tls.peer_certificates().unwrap_or_default();
                verifier.verify_resumed(chain).map_err(io::Error::other)?;
            }
            Ok((Box::new(socket) as Box<dyn Socket>, session))
        });
        match verifier {
            Some(verifier) => verifier.finish(handshake),
            None => handshake,
        }
    }

    /// rustls enforces the order of the handshake messages, and limits each to 64 KiB.
    async fn handshake(
        inner: Box<dyn Socket>,
        mut tls: Connection,
    ) -> io::Result<(Self, TlsSession)> {
        tls.set_buffer_limit(Some(MAX_UNSENT));
        loop {
            when_writable(&*inner, || send(&mut tls, &*inner)).await?;
            if !tls.is_handshaking() {
                let session = session_info(&tls)?;
                return Ok((
                    Self { inner, state: Mutex::new(State { tls, is_shut_down: false }) },
                    session,
                ));
            }
            poll_fn(|cx| poll_receive(&mut tls, &*inner, cx)).await?;
            // Yield, so that a peer that keeps sending cannot hog the thread or delay the timeout.
            futures_lite::future::yield_now().await;
        }
    }
}

impl Socket for TlsSocket {
    fn poll_read(&self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut state = self.state.lock();
        if state.is_shut_down {
            return self.inner.poll_read(cx, buffer);
        } else if let Some(left_over) = decrypt(&mut state.tls, buffer, 0).transpose() {
            return Poll::Ready(left_over);
        }
        drop(state);
        let received = ready!(self.inner.poll_read(cx, buffer))?;
        if received == 0 {
            return Poll::Ready(Ok(0));
        }
        match decrypt(&mut self.state.lock().tls, buffer, received)? {
            Some(len) => Poll::Ready(Ok(len)),
            None => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let tls = &mut self.state.lock().tls;
        send(tls, &*self.inner)?;
        // rustls fills records across slice boundaries, so small slices do not cause small records.
        tls.writer().write_vectored(slices)
    }

    fn poll_writable(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.inner.poll_writable(cx)
    }

    fn try_flush(&self) -> io::Result<()> {
        send(&mut self.state.lock().tls, &*self.inner)
    }

    fn buffered_bytes(&self) -> usize {
        let mut offered = OfferedBytes(0);
        // `OfferedBytes` cannot fail.
        let _ = self.state.lock().tls.write_tls(&mut offered);
        offered.0
    }

    fn shutdown_write(&self) {
        let mut state = self.state.lock();
        state.is_shut_down = true;
        state.tls.send_close_notify();
        // Best effort: a peer that has stopped reading gets no `close_notify`.
        let _ = send(&mut state.tls, &*self.inner);
        self.inner.shutdown_write();
    }
}

/// Decrypts the `received` bytes of records at the start of `buffer` in place.
///
/// Returns the plaintext length, zero if the peer has closed, or `None` if more input is needed.
/// Plaintext overwrites only the bytes that rustls has already consumed. rustls buffers the
/// plaintext that does not fit, which is at most the one record that began in an earlier read.
fn decrypt(tls: &mut Connection, buffer: &mut [u8], received: usize) -> io::Result<Option<usize>> {
    let (mut consumed, mut filled) = (0, 0);
    loop {
        let processed = tls.process_new_packets();
        let writable_end = if consumed == received { buffer.len() } else { consumed };
        filled += tls.reader().read(&mut buffer[filled..writable_end]).unwrap_or(0);
        match processed {
            Ok(state) if consumed < received && !state.peer_has_closed() => {
                consumed += tls.read_tls(&mut &buffer[consumed..received])?;
            }
            // Return the plaintext first. The next call reports any error or close.
            _ if filled > 0 => return Ok(Some(filled)),
            Ok(state) => return Ok(state.peer_has_closed().then_some(0)),
            Err(error) => return Err(io::Error::new(ErrorKind::InvalidData, error)),
        }
    }
}

/// Reads and processes the next bytes of a handshake.
fn poll_receive(
    tls: &mut Connection,
    socket: &dyn Socket,
    cx: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    // rustls reads at most 4 KiB per call.
    let mut buffer = [0; 4 << 10];
    let len = ready!(socket.poll_read(cx, &mut buffer))?;
    if len == 0 {
        return Poll::Ready(Err(ErrorKind::UnexpectedEof.into()));
    }
    let mut records = &buffer[..len];
    // rustls grows its buffer for a multi-record message only after it processes the first record.
    while !records.is_empty() && tls.read_tls(&mut records)? > 0 {
        if let Err(error) = tls.process_new_packets() {
            // The handshake has failed whether or not the alert can be sent.
            let _ = send(tls, socket);
            return Poll::Ready(Err(io::Error::other(error)));
        }
    }
    Poll::Ready(Ok(()))
}

/// Writes all pending records, or fails with `WouldBlock`.
fn send(tls: &mut Connection, socket: &dyn Socket) -> io::Result<()> {
    while tls.wants_write() {
        if tls.write_tls(&mut Writer(socket))? == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
    }
    socket.try_flush()
}

struct Writer<'a>(&'a dyn Socket);

impl Write for Writer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.try_write(slices)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.try_flush()
    }
}

/// Measures the records that rustls has to write, and takes none of them.
struct OfferedBytes(usize);

impl Write for OfferedBytes {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0 = slices.iter().map(|slice| slice.len()).sum();
        Ok(0)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn session_info(tls: &Connection) -> io::Result<TlsSession> {
    let chain = tls.peer_certificates().unwrap_or_default().iter();
    let chain = chain.map(|der| certificate::summarize(der)).collect::<Result<_, _>>();
    Ok(TlsSession {
        version: match tls.protocol_version() {
            Some(ProtocolVersion::TLSv1_2) => TlsVersion::V1_2,
            _ => TlsVersion::V1_3,
        },
        cipher_suite: tls.negotiated_cipher_suite().map_or("", config::suite_name),
        handshake_first: false,
        peer_certificates: chain.map_err(io::Error::other)?,
        verified_chains: Vec::new(),
        pinned_by: PinList::Listener,
    })
}

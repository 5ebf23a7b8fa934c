//! Fuzzes the WebSocket transport: an upgrade request, followed by frames.

mod model;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice, Read};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use futures_lite::future::block_on;
use nats_core::config::WebSocket;
use nats_runtime_common::parts::accept_websocket;
use nats_runtime_common::runtime::Socket;

use self::model::{End, Negotiated};

/// A decompression limit small enough for short inputs to exceed.
const MAX_INFLATED: usize = 2048;

/// The upgrade request that is prepended to input that does not start with `GET`.
const REQUEST: &[u8] =
    b"GET / HTTP/1.1\r\nHost: h\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
    Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\
    Sec-WebSocket-Extensions: permessage-deflate\r\nNats-No-Masking: true\r\n\r\n";

/// Checks that, however `input` is split into reads, the upgrade has the same response and the
/// frames decode to the same payload as in the naive model. Returns the payload, or `None` if the
/// upgrade is refused.
pub fn check(input: &[u8]) -> Option<Vec<u8>> {
    let input = if input.starts_with(b"GET") { input.to_vec() } else { [REQUEST, input].concat() };
    let small = 1 + input.len() % 7;
    let runs = [(usize::MAX, 4096), (small, 4096), (usize::MAX, small)];
    let runs = runs.map(|(piece, buffer)| Run::of(&input, piece, buffer));
    assert!(runs.iter().all(|run| run.is_upgraded == runs[0].is_upgraded));
    if !runs[0].is_upgraded {
        return None;
    }
    let (response, _) = split_head(&runs[0].written);
    let response_contains = |text| String::from_utf8_lossy(response).contains(text);
    let negotiated = Negotiated {
        needs_mask: !response_contains("Nats-No-Masking"),
        max_inflated: response_contains("permessage-deflate").then_some(MAX_INFLATED),
    };
    let expected = model::read(split_head(&input).1, negotiated);
    for Run { payload, written, has_failed, .. } in &runs {
        assert_eq!(*has_failed, matches!(expected.end, End::Invalid | End::BadDeflate));
        match expected.end {
            // How much is decompressed before the error is detected depends on the read sizes.
            End::BadDeflate => assert!(payload.iter().zip(&expected.bytes).all(|(a, b)| a == b)),
            End::Open | End::Closed | End::Invalid => assert_eq!(*payload, expected.bytes),
        }
        let (head, frames) = split_head(written);
        assert_eq!(head, response);
        let sent = model::read(frames, Negotiated { needs_mask: false, max_inflated: None });
        assert_eq!((sent.end, sent.bytes), (End::Closed, Vec::new()));
        if expected.end != End::BadDeflate {
            assert_eq!(sent.last_pong, expected.last_ping);
        }
    }
    Some(expected.bytes)
}

/// Splits `bytes` after the HTTP head, whose lines may end in a bare line feed.
fn split_head(bytes: &[u8]) -> (&[u8], &[u8]) {
    let is_end = |&at: &usize| bytes[..at].ends_with(b"\n\n") || bytes[..at].ends_with(b"\n\r\n");
    bytes.split_at((0..=bytes.len()).find(is_end).expect("the head is complete"))
}

/// The result of one connection.
#[derive(Default)]
struct Run {
    is_upgraded: bool,
    payload: Vec<u8>,
    has_failed: bool,
    written: Vec<u8>,
}

impl Run {
    /// Delivers `input` in pieces of `piece` bytes, and reads it into a buffer of `buffer` bytes.
    fn of(input: &[u8], piece: usize, buffer: usize) -> Self {
        let written = Arc::default();
        let unread = Mutex::new(input.iter().copied().collect());
        let memory_socket = Box::new(MemorySocket { unread, piece, written: Arc::clone(&written) });
        let mut options = WebSocket::default();
        options.compression = true;
        let Ok(socket) = block_on(accept_websocket(memory_socket, &options, MAX_INFLATED)) else {
            return Self::default();
        };
        let (mut buffer, mut payload) = (vec![0; buffer], Vec::new());
        let has_failed = loop {
            match block_on(poll_fn(|cx| socket.poll_read(cx, &mut buffer))) {
                Ok(0) => break false,
                Ok(len) => payload.extend_from_slice(&buffer[..len]),
                Err(_) => break true,
            }
        };
        socket.shutdown_write();
        let written = written.lock().expect("no thread has panicked").clone();
        Self { is_upgraded: true, payload, has_failed, written }
    }
}

/// An in-memory socket that returns fixed input and then EOF, and accepts every write.
struct MemorySocket {
    unread: Mutex<VecDeque<u8>>,
    piece: usize,
    written: Arc<Mutex<Vec<u8>>>,
}

impl Socket for MemorySocket {
    fn poll_read(&self, _: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let len = buffer.len().min(self.piece);
        Poll::Ready(self.unread.lock().expect("no thread has panicked").read(&mut buffer[..len]))
    }

    fn try_write(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        io::Write::write_vectored(
            &mut *self.written.lock().expect("no thread has panicked"),
            slices,
        )
    }

    fn poll_writable(&self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn shutdown_write(&self) {}
}

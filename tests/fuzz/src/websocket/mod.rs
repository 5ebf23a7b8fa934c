//! Arbitrary bytes on the WebSocket port: an upgrade request, and then frames.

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

use self::model::{Agreement, End};

/// Small enough for short inputs to reach.
const MAX_INFLATED: usize = 2048;

/// Stands before input that does not begin with a request of its own.
const REQUEST: &[u8] =
    b"GET / HTTP/1.1\r\nHost: h\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
    Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n\
    Sec-WebSocket-Extensions: permessage-deflate\r\nNats-No-Masking: true\r\n\r\n";

/// However `input` is cut, the request gets one answer, and the frames carry what a naive reader
/// finds in them. Gives those bytes, unless the request is refused.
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
    let agreed = |text| String::from_utf8_lossy(response).contains(text);
    let agreement = Agreement {
        needs_mask: !agreed("Nats-No-Masking"),
        max_inflated: agreed("permessage-deflate").then_some(MAX_INFLATED),
    };
    let expected = model::read(split_head(&input).1, agreement);
    for Run { carried, written, has_failed, .. } in &runs {
        assert_eq!(*has_failed, matches!(expected.end, End::Invalid | End::BadDeflate));
        match expected.end {
            // How much comes out before the fault is noticed depends on the reads.
            End::BadDeflate => assert!(carried.iter().zip(&expected.bytes).all(|(a, b)| a == b)),
            End::Open | End::Closed | End::Invalid => assert_eq!(*carried, expected.bytes),
        }
        let (head, frames) = split_head(written);
        assert_eq!(head, response);
        let sent = model::read(frames, Agreement { needs_mask: false, max_inflated: None });
        assert_eq!((sent.end, sent.bytes), (End::Closed, Vec::new()));
        if expected.end != End::BadDeflate {
            assert_eq!(sent.last_pong, expected.last_ping);
        }
    }
    Some(expected.bytes)
}

/// An HTTP head, whose lines may end in a bare line feed, and what follows it.
fn split_head(bytes: &[u8]) -> (&[u8], &[u8]) {
    let is_end = |&at: &usize| bytes[..at].ends_with(b"\n\n") || bytes[..at].ends_with(b"\n\r\n");
    bytes.split_at((0..=bytes.len()).find(is_end).expect("the head is complete"))
}

/// What came of one connection.
#[derive(Default)]
struct Run {
    is_upgraded: bool,
    carried: Vec<u8>,
    has_failed: bool,
    written: Vec<u8>,
}

impl Run {
    /// `input` arrives in pieces of one size, and is read with a buffer of another.
    fn of(input: &[u8], piece: usize, buffer: usize) -> Self {
        let written = Arc::default();
        let unread = Mutex::new(input.iter().copied().collect());
        let peer = Box::new(Peer { unread, piece, written: Arc::clone(&written) });
        let mut options = WebSocket::default();
        options.compression = true;
        let Ok(socket) = block_on(accept_websocket(peer, &options, MAX_INFLATED)) else {
            return Self::default();
        };
        let (mut buffer, mut carried) = (vec![0; buffer], Vec::new());
        let has_failed = loop {
            match block_on(poll_fn(|cx| socket.poll_read(cx, &mut buffer))) {
                Ok(0) => break false,
                Ok(len) => carried.extend_from_slice(&buffer[..len]),
                Err(_) => break true,
            }
        };
        socket.shutdown_write();
        let written = written.lock().expect("no thread has panicked").clone();
        Self { is_upgraded: true, carried, has_failed, written }
    }
}

/// A client that has sent all that it will, and takes whatever it is sent.
struct Peer {
    unread: Mutex<VecDeque<u8>>,
    piece: usize,
    written: Arc<Mutex<Vec<u8>>>,
}

impl Socket for Peer {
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

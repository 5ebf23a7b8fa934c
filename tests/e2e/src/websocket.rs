//! A WebSocket client that can also send invalid frames.

use std::collections::VecDeque;
use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::{DeflateDecoder, DeflateEncoder};

/// The FIN bit, set on the last frame of a message.
pub const FINAL: u8 = 0x80;
/// The RSV1 bit, which marks a compressed message.
pub const COMPRESSED: u8 = 0x40;
/// The opcode of a continuation frame.
pub const CONTINUATION: u8 = 0;
/// The opcode of a text message.
pub const TEXT: u8 = 1;
/// The opcode of a binary message.
pub const BINARY: u8 = 2;
/// The opcode of a close frame.
pub const CLOSE: u8 = 8;
/// The opcode of a ping.
pub const PING: u8 = 9;
/// The opcode of a pong.
pub const PONG: u8 = 10;

/// The header that offers compression.
pub const OFFER_DEFLATE: &str =
    "Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits\r\n";

const TRAILER: &[u8] = &[0, 0, 0xff, 0xff];

/// The upgrade request, with the sample key from RFC 6455 and extra `headers`.
pub fn request(headers: &str) -> String {
    format!(
        "GET / HTTP/1.1\r\nHost: nats.test\r\nUpgrade: WebSocket\r\n\
         Connection: keep-alive, Upgrade\r\nSec-WebSocket-Version: 13\r\n\
         Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n{headers}\r\n"
    )
}

/// Sends `request`, and returns the status line and headers of the response.
pub fn exchange(stream: &mut (impl Read + Write), request: &str) -> String {
    stream.write_all(request.as_bytes()).unwrap();
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.extend(read::<1>(stream).unwrap());
    }
    String::from_utf8(head).unwrap()
}

/// A masked frame.
pub fn frame(first: u8, payload: impl AsRef<[u8]>) -> Vec<u8> {
    const KEY: [u8; 4] = [0x12, 0x34, 0x56, 0x78];
    let mut payload = payload.as_ref().to_vec();
    (0..payload.len()).for_each(|at| payload[at] ^= KEY[at % 4]);
    let len = (payload.len() as u64).to_be_bytes();
    let (short, long) = match payload.len() {
        ..126 => (len[7], &len[8..]),
        126..65_536 => (126, &len[6..]),
        _ => (127, &len[..]),
    };
    [&[first, 0x80 | short], long, &KEY, &payload].concat()
}

/// The payload of a compressed message.
pub fn deflate(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).and_then(|()| encoder.flush()).unwrap();
    encoder.get_ref().strip_suffix(TRAILER).unwrap().to_vec()
}

/// A byte stream over WebSocket messages. Writes are compressed if compression was negotiated.
#[derive(Debug)]
pub struct WebSocket<S> {
    /// The underlying stream.
    pub stream: S,
    /// How many compressed messages have been received.
    pub inflated: usize,
    compresses: bool,
    unread: VecDeque<u8>,
    closed: Option<Vec<u8>>,
}

impl<S: Read + Write> WebSocket<S> {
    /// Upgrades `stream`, with extra `headers` in the request.
    pub fn open(mut stream: S, headers: &str) -> Self {
        let head = exchange(&mut stream, &request(headers));
        assert!(head.starts_with("HTTP/1.1 101 "), "{head}");
        let compresses = head.contains("permessage-deflate");
        Self { stream, inflated: 0, compresses, unread: VecDeque::new(), closed: None }
    }

    /// Writes already encoded `frames`.
    pub fn send(&mut self, frames: impl AsRef<[u8]>) {
        self.stream.write_all(frames.as_ref()).unwrap();
    }

    /// The first byte and the payload of the next frame.
    pub fn next_frame(&mut self) -> io::Result<(u8, Vec<u8>)> {
        let [first, short] = read(&mut self.stream)?;
        let len = match short {
            126 => u16::from_be_bytes(read(&mut self.stream)?).into(),
            127 => u64::from_be_bytes(read(&mut self.stream)?) as usize,
            _ => short.into(),
        };
        assert!(short < 0x80, "a server does not mask");
        let mut payload = vec![0; len];
        self.stream.read_exact(&mut payload)?;
        Ok((first, payload))
    }

    /// Skips to the close frame, and returns its payload.
    pub fn close_payload(&mut self) -> Vec<u8> {
        io::copy(self, &mut io::sink()).unwrap();
        self.closed.clone().expect("a close frame")
    }

    /// Skips to the close frame, and returns its status code.
    pub fn close_status(&mut self) -> u16 {
        u16::from_be_bytes(*self.close_payload().first_chunk().expect("a status"))
    }
}

impl<S: Read + Write> Read for WebSocket<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && self.closed.is_none() {
            let (first, payload) = self.next_frame()?;
            match first ^ FINAL {
                BINARY => self.unread = payload.into(),
                CLOSE => self.closed = Some(payload),
                other => {
                    assert_eq!(other, COMPRESSED | BINARY);
                    let mut decoder = DeflateDecoder::new(&mut self.unread);
                    decoder.write_all(&[&payload, TRAILER].concat())?;
                    decoder.flush()?;
                    self.inflated += 1;
                }
            }
        }
        self.unread.read(buffer)
    }
}

impl<S: Read + Write> Write for WebSocket<S> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write_all(&match self.compresses {
            true => frame(FINAL | COMPRESSED | BINARY, deflate(bytes)),
            false => frame(FINAL | BINARY, bytes),
        })?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stream.flush()
    }
}

fn read<const N: usize>(stream: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).map(|()| bytes)
}

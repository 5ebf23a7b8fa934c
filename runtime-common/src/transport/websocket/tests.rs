use std::io::IoSlice;

use futures_lite::future::{block_on, zip};
use nats_core::config::WebSocket;

use super::decoder::{Decoder, InputEnd};
use super::frame::{Header, MAX_HEADER, Mask, Opcode};
use super::{Framing, accept, client, deflate};
use crate::MemoryStream;
use crate::transport::peekable::PeekableSocket;
use crate::transport::testing::{assert_transfers_bytes, text};

const FRAMING: Framing = Framing {
    input_is_masked: true,
    masks_output: false,
    compression: true,
    max_inflated: 1 << 20,
};

fn frame(opcode: Opcode, is_final: bool, compressed: bool, payload: &[u8]) -> Vec<u8> {
    let mut mask = Mask([1, 2, 3, 4]);
    let header = Header {
        is_final,
        compressed,
        mask: Some(mask),
        ..Header::unfragmented(opcode, payload.len())
    };
    let mut payload = payload.to_vec();
    mask.apply(&mut payload);
    [header.encode(&mut [0; MAX_HEADER]), &payload].concat()
}

/// Returns encoded frames of every kind, and the bytes that they decode to.
fn sample_frames() -> (Vec<u8>, Vec<u8>) {
    let parts = [text(1, 3), text(2, 300), text(3, 5000), text(4, 70_000), text(5, 900)];
    let deflated = |part: &[u8]| deflate::compress(&[IoSlice::new(part)]).unwrap();
    let fragmented = deflated(&parts[2]);
    let frames = [
        frame(Opcode::Text, false, false, &parts[0]),
        frame(Opcode::Ping, true, false, b"there?"),
        frame(Opcode::Continuation, true, false, &parts[1]),
        frame(Opcode::Binary, false, true, &fragmented[..7]),
        frame(Opcode::Continuation, false, false, &fragmented[7..]),
        frame(Opcode::Continuation, true, false, b""),
        frame(Opcode::Binary, true, false, &parts[3]),
        frame(Opcode::Binary, true, true, &deflated(&parts[4])),
        frame(Opcode::Close, true, false, b"\x03\xe8"),
        frame(Opcode::Binary, true, false, b"too late"),
    ];
    (frames.concat(), parts.concat())
}

#[test]
fn decoded_bytes_are_the_same_wherever_the_input_is_split() {
    let (frames, expected) = sample_frames();
    for (read_size, buffer_size) in
        [(1, 1), (1, 512), (3, 7), (13, 13), (500, 512), (1 << 17, 1 << 17)]
    {
        let (mut decoder, mut buffer, mut decoded) =
            (Decoder::new(FRAMING), vec![0; buffer_size], Vec::new());
        for read in frames.chunks(read_size) {
            buffer[..read.len()].copy_from_slice(read);
            let mut len = decoder.decode(&mut buffer, read.len());
            while len > 0 {
                decoded.extend_from_slice(&buffer[..len]);
                len = decoder.drain(&mut buffer);
            }
        }
        assert!(decoded == expected, "reads of {read_size} into {buffer_size}");
        assert_eq!(decoder.pings, [b"there?"]);
        assert_eq!(decoder.input_end, Some(InputEnd::Closed(vec![3, 0xe8])));
    }
}

#[test]
fn ping_queue_is_bounded_and_keeps_the_last_ping() {
    let ping = |count: u16| frame(Opcode::Ping, true, false, &count.to_be_bytes());
    let mut flood: Vec<_> = (0..=9999).flat_map(ping).collect();
    let (mut decoder, len) = (Decoder::new(FRAMING), flood.len());
    assert_eq!(decoder.decode(&mut flood, len), 0);
    assert_eq!(decoder.pings.len(), 32);
    assert_eq!(decoder.pings[31], 9999u16.to_be_bytes());
}

#[test]
fn client_and_server_exchange_data() {
    for compression in [false, true] {
        let mut options = WebSocket::default();
        options.compression = compression;
        let (client_end, server_end) = MemoryStream::pair();
        let request = client::Request {
            no_masking: false,
            host: "nats.test",
            path: "/",
            compression: true,
            max_inflated: 1 << 20,
        };
        let (client, server) = block_on(zip(
            client::connect(Box::new(client_end), request, Default::default()),
            accept(&PeekableSocket::new(Box::new(server_end)), &options, 1 << 20, true),
        ));
        let (client, server) = (client.unwrap().0, server.unwrap().socket);
        assert_transfers_bytes(&*client, &*server);
    }
}

#[test]
fn client_reports_a_rejected_upgrade() {
    let (client_end, server_end) = MemoryStream::pair();
    let request = client::Request {
        host: "nats.test",
        path: "/mqtt",
        compression: false,
        no_masking: false,
        max_inflated: 1,
    };
    let options = WebSocket::default();
    let (client, _) = block_on(zip(
        client::connect(Box::new(client_end), request, Default::default()),
        accept(&PeekableSocket::new(Box::new(server_end)), &options, 1, true),
    ));
    assert_eq!(client.err().unwrap().to_string(), "the upgrade was answered with status 404");
}

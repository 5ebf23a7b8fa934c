//! Fuzzes the client protocol: both parsers, and a server's handling of a connection.

use nats_core::config::Options;
use nats_core::protocol::{ClientOp, Connect, Info, Limits, Parsed, ServerOp};
use nats_core::{Server, Time};

/// Limits small enough for short inputs to exceed.
const SMALL_LIMITS: Limits = Limits::new(128, 64);

/// Limits for parsing encoder output, which may be longer than the input it was parsed from.
const LARGE_LIMITS: Limits = Limits::new(4096, 4096);

const NOW: Time = Time::UNIX_EPOCH;

/// Checks that each parsed operation survives an encode and parse round trip, and that a server
/// sends the same whole frames however `input` is split into reads.
pub fn check(input: &[u8]) {
    round_trip_client_ops(input);
    round_trip_server_ops(input, &SMALL_LIMITS);

    let whole = server_outputs([input]);
    let piece = 1 + input.len() % 7;
    assert_eq!(whole, server_outputs(input.chunks(piece)), "in pieces of {piece}");
    whole.iter().for_each(|output| assert_whole_frames(output));
}

pub(crate) fn assert_whole_frames(output: &[u8]) {
    assert_eq!(round_trip_server_ops(output, &LARGE_LIMITS), b"", "in {}", output.escape_ascii());
}

fn round_trip_client_ops(mut input: &[u8]) {
    while let Ok(Parsed::Complete { op, len }) = ClientOp::parse(input, &SMALL_LIMITS) {
        let mut wire = Vec::new();
        op.encode(&mut wire);
        assert_eq!(
            ClientOp::parse(&wire, &LARGE_LIMITS),
            Ok(Parsed::Complete { op, len: wire.len() })
        );
        if let ClientOp::Connect(json) = op
            && let Ok(connect) = Connect::from_json(json)
        {
            assert_eq!(Connect::from_json(&connect.to_json()), Ok(connect));
        }
        input = &input[len..];
    }
}

/// Round-trips each operation in `input`, and returns the bytes after the last complete one.
fn round_trip_server_ops<'a>(mut input: &'a [u8], limits: &Limits) -> &'a [u8] {
    while let Ok(Parsed::Complete { op, len }) = ServerOp::parse(input, limits) {
        let mut wire = Vec::new();
        op.encode(&mut wire);
        assert_eq!(
            ServerOp::parse(&wire, &LARGE_LIMITS),
            Ok(Parsed::Complete { op, len: wire.len() })
        );
        if let ServerOp::Info(json) = op
            && let Ok(info) = Info::from_json(json)
        {
            assert_eq!(Info::from_json(&info.to_json()), Ok(info));
        }
        input = &input[len..];
    }
    input
}

/// The server's output to the client that sends `pieces`, and to another that subscribes to `>`.
fn server_outputs<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> [Vec<u8>; 2] {
    let mut options = Options::default();
    options.max_control_line = SMALL_LIMITS.max_control_line;
    options.max_payload = SMALL_LIMITS.max_payload;
    options.max_subscriptions = Some(8);
    let mut server = Server::new(options, [0; 32], NOW).expect("the options are valid");
    let [sender, subscriber] = [(); 2].map(|()| server.accept(None, NOW));
    for client in [sender, subscriber] {
        server.take_output(client, NOW);
    }
    server.handle_input(subscriber, b"SUB > all\r\nSUB > q one\r\n", NOW);
    for piece in pieces {
        server.handle_input(sender, piece, NOW);
    }
    let outputs = [sender, subscriber].map(|client| server.take_output(client, NOW));
    assert!(server.is_open(subscriber), "one client's input closed another's connection");
    outputs
}

//! Arbitrary bytes on a connection.

use nats_core::config::Options;
use nats_core::protocol::{ClientOp, Connect, Info, Limits, Parsed, ServerOp};
use nats_core::{Server, Time};

/// Small enough for short inputs to reach.
const TIGHT: Limits = Limits::new(128, 64);

/// For what an encoder wrote, which may be longer than what was parsed.
const ROOMY: Limits = Limits::new(4096, 4096);

const NOW: Time = Time::UNIX_EPOCH;

/// Both parsers read back what they encode, and a server answers in whole frames, with the same
/// bytes however `input` is cut.
pub fn check(input: &[u8]) {
    read_as_client_ops(input);
    read_server_ops(input, &TIGHT);

    let whole = answers([input]);
    let piece = 1 + input.len() % 7;
    assert_eq!(whole, answers(input.chunks(piece)), "in pieces of {piece}");
    whole.iter().for_each(|output| assert_whole_frames(output));
}

pub(crate) fn assert_whole_frames(output: &[u8]) {
    assert_eq!(read_server_ops(output, &ROOMY), b"", "in {}", output.escape_ascii());
}

fn read_as_client_ops(mut input: &[u8]) {
    while let Ok(Parsed::Complete { op, len }) = ClientOp::parse(input, &TIGHT) {
        let mut wire = Vec::new();
        op.encode(&mut wire);
        assert_eq!(ClientOp::parse(&wire, &ROOMY), Ok(Parsed::Complete { op, len: wire.len() }));
        if let ClientOp::Connect(json) = op
            && let Ok(connect) = Connect::from_json(json)
        {
            assert_eq!(Connect::from_json(&connect.to_json()), Ok(connect));
        }
        input = &input[len..];
    }
}

/// Returns what is left after the last whole operation.
fn read_server_ops<'a>(mut input: &'a [u8], limits: &Limits) -> &'a [u8] {
    while let Ok(Parsed::Complete { op, len }) = ServerOp::parse(input, limits) {
        let mut wire = Vec::new();
        op.encode(&mut wire);
        assert_eq!(ServerOp::parse(&wire, &ROOMY), Ok(Parsed::Complete { op, len: wire.len() }));
        if let ServerOp::Info(json) = op
            && let Ok(info) = Info::from_json(json)
        {
            assert_eq!(Info::from_json(&info.to_json()), Ok(info));
        }
        input = &input[len..];
    }
    input
}

/// What the sender of `pieces` is sent, and what a bystander who hears everything is.
fn answers<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> [Vec<u8>; 2] {
    let mut options = Options::default();
    options.max_control_line = TIGHT.max_control_line;
    options.max_payload = TIGHT.max_payload;
    options.max_subscriptions = Some(8);
    let mut server = Server::new(options, [0; 32], NOW).expect("the options are valid");
    let [sender, bystander] = [(); 2].map(|()| server.accept(None, NOW));
    for client in [sender, bystander] {
        server.take_output(client, NOW);
    }
    server.handle_input(bystander, b"SUB > all\r\nSUB > q one\r\n", NOW);
    for piece in pieces {
        server.handle_input(sender, piece, NOW);
    }
    let outputs = [sender, bystander].map(|client| server.take_output(client, NOW));
    assert!(server.is_open(bystander), "one client's input closed another's connection");
    outputs
}

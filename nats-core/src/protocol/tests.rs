use alloc::vec::Vec;
use alloc::{format, vec};

use super::*;

const LIMITS: Limits = Limits::new(32, 64);
const HEADERS: &[u8] = b"NATS/1.0\r\n\r\n";

fn client(input: &[u8]) -> Result<Parsed<ClientOp<'_>>, ParseError> {
    ClientOp::parse(input, &LIMITS)
}

fn client_ops() -> Vec<(&'static [u8], ClientOp<'static>)> {
    let message = Message::new(b"a.b", b"hi");
    vec![
        (b"CONNECT {}\r\n", ClientOp::Connect(b"{}")),
        (b"PUB a.b 2\r\nhi\r\n", ClientOp::Pub(message)),
        (b"PUB a.b 7 2\r\nhi\r\n", ClientOp::Pub(message.with_reply(b"7"))),
        (
            b"HPUB a.b r 12 14\r\nNATS/1.0\r\n\r\nhi\r\n",
            ClientOp::Pub(message.with_reply(b"r").with_headers(HEADERS)),
        ),
        (b"SUB a 1\r\n", ClientOp::Sub { subject: b"a", queue: None, sid: b"1" }),
        (b"SUB a q 1\r\n", ClientOp::Sub { subject: b"a", queue: Some(b"q"), sid: b"1" }),
        (b"UNSUB 1\r\n", ClientOp::Unsub { sid: b"1", max: None }),
        (b"UNSUB 1 50\r\n", ClientOp::Unsub { sid: b"1", max: Some(50) }),
        (b"PING\r\n", ClientOp::Ping),
        (b"PONG\r\n", ClientOp::Pong),
        (b"-ERR 'bye now'\r\n", ClientOp::Err(b"bye now")),
    ]
}

#[test]
fn client_operations_round_trip_and_are_incomplete_until_their_last_byte() {
    for (wire, op) in client_ops() {
        let mut encoded = Vec::new();
        op.encode(&mut encoded);
        assert_eq!(encoded, wire);
        encoded.extend(b"PING\r\n");
        assert_eq!(client(&encoded), Ok(Parsed::Complete { op, len: wire.len() }));
        for cut in 0..wire.len() {
            let Ok(Parsed::Incomplete { missing }) = client(&wire[..cut]) else {
                panic!("{op:?} cut at {cut}");
            };
            assert!(missing.is_none_or(|missing| cut + missing == wire.len()));
        }
    }
}

#[test]
fn server_operations_round_trip_and_are_incomplete_until_their_last_byte() {
    let message = Message::new(b"a", b"hi");
    let full = message.with_reply(b"r").with_headers(HEADERS);
    let ops: [(&[u8], _); 7] = [
        (b"INFO {} \r\n", ServerOp::Info(b"{}")),
        (b"MSG a 1 2\r\nhi\r\n", ServerOp::Msg { sid: b"1", message }),
        (b"HMSG a 1 r 12 14\r\nNATS/1.0\r\n\r\nhi\r\n", ServerOp::Msg { sid: b"1", message: full }),
        (b"+OK\r\n", ServerOp::Ok),
        (b"-ERR 'Stale Connection'\r\n", ServerOp::Err(b"Stale Connection")),
        (b"PING\r\n", ServerOp::Ping),
        (b"PONG\r\n", ServerOp::Pong),
    ];
    for (wire, op) in ops {
        let mut encoded = Vec::new();
        op.encode(&mut encoded);
        assert_eq!(encoded, wire);
        assert_eq!(ServerOp::parse(wire, &LIMITS), Ok(Parsed::Complete { op, len: wire.len() }));
        for cut in 0..wire.len() {
            let parsed = ServerOp::parse(&wire[..cut], &LIMITS);
            assert!(matches!(parsed, Ok(Parsed::Incomplete { .. })), "{op:?} cut at {cut}");
        }
    }
    assert_eq!(ServerOp::parse(b"PUB a", &LIMITS), Err(ParseError::Forbidden(Verb::Pub)));
}

#[test]
fn letter_case_tabs_and_repeated_spaces_are_ignored() {
    let wire = b"pUb\t a.b \t r  2 \nhi\r\n";
    let op = ClientOp::Pub(Message::new(b"a.b", b"hi").with_reply(b"r"));
    assert_eq!(client(wire), Ok(Parsed::Complete { op, len: wire.len() }));
}

#[test]
fn a_stray_carriage_return_is_a_blank_in_sub_and_unsub_only() {
    let ops: [(&[u8], _); 3] = [
        (b"SUB a\r \r1\r\r\n", ClientOp::Sub { subject: b"a", queue: None, sid: b"1" }),
        (b"UNSUB 1\r2\r\r\n", ClientOp::Unsub { sid: b"1", max: Some(2) }),
        (b"PUB a\r 0\r\n\r\n", ClientOp::Pub(Message::new(b"a\r", b""))),
    ];
    for (wire, op) in ops {
        assert_eq!(client(wire), Ok(Parsed::Complete { op, len: wire.len() }));
    }
}

#[test]
fn malformed_input_gets_the_same_error_however_it_is_split() {
    let too_long = ParseError::ControlLineTooLong { max: 32 };
    let cases = [
        ("PIxx\r\n".into(), ParseError::UnknownVerb),
        ("PUBx 1\r\n".into(), ParseError::UnknownVerb),
        ("\r\n".into(), ParseError::UnknownVerb),
        ("MSG a 1 0\r\n".into(), ParseError::Forbidden(Verb::Msg)),
        ("RS+ $G a\r\n".into(), ParseError::Forbidden(Verb::RouteSub)),
        ("PUB \r\n".into(), ParseError::ArgumentCount(Verb::Pub)),
        ("PUB \na 0\r\n".into(), ParseError::ArgumentCount(Verb::Pub)),
        ("UNSUB 1 2\rx\n".into(), ParseError::ArgumentCount(Verb::Unsub)),
        ("PUB a b c 1\r\n".into(), ParseError::ArgumentCount(Verb::Pub)),
        ("SUB a b c d e\r\n".into(), ParseError::ArgumentCount(Verb::Sub)),
        ("UNSUB 1 -1\r\n".into(), ParseError::BadNumber(Verb::Unsub)),
        ("PUB a 0000000001\r\nx\r\n".into(), ParseError::BadNumber(Verb::Pub)),
        ("HPUB a 3 2\r\n".into(), ParseError::HeaderSize(Verb::HPub)),
        ("PUB a 1\r\nxy".into(), ParseError::UnterminatedPayload),
        ("PUB a 1\r\nx\ry".into(), ParseError::UnterminatedPayload),
        ("PUB a 65\r\n".into(), ParseError::PayloadTooLarge { size: 65, max: 64 }),
        (format!("PUB {} 0\r\n\r\n", "a".repeat(31)), too_long),
        (format!("PING{}", "x".repeat(33)), too_long),
        (format!("SUB{}", " ".repeat(33)), too_long),
    ];
    for (wire, error) in cases {
        let wire = wire.as_bytes();
        assert_eq!(client(wire), Err(error), "{}", wire.escape_ascii());
        assert!(PlainPub::parse(wire, &LIMITS).is_none());
        for cut in 0..wire.len() {
            let early = client(&wire[..cut]);
            assert!(early == Err(error) || matches!(early, Ok(Parsed::Incomplete { .. })));
        }
    }
}

#[test]
fn fast_path_agrees_with_the_general_parser_on_every_one_byte_change() {
    let frames: [&[u8]; 3] = [
        b"PUB a 0\r\n\r\n",
        b"PUB orders.eu.new 12 2\r\nhi\r\nPING",
        b"PUB 1234567 r 02\r\nhi\r\n",
    ];
    for frame in frames {
        assert!(PlainPub::parse(frame, &LIMITS).is_some());
        for (at, byte) in (0..frame.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
            let mut wire = frame.to_vec();
            wire[at] = byte;
            if let Some((plain, rest)) = PlainPub::parse(&wire, &LIMITS) {
                let (op, len) = (ClientOp::Pub(plain.message), wire.len() - rest.len());
                assert_eq!(client(&wire), Ok(Parsed::Complete { op, len }));
                assert_eq!([b"PUB ", plain.message.subject, plain.tail, rest].concat(), wire);
            }
        }
    }
}

#[test]
fn connect_json_is_read_as_go_reads_it() {
    let connect =
        Connect::from_json(br#"{"Verbose":false,"name":null,"x":[1],"lang":"a","lang":"b"}"#);
    let expected = Connect { verbose: false, lang: "b".into(), ..Connect::default() };
    assert_eq!(connect, Ok(expected.clone()));
    assert_eq!(Connect::from_json(&expected.to_json()), Ok(expected));
    for bad in ["", "[]", "{", r#"{"verbose":1}"#, "{} {}"] {
        assert_eq!(Connect::from_json(bad.as_bytes()), Err(ParseError::BadJson(Verb::Connect)));
    }
}

#[test]
fn debug_output_shows_text_as_text_and_escapes_other_bytes() {
    let message = Message::new("é".as_bytes(), b"a\xff").with_reply(b"r").with_headers(HEADERS);
    let shown = r#"Message { subject: "é", reply: Some("r"), headers: "NATS/1.0\r\n\r\n", payload: b"a\xff" }"#;
    assert_eq!(format!("{:?}", ClientOp::Pub(message)), format!("Pub({shown})"));
    assert_eq!(
        format!("{:?}", ServerOp::Msg { sid: b"1", message }),
        format!(r#"Msg {{ sid: "1", message: {shown} }}"#)
    );
    assert_eq!(
        format!("{:?}", ClientOp::Sub { subject: b"a.*", queue: Some(b"q"), sid: b"1" }),
        r#"Sub { subject: "a.*", queue: Some("q"), sid: "1" }"#
    );
    assert_eq!(format!("{:?}", ServerOp::Err(b"Slow Consumer")), r#"Err("Slow Consumer")"#);
}

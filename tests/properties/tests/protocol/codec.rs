//! The parsers and encoders, without a server.

use std::fmt::Debug;

use nats_core::protocol::{ClientOp, Connect, Info, Limits, ParseError, Parsed, ServerOp};
use nats_core::testing::strategy::{client_frame, server_frame};
use natsd_properties::seeded;
use proptest::prelude::*;

use crate::malformed::malformed;

type Parser<'a, T> = fn(&'a [u8], &Limits) -> Result<Parsed<T>, ParseError>;

/// Asserts that the first `len` bytes of `stream` parse as `op`, and that shorter prefixes are
/// incomplete.
fn assert_parses<'a, T: Debug + PartialEq>(
    parse: Parser<'a, T>,
    stream: &'a [u8],
    op: T,
    len: usize,
) {
    let limits = Limits::default();
    assert_eq!(parse(stream, &limits), Ok(Parsed::Complete { op, len }));
    for prefix_len in (0..len).filter(|prefix_len| *prefix_len < 100 || len - prefix_len < 5) {
        let missing = stream[..prefix_len].contains(&b'\n').then_some(len - prefix_len);
        assert_eq!(parse(&stream[..prefix_len], &limits), Ok(Parsed::Incomplete { missing }));
    }
}

/// Asserts that once a prefix of `input` parses to an operation or an error, every longer prefix
/// gives the same result.
fn assert_result_is_stable<'a, T: Debug + PartialEq>(parse: Parser<'a, T>, input: &'a [u8]) {
    let limits = Limits::new(32, 64);
    let mut results = (0..=input.len().min(300))
        .map(|prefix_len| parse(&input[..prefix_len], &limits))
        .skip_while(|result| matches!(result, Ok(Parsed::Incomplete { .. })));
    let first = results.next();
    results.for_each(|later| assert_eq!(Some(later), first));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_client_op_parses_back_from_its_encoding(frame in client_frame(), after: Vec<u8>) {
        let bytes = frame.to_bytes();
        assert_parses(ClientOp::parse, &[&bytes[..], &after].concat(), frame.op(), bytes.len());
        if let ClientOp::Connect(json) = frame.op() {
            prop_assert_eq!(Connect::from_json(json)?.to_json(), json);
        }
    }

    #[test]
    fn a_server_op_parses_back_from_its_encoding(frame in server_frame(), after: Vec<u8>) {
        let bytes = frame.to_bytes();
        assert_parses(ServerOp::parse, &[&bytes[..], &after].concat(), frame.op(), bytes.len());
        if let ServerOp::Info(json) = frame.op() {
            prop_assert_eq!(Info::from_json(json)?.to_json(), json);
        }
    }

    #[test]
    fn more_input_never_changes_a_parse_result(input in malformed(1)) {
        assert_result_is_stable(ClientOp::parse, &input.0);
        assert_result_is_stable(ServerOp::parse, &input.0);
    }
}

//! The parsers and encoders, with no server around them.

use std::fmt::Debug;

use nats_core::protocol::{ClientOp, Connect, Info, Limits, ParseError, Parsed, ServerOp};
use nats_core::testing::strategy::{client_frame, server_frame};
use natsd_properties::seeded;
use proptest::prelude::*;

use crate::noise::noise;

type Parser<'a, T> = fn(&'a [u8], &Limits) -> Result<Parsed<T>, ParseError>;

/// The frame that `stream` starts with is `op`, takes `len` bytes, and is incomplete until then.
fn assert_reads<'a, T: Debug + PartialEq>(
    parse: Parser<'a, T>,
    stream: &'a [u8],
    op: T,
    len: usize,
) {
    let limits = Limits::default();
    assert_eq!(parse(stream, &limits), Ok(Parsed::Complete { op, len }));
    for cut in (0..len).filter(|cut| *cut < 100 || len - cut < 5) {
        let missing = stream[..cut].contains(&b'\n').then_some(len - cut);
        assert_eq!(parse(&stream[..cut], &limits), Ok(Parsed::Incomplete { missing }));
    }
}

/// Once some start of `input` gives an operation or an error, every longer one gives the same.
fn assert_verdict_stays<'a, T: Debug + PartialEq>(parse: Parser<'a, T>, input: &'a [u8]) {
    let limits = Limits::new(32, 64);
    let mut verdicts = (0..=input.len().min(300))
        .map(|cut| parse(&input[..cut], &limits))
        .skip_while(|verdict| matches!(verdict, Ok(Parsed::Incomplete { .. })));
    let first = verdicts.next();
    verdicts.for_each(|later| assert_eq!(Some(later), first));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_client_op_parses_back_from_its_encoding(frame in client_frame(), after: Vec<u8>) {
        let bytes = frame.to_bytes();
        assert_reads(ClientOp::parse, &[&bytes[..], &after].concat(), frame.op(), bytes.len());
        if let ClientOp::Connect(json) = frame.op() {
            prop_assert_eq!(Connect::from_json(json)?.to_json(), json);
        }
    }

    #[test]
    fn a_server_op_parses_back_from_its_encoding(frame in server_frame(), after: Vec<u8>) {
        let bytes = frame.to_bytes();
        assert_reads(ServerOp::parse, &[&bytes[..], &after].concat(), frame.op(), bytes.len());
        if let ServerOp::Info(json) = frame.op() {
            prop_assert_eq!(Info::from_json(json)?.to_json(), json);
        }
    }

    #[test]
    fn more_input_never_changes_a_verdict(input in noise(1)) {
        assert_verdict_stays(ClientOp::parse, &input.0);
        assert_verdict_stays(ServerOp::parse, &input.0);
    }
}

//! Generates mostly valid input, which reaches deep into the parser before any error.

use std::fmt;

use nats_core::testing::strategy::{client_frame, server_frame};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

pub(crate) const CONNECT: &[u8] = b"CONNECT {\"headers\":true,\"auth_token\":\"t\"}\r\n";

const FRAGMENTS: &[&str] = &[
    " ",
    "\t",
    "\r",
    "\n",
    "\r\n",
    "0",
    "999999999",
    "-1",
    ".",
    "*",
    ">",
    "{",
    "\"",
    "\0",
    "PUB a ",
    "HPUB a ",
    "SUB ",
    "CONNECT ",
    "ping",
    "-ERR ",
    "RS+ ",
];

#[derive(Clone)]
pub(crate) struct Malformed(pub(crate) Vec<u8>);

impl fmt::Debug for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.0.escape_ascii())
    }
}

/// Up to `frames` frames, with a few runs of bytes replaced.
pub(crate) fn malformed(frames: usize) -> impl Strategy<Value = Malformed> {
    let frame = prop_oneof![
        40 => client_frame().prop_map(|frame| frame.to_bytes()),
        1 => server_frame().prop_map(|frame| frame.to_bytes()),
    ];
    let junk = prop_oneof![
        6 => select(FRAGMENTS).prop_map(Vec::from),
        1 => (select(FRAGMENTS), 100..160usize).prop_map(|(text, times)| text.repeat(times).into()),
        2 => vec(any::<u8>(), 0..8),
    ];
    let damage = vec((any::<Index>(), any::<Index>(), 0..3usize, junk), 0..3);
    (vec(frame, 1..=frames), damage).prop_map(|(mut frames, damage)| {
        for (frame, position, removed, junk) in damage {
            let frame = frame.get_mut(&mut frames);
            let start = position.index(frame.len() + 1);
            frame.splice(start..frame.len().min(start + removed), junk);
        }
        Malformed(frames.concat())
    })
}

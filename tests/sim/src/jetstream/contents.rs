//! The messages of a stream, as a client expects them and as it reads them.

use std::collections::BTreeMap;
use std::fmt;

use serde_json::{Value, json};

use super::session::{Session, to_payload};
use crate::client::preview;

pub(super) const STREAM_NOT_FOUND: u64 = 10059;

/// How many messages one direct get asks for.
const BATCH: usize = 50;

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Contents {
    pub(super) last_seq: u64,
    pub(super) messages: BTreeMap<u64, Stored>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Stored {
    pub(super) subject: String,
    pub(super) id: String,
    pub(super) payload: Vec<u8>,
}

impl fmt::Debug for Stored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on {}: {}", self.id, self.subject, preview(&self.payload))
    }
}

impl Contents {
    /// Reads a stream that nobody is changing, over one connection. Returns `None` if a fault gets
    /// in the way, and `Some(None)` if there is no such stream.
    pub(super) async fn read(session: &mut Session, stream: &str) -> Option<Option<Self>> {
        let info = match session.request(&format!("$JS.API.STREAM.INFO.{stream}"), "", b"").await? {
            Err(STREAM_NOT_FOUND) => return Some(None),
            other => other.expect("a stream's info can be read"),
        };
        let state = &info["state"];
        assert_eq!(state["lost"], Value::Null, "{stream} has lost messages");
        let mut contents = Self { last_seq: number(&state["last_seq"]), ..Self::default() };
        while contents.read_batch(session, stream).await? {}
        assert_eq!(state["messages"], contents.messages.len(), "the message count of {stream}");
        Some(Some(contents))
    }

    /// Reads the next messages, and returns whether there may be more.
    async fn read_batch(&mut self, session: &mut Session, stream: &str) -> Option<bool> {
        let next = self.messages.last_key_value().map_or(1, |(seq, _)| seq + 1);
        let request = to_payload(&json!({ "seq": next, "next_by_subj": ">", "batch": BATCH }));
        let reply = session.send(&format!("$JS.API.DIRECT.GET.{stream}"), "", &request).await;
        loop {
            let message = session.receive().await?;
            assert_eq!(message.subject, reply, "a direct get got the answer of another request");
            match message.status() {
                None => {}
                Some(204) => return Some(true),
                Some(404) => return Some(false),
                Some(500) => {
                    session.expect_disk_failure();
                    // Each message of the batch may have been replaced by this status.
                    session.disconnect();
                    return None;
                }
                Some(_) => panic!("a direct get from {stream} got {message:?}"),
            }
            let [seq, subject, id] = ["Nats-Sequence", "Nats-Subject", "Nats-Msg-Id"]
                .map(|name| message.header(name).expect("a stored message has the header").into());
            let stored = Stored { subject, id, payload: message.payload };
            self.messages.insert(seq.parse().expect("a sequence is a number"), stored);
        }
    }
}

/// Panics with the first difference between what a stream holds and what it must hold.
pub(super) fn assert_same(stream: &str, found: Option<&Contents>, expected: Option<&Contents>) {
    assert_eq!(found.is_some(), expected.is_some(), "whether {stream} exists");
    let Some((found, expected)) = found.zip(expected) else { return };
    for seq in found.messages.keys().chain(expected.messages.keys()) {
        assert_eq!(found.messages.get(seq), expected.messages.get(seq), "{seq} of {stream}");
    }
    assert_eq!(found.last_seq, expected.last_seq, "the last sequence of {stream}");
}

pub(crate) fn number(json: &Value) -> u64 {
    json.as_u64().unwrap_or_else(|| panic!("{json} is not a number"))
}

/// The settings that all streams of the scenario have. The duplicate window outlasts a run.
pub(super) fn stream_config(name: &str, prefix: &str, is_compressed: bool) -> Value {
    json!({
        "name": name,
        "subjects": [format!("{prefix}.>")],
        "allow_direct": true,
        "duplicate_window": 3_600_000_000_000_u64,
        "compression": if is_compressed { "s2" } else { "none" },
    })
}

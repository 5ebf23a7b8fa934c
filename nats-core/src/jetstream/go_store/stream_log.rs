//! The changes in a replicated stream's Raft log.
//!
//! Since 2.12, nats-server acknowledges such a message before it has written it to a block. So
//! after a kill, the newest messages may be only in the logs.

use alloc::vec::Vec;

use serde::Deserialize;

use super::block::date;
use super::cursor::Cursor;
use super::raft::{Entry, LogEnd};
use super::{FileStore, MAX_FILE, ReadError};
use crate::jetstream::api::Purge;
use crate::s2;
use crate::types::Date;

/// The first byte of an entry in a stream's log.
const MESSAGE: u8 = 4;
const PURGE: u8 = 5;
const DELETE: u8 = 6;
const COMPRESSED_MESSAGE: u8 = 14;
const BATCH_MESSAGE: u8 = 16;
const BATCH_COMMIT: u8 = 17;

#[derive(Debug)]
pub(in crate::jetstream) enum StreamChange {
    /// The stream's last sequence then, and how many messages the replicas had refused.
    Snapshot {
        last_seq: u64,
        refused: u64,
    },
    Message(LoggedMessage),
    Delete(u64),
    /// The `seq` of this purge is always set.
    Purge(Purge),
}

/// An entry that purges a stream or deletes a message.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Removal {
    seq: u64,
    last_seq: u64,
    request: Option<Purge>,
}

#[derive(Debug)]
pub(in crate::jetstream) struct LoggedMessage {
    /// The message's sequence, plus the number of earlier messages that the replicas have refused.
    pub(in crate::jetstream) number: u64,
    pub(in crate::jetstream) time: Date,
    /// The subject as it was published, before the stream's transform.
    pub(in crate::jetstream) subject: Vec<u8>,
    pub(in crate::jetstream) headers: Vec<u8>,
    pub(in crate::jetstream) payload: Vec<u8>,
}

impl FileStore<'_> {
    /// Calls `visit` for each change in the log. The messages of an atomic batch come once it is
    /// whole.
    pub(in crate::jetstream) fn replay_stream<E: From<ReadError>>(
        &self,
        mut visit: impl FnMut(StreamChange) -> Result<(), E>,
    ) -> Result<LogEnd, E> {
        let mut batch = Vec::new();
        self.read_log(|entry| {
            let (op, mut bytes) = match entry {
                Entry::Snapshot(bytes) => return parse_snapshot(bytes).map_or(Ok(()), &mut visit),
                Entry::Change(op, bytes) => (op, Cursor(bytes)),
            };
            let (position, message_op) = match op {
                MESSAGE | COMPRESSED_MESSAGE => (Some(1), Some(op)),
                BATCH_MESSAGE | BATCH_COMMIT => {
                    (bytes.prefixed(Cursor::u16).and_then(|_id| bytes.uvarint()), bytes.u8())
                }
                PURGE | DELETE => return parse_removal(op, bytes.0).map_or(Ok(()), &mut visit),
                _ => return Ok(()),
            };
            // A leader that is deposed leaves its batch unfinished.
            if position == Some(1) {
                batch.clear();
            }
            batch.extend(message_op.and_then(|op| parse_message(op, bytes.0)));
            match op {
                BATCH_MESSAGE => Ok(()),
                _ => batch.drain(..).map(StreamChange::Message).try_for_each(&mut visit),
            }
        })
    }
}

/// Returns `None` also for a snapshot of 2.9, which is JSON.
fn parse_snapshot(bytes: &[u8]) -> Option<StreamChange> {
    let mut bytes = Cursor(bytes);
    let [42, 1 | 2] = bytes.array()? else { return None };
    let _messages_bytes_and_first_seq = [bytes.uvarint()?, bytes.uvarint()?, bytes.uvarint()?];
    Some(StreamChange::Snapshot { last_seq: bytes.uvarint()?, refused: bytes.uvarint()? })
}

fn parse_removal(op: u8, bytes: &[u8]) -> Option<StreamChange> {
    let Removal { seq, last_seq, request } = serde_json::from_slice(bytes).ok()?;
    if op == DELETE {
        return Some(StreamChange::Delete(seq));
    }
    let mut purge = request.unwrap_or_default();
    purge.seq = match purge {
        Purge { keep: 1.., .. } => u64::MAX,
        Purge { seq: 0, .. } => last_seq.saturating_add(1),
        Purge { seq, .. } => seq.min(last_seq.saturating_add(1)),
    };
    Some(StreamChange::Purge(purge))
}

/// Returns `None` also for a message of a release before 2.11. Those log a message before they
/// check it, and write it to a block before they acknowledge it.
fn parse_message(op: u8, bytes: &[u8]) -> Option<LoggedMessage> {
    let mut plain = Vec::new();
    let mut bytes = match op {
        COMPRESSED_MESSAGE => {
            Cursor(s2::decode_block(bytes, MAX_FILE, &mut plain).ok().map(|()| &*plain)?)
        }
        _ => Cursor(bytes),
    };
    let (number, time) = (bytes.u64()?.checked_add(1)?, date(bytes.u64()? as i64)?);
    let (subject, _reply) = (bytes.prefixed(Cursor::u16)?.into(), bytes.prefixed(Cursor::u16)?);
    let (headers, payload) =
        (bytes.prefixed(Cursor::u16)?.into(), bytes.prefixed(Cursor::u32)?.into());
    let _flags_since_2_11 = bytes.uvarint()?;
    Some(LoggedMessage { number, time, subject, headers, payload })
}

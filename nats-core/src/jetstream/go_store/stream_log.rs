//! The messages in a replicated stream's Raft log.
//!
//! Since 2.12, nats-server acknowledges such a message before it has written it to a block. So
//! after a kill, the newest messages may be only in the logs.

use alloc::vec::Vec;

use super::block::date;
use super::cursor::Cursor;
use super::raft::{Entry, LogEnd};
use super::{FileStore, MAX_FILE, ReadError};
use crate::s2;
use crate::types::Date;

/// The first byte of an entry in a stream's log.
const MESSAGE: u8 = 4;
const COMPRESSED_MESSAGE: u8 = 14;
const BATCH_MESSAGE: u8 = 16;
const BATCH_COMMIT: u8 = 17;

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
    /// Calls `visit` for each message in the log. Those of an atomic batch come once it is whole.
    pub(in crate::jetstream) fn replay_stream<E: From<ReadError>>(
        &self,
        mut visit: impl FnMut(LoggedMessage) -> Result<(), E>,
    ) -> Result<LogEnd, E> {
        let mut batch = Vec::new();
        self.read_log(|entry| {
            let Entry::Change(op, bytes) = entry else { return Ok(()) };
            let mut bytes = Cursor(bytes);
            let (position, message_op) = match op {
                MESSAGE | COMPRESSED_MESSAGE => (Some(1), Some(op)),
                BATCH_MESSAGE | BATCH_COMMIT => {
                    (bytes.prefixed(Cursor::u16).and_then(|_id| bytes.uvarint()), bytes.u8())
                }
                _ => return Ok(()),
            };
            // A leader that is deposed leaves its batch unfinished.
            if position == Some(1) {
                batch.clear();
            }
            batch.extend(message_op.and_then(|op| parse_message(op, bytes.0)));
            match op {
                BATCH_MESSAGE => Ok(()),
                _ => batch.drain(..).try_for_each(&mut visit),
            }
        })
    }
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

//! A cluster member's Raft log for one group: a snapshot, and the entries after it.
//!
//! The entries are the messages of a stream. The files do not say which of them were committed.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};

use super::block::Checksum;
use super::cursor::Cursor;
use super::meta_group::META_GROUP;
use super::{FileStore, Found, ReadError, ReadResult};
use crate::types::Date;

/// The length of a peer's id, which is a hash of the server's name.
const PEER_ID_LEN: usize = 8;

#[derive(Debug)]
pub(super) enum Entry<'a> {
    /// Replaces the group's state.
    Snapshot(&'a [u8]),
    /// An operation's code and its arguments.
    Change(u8, &'a [u8]),
}

/// How far a log goes. Of a group's logs, the one that goes furthest has all committed entries.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(in crate::jetstream) struct LogEnd {
    pub(in crate::jetstream) term: u64,
    pub(in crate::jetstream) index: u64,
    /// The id of the peer that proposed the last entry, if the log still has it.
    pub(in crate::jetstream) leader: String,
    /// Whether an entry or the snapshot is missing or cannot be read. Later entries are left out.
    pub(in crate::jetstream) is_damaged: bool,
}

impl FileStore<'_> {
    /// Calls `visit` for the newest snapshot, and then for each later entry.
    pub(super) fn read_log<E: From<ReadError>>(
        &self,
        mut visit: impl FnMut(Entry<'_>) -> Result<(), E>,
    ) -> Result<LogEnd, E> {
        let mut end = LogEnd::default();
        if let Some(file) = self.newest_snapshot()? {
            let file = Checksum::named(&self.name).strip(file).unwrap_or_default();
            let mut bytes = Cursor(&file);
            match (bytes.u64(), bytes.u64(), bytes.prefixed(Cursor::u32)) {
                (Some(term), Some(index), Some(_peers)) => {
                    (end.term, end.index) = (term, index);
                    visit(Entry::Snapshot(bytes.0))?;
                }
                _ => end.is_damaged = true,
            }
        }
        // A replica of 2.9 that has caught up stores no snapshot, since its other files have that
        // state. The meta group has no other files.
        let mut may_skip = self.name != META_GROUP;
        self.read_messages(Date::UNIX_EPOCH, |found| {
            let message = match found {
                Found::Message(message) if message.seq > end.index && !end.is_damaged => message,
                // Damage shows as a gap before the next entry. At the very end it is a write that
                // was cut off, which no peer relied on.
                Found::Damage(damage) => {
                    may_skip &= damage.after < end.index;
                    return Ok(());
                }
                _ => return Ok(()),
            };
            let is_next = core::mem::take(&mut may_skip) || message.seq - 1 == end.index;
            match parse_entries(message.payload).filter(|_| is_next) {
                Some((leader, term, entries)) => {
                    (end.leader, end.term, end.index) = (leader, term, message.seq);
                    entries.into_iter().try_for_each(&mut visit)
                }
                None => {
                    end.is_damaged = true;
                    Ok(())
                }
            }
        })?;
        Ok(end)
    }

    /// The ids of the group's peers.
    pub(super) fn peers(&self) -> ReadResult<Vec<String>> {
        let file = self.read("peers.idx")?.unwrap_or_default();
        let mut bytes = Cursor(&file);
        let (_size, count) = (bytes.u32(), bytes.u32().unwrap_or(0));
        let ids = bytes.0.chunks_exact(PEER_ID_LEN).take(count as usize);
        Ok(ids.map(|id| String::from_utf8_lossy(id).into()).collect())
    }

    fn newest_snapshot(&self) -> ReadResult<Option<Vec<u8>>> {
        let position = |name: &str| -> Option<(u64, u64)> {
            let (term, index) = name.strip_prefix("snap.")?.split_once('.')?;
            Some((term.parse().ok()?, index.parse().ok()?))
        };
        let files = self.store.list(&format!("{}/snapshots", self.path))?;
        match files.iter().filter_map(|file| Some((position(&file.name)?, &file.name))).max() {
            Some((_, name)) => self.read(&format!("snapshots/{name}")),
            None => Ok(None),
        }
    }
}

/// The leader, the term and the contents of one message of the log.
fn parse_entries(bytes: &[u8]) -> Option<(String, u64, Vec<Entry<'_>>)> {
    let (mut bytes, mut entries) = (Cursor(bytes), Vec::new());
    let (leader, term) = (String::from_utf8_lossy(bytes.take(PEER_ID_LEN)?).into(), bytes.u64()?);
    let _commit_and_previous_position = bytes.take(24)?;
    for _ in 0..bytes.u16()? {
        match bytes.prefixed(Cursor::u32)? {
            [0, op, arguments @ ..] => entries.push(Entry::Change(*op, arguments)),
            [1 | 6, state @ ..] => entries.push(Entry::Snapshot(state)),
            // The others change the group's peers or its leader.
            _ => {}
        }
    }
    Some((leader, term, entries))
}

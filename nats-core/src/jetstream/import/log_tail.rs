//! Applies the changes to a replica that are in its Raft log, and not yet in its blocks.

use alloc::vec::Vec;

use super::ImportError;
use super::stream::Copier;
use super::writer::Writer;
use crate::jetstream::api::{self, Discard, Purge, Retention};
use crate::jetstream::go_store::{FileStore, LogEnd, LoggedMessage, StreamChange};
use crate::jetstream::header;
use crate::store::{Filter, Index, Storage, StoredMessage};
use crate::subject::{self, Transform};
use crate::types::Date;

struct LogTail<'a, 'b, 'c> {
    copier: &'a mut Copier<'b>,
    writer: &'a mut Writer<'c>,
    transform: Option<Transform>,
    rng: fastrand::Rng,
    /// Whether the release logs a message before it checks that the stream has room.
    logs_unchecked: bool,
    /// How many messages the replicas have refused so far. Each has a number, and no sequence.
    refused: u64,
    /// A stored message's sequence and time, until the log shows that message's number.
    landmark: Option<(u64, Date)>,
    /// Whether the log has been read up to the stream's last message, so that what follows is new.
    is_at_end: bool,
    /// The `Nats-Msg-Id` of the stream's last message, if the log has that message.
    last_id: Option<Vec<u8>>,
}

impl Copier<'_> {
    /// Takes only messages that continue the stream without a gap. The log of a replica that was
    /// catching up may start later.
    pub(super) fn copy_log_tail(
        &mut self,
        log: &FileStore<'_>,
        writer: &mut Writer<'_>,
    ) -> Result<LogEnd, ImportError> {
        let (stream, (last_seq, last_time)) = (self.stream, self.last);
        // A mirror gets what it lacks from its origin.
        if stream.config.mirror.is_some() {
            return log.replay_stream(|_| Ok(()));
        }
        let transform = stream.config.subject_transform.as_ref().filter(|it| !it.dest.is_empty());
        let first_at_last_time = self.first_at_time.filter(|&(_, time)| Some(time) == last_time);
        let mut tail = LogTail {
            transform: transform.and_then(|it| api::transform(&it.src, &it.dest).ok()),
            rng: fastrand::Rng::with_seed(last_seq),
            logs_unchecked: stream.files.has_index_from_before_2_12()?,
            refused: 0,
            landmark: first_at_last_time.or(last_time.map(|time| (last_seq, time))),
            is_at_end: last_seq == 0,
            last_id: None,
            copier: self,
            writer,
        };
        log.replay_stream(|change| tail.apply(change))
    }
}

impl LogTail<'_, '_, '_> {
    /// A removal may be in the blocks already. Repeating it changes nothing, unless it is a purge
    /// with `keep` that later messages have followed.
    fn apply(&mut self, change: StreamChange) -> Result<(), ImportError> {
        match change {
            StreamChange::Snapshot { last_seq, refused } => {
                (self.refused, self.is_at_end) = (refused, last_seq == self.copier.last.0);
            }
            StreamChange::Message(message) => self.add(message)?,
            StreamChange::Delete(seq) => {
                self.writer.store.remove(self.copier.id, seq);
            }
            StreamChange::Purge(Purge { seq, filter, keep }) if keep == 0 || self.is_at_end => {
                self.remove_before(seq, filter.as_bytes(), keep);
            }
            StreamChange::Purge(_) => {}
        }
        Ok(())
    }

    fn add(&mut self, logged: LoggedMessage) -> Result<(), ImportError> {
        let LoggedMessage { number, time, subject, headers, payload } = logged;
        if let Some((seq, _)) = self.landmark.take_if(|(_, stored)| *stored == time) {
            self.refused = self.refused.max(number.saturating_sub(seq));
        }
        let (seq, (last_seq, last_time)) = (number.saturating_sub(self.refused), self.copier.last);
        // The clock of a new leader may be behind that of the one before.
        let is_late_enough = self.is_at_end || Some(time) >= last_time;
        self.is_at_end = is_late_enough && (last_seq..=last_seq + 1).contains(&seq);
        if !self.is_at_end {
            return Ok(());
        }
        let (transform, mut transformed) = (self.transform.as_ref(), Vec::new());
        let is_transformed =
            transform.is_some_and(|it| it.apply(&subject, &mut self.rng, &mut transformed));
        let subject = if is_transformed { &transformed } else { &subject };
        let message = StoredMessage { seq, time, subject, headers: &headers, payload: &payload };
        if seq > last_seq {
            if self.was_refused(&message) {
                self.refused += 1;
                return Ok(());
            }
            self.copier.add(&message, self.writer)?;
            self.copier.last = (seq, Some(time));
        }
        self.last_id = Some(header::get(&headers, header::MSG_ID).unwrap_or_default().into());
        let rollup = header::get(&headers, header::ROLLUP);
        match rollup.filter(|_| self.copier.stream.config.allow_rollup_hdrs) {
            Some(scope) if scope.eq_ignore_ascii_case(b"sub") => {
                self.remove_before(seq, subject, 0)
            }
            Some(scope) if scope.eq_ignore_ascii_case(b"all") => self.remove_before(seq, b"", 0),
            _ => {}
        }
        Ok(())
    }

    /// Whether each replica has refused, or would refuse, a message that the leader has logged.
    fn was_refused(&self, message: &StoredMessage<'_>) -> bool {
        let get = |name| header::get(message.headers, name).filter(|it| !it.is_empty());
        let (expected_seq, expected_id) =
            (get(header::EXPECTED_LAST_SEQ), get(header::EXPECTED_LAST_ID));
        expected_seq.is_some_and(|text| header::parse(text) != Some(message.seq - 1))
            || expected_id.zip(self.last_id.as_deref()).is_some_and(|(id, last)| id != last)
            || self.logs_unchecked && self.may_lack_room(message)
    }

    /// This errs towards `true`. The releases for which it matters have every acknowledged message
    /// in their leader's blocks.
    fn may_lack_room(&self, message: &StoredMessage<'_>) -> bool {
        let (config, index) = (&self.copier.stream.config, self.index());
        let size = Storage::File.size_of(message.subject, message.headers, message.payload);
        let exceeds = |limit, value| api::limit(limit).is_some_and(|limit| value > limit);
        let is_full = exceeds(config.max_msgs, index.messages() + 1)
            || exceeds(config.max_bytes, index.bytes() + size)
            || config.discard_new_per_subject;
        config.sealed
            || config.discard == Discard::New && config.retention == Retention::Limits && is_full
    }

    /// Removes the messages before `end` that match `pattern`, except the last `keep`. An empty
    /// pattern matches all.
    fn remove_before(&mut self, end: u64, pattern: &[u8], mut keep: u64) {
        let first = match pattern.is_empty() || subject::has_wildcard(pattern) {
            true => 0,
            false => self.index().subject(pattern).map_or(end, |it| it.first),
        };
        let (filter, mut seq) = (Filter::new([pattern]), end.min(self.index().last_seq() + 1));
        while let Some(previous) = self.index().previous(seq.saturating_sub(1))
            && previous >= first
        {
            seq = previous;
            if self.index().entry(seq).is_some_and(|entry| filter.matches(entry.subject)) {
                match keep {
                    0 => drop(self.writer.store.remove(self.copier.id, seq)),
                    _ => keep -= 1,
                }
            }
        }
    }

    fn index(&self) -> &Index {
        self.writer.store.index(self.copier.id)
    }
}

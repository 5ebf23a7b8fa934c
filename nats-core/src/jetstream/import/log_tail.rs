//! Adds the messages to a replica that are in its Raft log, and not yet in its blocks.

use alloc::vec::Vec;

use super::ImportError;
use super::stream::Copier;
use super::writer::Writer;
use crate::jetstream::api::{self, Discard, Retention, StreamConfig};
use crate::jetstream::go_store::{FileStore, LogEnd, LoggedMessage};
use crate::jetstream::header;
use crate::store::{Index, Storage, StoredMessage};
use crate::types::Date;

impl Copier<'_> {
    /// Takes only messages that continue the stream without a gap. The log of a replica that was
    /// catching up may start later.
    pub(super) fn copy_log_tail(
        &mut self,
        log: &FileStore<'_>,
        writer: &mut Writer<'_>,
    ) -> Result<LogEnd, ImportError> {
        let config = &self.stream.config;
        let transform = config.subject_transform.as_ref().filter(|it| !it.dest.is_empty());
        let transform = transform.and_then(|it| api::transform(&it.src, &it.dest).ok());
        let (mut rng, mut transformed) = (fastrand::Rng::with_seed(self.last.0), Vec::new());
        // The number of messages that the replicas have refused.
        let mut refused = 0;
        log.replay_stream(|LoggedMessage { number, time, subject, headers, payload }| {
            let (last_seq, last_time) = (self.last.0, self.last.1.unwrap_or(Date::UNIX_EPOCH));
            if time == last_time {
                refused = number.saturating_sub(last_seq);
            }
            let seq = number.saturating_sub(refused);
            // A mirror gets what it lacks from its origin.
            if seq != last_seq + 1 || time < last_time || config.mirror.is_some() {
                return Ok(());
            }
            transformed.clear();
            let is_transformed =
                transform.as_ref().is_some_and(|it| it.apply(&subject, &mut rng, &mut transformed));
            let subject = if is_transformed { &transformed } else { &subject };
            let message =
                StoredMessage { seq, time, subject, headers: &headers, payload: &payload };
            if !may_be_refused(&message, config, writer.store.index(self.id)) {
                self.add(&message, writer)?;
                self.last = (seq, Some(time));
            }
            Ok(())
        })
    }
}

/// Whether nats-server 2.11 may have refused a message after logging it. That release has every
/// acknowledged message in its leader's blocks, and later ones log only what they accept.
fn may_be_refused(message: &StoredMessage<'_>, config: &StreamConfig, index: &Index) -> bool {
    let StoredMessage { seq, subject, headers, payload, .. } = *message;
    let expected = header::get(headers, header::EXPECTED_LAST_SEQ);
    let exceeds = |limit, value| api::limit(limit).is_some_and(|limit| value > limit);
    let is_full = || {
        let size = Storage::File.size_of(subject, headers, payload);
        exceeds(config.max_msgs, index.messages() + 1)
            || exceeds(config.max_bytes, index.bytes() + size)
            || config.discard_new_per_subject
    };
    config.sealed
        || expected.is_some_and(|text| header::parse(text) != Some(seq - 1))
        || header::get(headers, header::EXPECTED_LAST_ID).is_some()
        || config.discard == Discard::New && config.retention == Retention::Limits && is_full()
}

//! Copies one stream's messages into the store, with its positions in its sources.

use alloc::format;
use alloc::string::ToString;
use alloc::vec::Vec;

use super::ImportError;
use super::acked::remove_acked;
use super::writer::Writer;
use crate::config::Options;
use crate::jetstream::backup::RESTORING_META;
use crate::jetstream::go_store::{Damage, Found, GoStream, SavedGoConsumer};
use crate::jetstream::header;
use crate::jetstream::stream::{ImportedPositions, store_kind};
use crate::store::{MessageLoss, StoredMessage, StreamId};
use crate::types::{Date, Level};

/// The most sequences that a stream's `state.lost` lists. The log has them all, as ranges.
const MAX_LISTED_LOSSES: usize = 10_000;
/// The bytes that a stream's or a consumer's settings count for towards a commit.
const SETTINGS_SIZE: usize = 1024;

pub(super) struct Copier<'a> {
    pub(super) stream: &'a GoStream<'a>,
    pub(super) id: StreamId,
    /// The last sequence and its time, which may be those of a message that was removed.
    pub(super) last: (u64, Option<Date>),
    /// The first sequence that has the time of the last message, and that time. The messages of a
    /// replicated atomic batch share one time.
    pub(super) first_at_time: Option<(u64, Date)>,
    /// Set if the stream has consumers whose progress is not in this store directory.
    pub(super) lacks_consumers: bool,
    positions: ImportedPositions,
    /// The id and the first sequence of an atomic batch whose last message has not been seen.
    open_batch: Option<(Vec<u8>, u64)>,
    loss: Option<MessageLoss>,
}

impl<'a> Copier<'a> {
    pub(super) fn new(stream: &'a GoStream<'a>, writer: &mut Writer<'_>) -> Self {
        let id = writer.store.create_stream(store_kind(&stream.config), RESTORING_META, None);
        let positions = ImportedPositions::new(&stream.config);
        Self {
            stream,
            id,
            last: (0, None),
            first_at_time: None,
            lacks_consumers: false,
            positions,
            open_batch: None,
            loss: None,
        }
    }

    pub(super) fn is_damaged(&self) -> bool {
        self.loss.is_some()
    }

    pub(super) fn copy_messages(&mut self, writer: &mut Writer<'_>) -> Result<(), ImportError> {
        let GoStream { files, config, .. } = self.stream;
        let expired = config.max_age.positive().map_or(Date::UNIX_EPOCH, |age| writer.date - age);
        self.last = files.read_messages(expired, |found| {
            match found {
                Found::Message(message) => self.add(&message, writer)?,
                Found::Removed(message) => self.note(&message),
                Found::Damage(damage) => self.report(&damage, &damage.to_string(), writer),
                Found::Progress(bytes) => writer.add_progress(bytes),
            }
            Ok::<_, ImportError>(())
        })?;
        Ok(())
    }

    pub(super) fn add(
        &mut self,
        message: &StoredMessage<'_>,
        writer: &mut Writer<'_>,
    ) -> Result<(), ImportError> {
        let seq = message.seq;
        if !message.has_valid_subject() {
            let damage =
                Damage { seqs: core::iter::once(seq..seq + 1).collect(), ..Damage::default() };
            self.report(
                &damage,
                &format!("sequence {seq} has no valid subject, and is lost"),
                writer,
            );
            return Ok(());
        }
        self.note(message);
        Ok(writer.append(self.id, message)?)
    }

    /// Ends the stream's messages, and returns its consumers. `catch_up` may advance each one's
    /// progress.
    pub(super) fn finish(
        self,
        options: &Options,
        writer: &mut Writer<'_>,
        catch_up: impl FnMut(&mut SavedGoConsumer) -> Result<(), ImportError>,
    ) -> Result<Vec<SavedGoConsumer>, ImportError> {
        let Self { stream, id, lacks_consumers, positions, open_batch, loss, .. } = self;
        let (last_seq, last_time) = self.last;
        let GoStream { files, config, .. } = stream;
        let title = files.title();
        writer.store.skip_to(id, last_seq.max(config.first_seq.saturating_sub(1)), last_time);
        if let Some((batch, first)) = open_batch
            && files.has_staged_batch(&batch)?
        {
            while let Some(seq) = writer.store.index(id).next(first) {
                writer.store.remove(id, seq);
            }
            let line = format!(
                "JetStream import leaves out sequences {first} to {last_seq} of {title}: they are \
                 part of an atomic batch that nats-server had not stored whole, or acknowledged"
            );
            writer.log(Level::Warn, line);
        }
        if !config.sources.is_empty() {
            let owner = (&*files.owner, options.jetstream.domain.as_deref());
            positions.save(files.sources()?, (id, config), owner, writer.store);
        }
        writer.losses.extend(loss);

        let mut damage = Vec::new();
        let mut consumers = stream.consumers(&mut damage)?;
        consumers.iter_mut().try_for_each(catch_up)?;
        if damage.is_empty() && !lacks_consumers {
            remove_acked((id, config), &consumers, writer.store);
        }
        damage.into_iter().for_each(|what| writer.report_damage(what));
        let (messages, count) = (writer.store.index(id).messages(), consumers.len());
        writer.log(
            Level::Info,
            format!("  Imported {title} (messages: {messages}, consumers: {count})"),
        );
        writer.count_written((1 + count) * SETTINGS_SIZE)?;
        Ok(consumers)
    }

    /// Takes what a message tells about the stream, also if the message has been removed.
    fn note(&mut self, message: &StoredMessage<'_>) {
        self.positions.record(message);
        if self.first_at_time.is_none_or(|(_, time)| time != message.time) {
            self.first_at_time = Some((message.seq, message.time));
        }
        if self.stream.config.allow_atomic {
            let get = |name| header::get(message.headers, name);
            let id = get(header::BATCH_ID).filter(|_| get(header::BATCH_COMMIT).is_none());
            let earlier =
                self.open_batch.take().filter(|_| get(header::BATCH_SEQUENCE) != Some(b"1"));
            self.open_batch = id.map(|id| {
                earlier.filter(|(own, _)| own == id).unwrap_or_else(|| (id.into(), message.seq))
            });
        }
    }

    fn report(&mut self, damage: &Damage, text: &str, writer: &mut Writer<'_>) {
        writer.report_damage(format!("{}: {text}", self.stream.files.title()));
        let loss =
            self.loss.get_or_insert(MessageLoss { stream: self.id, seqs: Vec::new(), bytes: 0 });
        let room = MAX_LISTED_LOSSES - loss.seqs.len();
        loss.seqs.extend(damage.seqs.iter().cloned().flatten().take(room));
        loss.bytes += damage.bytes;
    }
}

//! Imports the streams of nats-server that are in the store's directory, before JetStream starts.
//!
//! The streams are filled as a restore fills them, so a start after an interruption deletes them.
//! One last commit gives them all their definitions, and saves a [`Record`] of what was imported.
//! On a member of a cluster they become *copies* instead, among which the meta leader chooses.

mod acked;
mod log_tail;
mod member;
mod plan;
mod saved;
mod stream;
mod writer;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use self::plan::Plan;
pub(super) use self::saved::{Record, SavedImport, is_import, is_pending};
use self::writer::Writer;
use super::backup::RESTORING_META;
use super::consumer::save_imported;
use super::go_store::{Fingerprint, GoStore, ReadError, Survey};
use super::stream::{StreamDefinition, store_kind};
use crate::config::{ImportAction, Options};
use crate::protocol::json;
use crate::store::{Disk, MessageLoss, Storage, Store, StoreError, StreamId};
use crate::types::{Date, Event, Level};

/// Why nats-server's streams are not imported.
#[derive(Debug, thiserror::Error)]
pub(super) enum ImportError {
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(
        "that needs about {} MiB of free disk space, and there are {} MiB",
        .needed.div_ceil(1 << 20),
        .free >> 20
    )]
    NoRoom { needed: u64, free: u64 },
    #[error(
        "{0} is replicated, so natsd must be a member of the cluster. Give it the `server_name` and \
         the `cluster` block that nats-server had, or set `jetstream {{ clustered: false }}` to \
         import only this member's copies"
    )]
    NotClustered(String),
    #[error("the files changed while they were read. Stop nats-server first")]
    StillRunning,
    #[error(
        "{what}, so the directory holds two stores that differ. To go on with natsd's streams, start \
         once with `--import keep-{token}`, or move {folders} out of the directory. To discard \
         natsd's streams and import those of nats-server, start once with `--import \
         replace-{token}`. To go on with nats-server, start it on the directory as it is"
    )]
    TwoStores { what: &'static str, folders: String, token: String },
}

/// The files of nats-server in a store's directory.
#[derive(Debug)]
pub(super) struct Import<'a> {
    disk: &'a dyn Disk,
    source: GoStore<'a>,
    options: &'a Options,
    survey: Survey,
    /// Set if the store does not exist yet.
    plan: Option<Plan<'a>>,
}

impl<'a> Import<'a> {
    /// Looks for files of nats-server. Call this before the store is opened, so that an import that
    /// cannot succeed writes nothing.
    pub(super) fn find(
        disk: &'a dyn Disk,
        options: &'a Options,
    ) -> Result<Option<Self>, ImportError> {
        let Some(folders) = disk.subfolders() else { return Ok(None) };
        let source = GoStore::new(folders, &options.jetstream);
        let mut import = Self { disk, source, options, survey: source.survey()?, plan: None };
        if disk.list().map_err(StoreError::from)?.is_empty() {
            if let Some(error) = import.survey.errors.pop() {
                return Err(error.into());
            }
            import.plan =
                (!import.survey.accounts.is_empty()).then(|| import.plan()).transpose()?;
        }
        let Survey { accounts, errors, .. } = &import.survey;
        Ok((!accounts.is_empty() || !errors.is_empty()).then_some(import))
    }

    /// The size of nats-server's files.
    pub(super) fn bytes(&self) -> u64 {
        self.survey.accounts.values().map(|account| account.bytes).sum()
    }

    /// Imports the streams unless `store` has them already. Returns the messages that damage has
    /// cost.
    pub(super) fn run(
        self,
        store: &mut Store,
        date: Date,
        log: &mut dyn FnMut(Event),
    ) -> Result<Vec<MessageLoss>, ImportError> {
        let mut writer = Writer::new(store, self.disk, date, log);
        let result = self.run_with(&mut writer);
        if result.is_err() {
            // The space is needed to go back to nats-server. What is left goes at the next start.
            let _ = writer.delete_unfinished();
        }
        result.map(|()| writer.losses)
    }

    fn run_with(mut self, writer: &mut Writer<'_>) -> Result<(), ImportError> {
        let earlier = Record::find(writer.store);
        let is_unfinished = |saved: &[u8]| saved == RESTORING_META;
        let is_new = writer.store.streams().all(|(_, saved)| is_unfinished(saved));
        for error in core::mem::take(&mut self.survey.errors) {
            if is_new {
                return Err(error.into());
            }
            writer.log(Level::Warn, format!("JetStream ignores a folder: {error}"));
        }
        if self.survey.accounts.is_empty() {
            return Ok(());
        }
        let mut record = Record { accounts: self.survey.accounts.clone(), damage: 0 };
        if !is_new && self.choose(earlier.as_ref().map(|(_, it)| it), writer)? == ImportAction::Keep
        {
            record.damage = earlier.as_ref().map_or(0, |(_, it)| it.damage);
            if earlier.as_ref().is_none_or(|(_, it)| *it != record) {
                record.save(earlier.map(|(id, _)| id), writer.store);
                // On a full disk the server must start all the same, and asks again the next time.
                let _ = writer.sync();
            }
            if !writer.store.streams().any(|(_, saved)| is_pending(saved)) {
                let (level, line) = record.advice();
                writer.log(level, line);
            }
            return Ok(());
        }

        writer.delete_unfinished()?;
        let replaced: Vec<_> = writer.store.streams().map(|(id, _)| id).collect();
        let plan = self.plan.take().map_or_else(|| self.plan(), Ok)?;
        let is_member = plan.meta.is_some();
        let finished = self.copy_streams(plan, writer)?;
        if self.source.survey()?.accounts != record.accounts {
            return Err(ImportError::StillRunning);
        }
        // Deleting a replica also deletes the streams that it owns.
        for id in replaced {
            if writer.store.meta(id).is_some() {
                writer.store.delete_stream(id);
            }
        }
        finished.iter().for_each(|(id, kind, saved)| writer.store.update_stream(*id, *kind, saved));
        record.damage = writer.damage;
        record.save(None, writer.store);
        writer.sync()?;
        let (level, line) = match is_member {
            true => (Level::Info, "JetStream has read this member's streams".into()),
            false => record.advice(),
        };
        writer.log(level, line);
        Ok(())
    }

    /// Decides between a store that has streams and nats-server's files. `imported` describes
    /// those files as they were at the last decision.
    fn choose(
        &self,
        imported: Option<&Record>,
        writer: &mut Writer<'_>,
    ) -> Result<ImportAction, ImportError> {
        let found = &self.survey.accounts;
        let is_same = |same: fn(&Fingerprint, &Fingerprint) -> bool| {
            let old = |name| imported.and_then(|record| record.accounts.get(name));
            found.iter().all(|(name, new)| old(name).is_some_and(|old| same(old, new)))
        };
        if is_same(|old, new| old.digest == new.digest) {
            if !is_same(|old, new| old.modified == new.modified) {
                let line = "nats-server has run on its files since the import, or they have been \
                            copied. Their contents are the same, so JetStream keeps its own streams";
                writer.log(Level::Warn, line.into());
            }
            return Ok(ImportAction::Keep);
        }
        let token = saved::token(found);
        let choice = self.options.jetstream.import.as_ref().and_then(|it| it.action_for(&token));
        choice.ok_or_else(|| ImportError::TwoStores {
            what: match imported {
                Some(_) => "nats-server has run on them since natsd imported them",
                None => "natsd has streams of its own",
            },
            folders: saved::list_folders(found),
            token,
        })
    }

    /// Fills a stream for each of nats-server's. Returns the metadata that makes each take effect.
    fn copy_streams(
        &self,
        plan: Plan<'_>,
        writer: &mut Writer<'_>,
    ) -> Result<Vec<(StreamId, Storage, Vec<u8>)>, ImportError> {
        let Plan { streams, meta, damage, bytes } = plan;
        let (count, mebibytes) = (streams.len(), bytes.div_ceil(1 << 20));
        writer.log(
            Level::Info,
            format!("JetStream imports the streams of nats-server: {count}, in {mebibytes} MiB"),
        );
        writer.expect_bytes(bytes);
        damage.into_iter().for_each(|what| writer.report_damage(what));
        let mut member =
            meta.map(|(account, meta)| member::Member::new(self.source, account, meta));
        let mut finished = Vec::new();
        for stream in streams {
            let kind = store_kind(&stream.config);
            let mut copier = stream::Copier::new(&stream, writer);
            let id = copier.id;
            copier.copy_messages(writer)?;
            let saved = match &mut member {
                Some(member) => member.finish_copy(copier, self.options, writer)?,
                None => {
                    for consumer in copier.finish(self.options, writer, |_| Ok(()))? {
                        save_imported(consumer, (id, &stream.config), writer.date, writer.store);
                    }
                    let (account, config) = (&stream.files.owner, &stream.config);
                    json::to_vec(&StreamDefinition::imported(account, stream.created, config, None))
                }
            };
            finished.push((id, kind, saved));
        }
        if let Some(member) = member {
            let id = writer.store.create_stream(Storage::File, RESTORING_META, None);
            finished.push((id, Storage::File, SavedImport::inventory(&member.inventory)));
        }
        Ok(finished)
    }
}

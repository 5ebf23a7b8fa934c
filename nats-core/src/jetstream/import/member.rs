//! Describes a cluster member's copies of streams and consumers, for the meta leader's choice.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::ImportError;
use super::saved::SavedImport;
use super::stream::Copier;
use super::writer::Writer;
use crate::config::Options;
use crate::jetstream::api::is_valid_name;
use crate::jetstream::go_store::{
    ConsumerCopy, FileStore, GoGroup, GoStore, GoStream, Inventory, MetaState, SavedGoConsumer,
    StreamCopy, consumer_title,
};

pub(super) struct Member<'a> {
    source: GoStore<'a>,
    system_account: String,
    pub(super) inventory: Inventory,
}

impl<'a> Member<'a> {
    pub(super) fn new(source: GoStore<'a>, system_account: String, meta: MetaState) -> Self {
        Self { source, system_account, inventory: Inventory { meta, copies: Vec::new() } }
    }

    /// Completes a stream from its logs, and lists it. Returns the copy's metadata.
    pub(super) fn finish_copy(
        &mut self,
        mut copier: Copier<'_>,
        options: &Options,
        writer: &mut Writer<'_>,
    ) -> Result<Vec<u8>, ImportError> {
        let (GoStream { files, created, .. }, id) = (copier.stream, copier.id);
        let assignment = self.inventory.meta.find(&files.owner, &files.name);
        let (group, applied_seq) = (assignment.map(|it| &it.group), copier.last.0);
        let log = self.log_of(group)?.map(|log| copier.copy_log_tail(&log, writer)).transpose()?;
        let (last_seq, is_damaged) = (copier.last.0, copier.is_damaged());

        let assigned = assignment.iter().flat_map(|it| &it.consumers);
        let assigned: BTreeMap<_, _> = assigned.map(|it| (&it.0.name, it)).collect();
        // A consumer with `mem_storage` has no files, and the cluster has it all the same.
        let saved = copier.stream.consumer_names()?;
        copier.lacks_consumers = assigned.keys().any(|name| saved.binary_search(name).is_err());
        let (mut consumers, mut damaged_logs) = (Vec::new(), Vec::new());
        if log.as_ref().is_some_and(|it| it.is_damaged) {
            damaged_logs.push(files.title());
        }
        copier.finish(options, writer, |SavedGoConsumer { name, created, config, state }| {
            let assigned = assigned.get(name);
            let group = assigned.map(|(_, group)| group);
            let log =
                self.log_of(group)?.map(|log| log.replay_consumer(config, state)).transpose()?;
            if log.as_ref().is_some_and(|it| it.is_damaged) {
                damaged_logs.push(consumer_title(name, &files.title()));
            }
            consumers.extend(state.clone().map(|state| ConsumerCopy {
                name: name.clone(),
                created: assigned.map_or(*created, |(consumer, _)| consumer.created),
                group: name_of(group),
                log: log.unwrap_or_default(),
                state,
            }));
            Ok(())
        })?;
        for title in damaged_logs {
            writer.report_damage(format!(
                "{title}: its Raft log cannot be read to the end, so this member may lack its last \
                 changes"
            ));
        }
        let copy = StreamCopy {
            account: files.owner.clone(),
            name: files.name.clone(),
            created: assignment.map_or(*created, |it| it.created),
            group: name_of(group),
            log: log.unwrap_or_default(),
            applied_seq,
            last_seq,
            messages: writer.store.index(id).messages(),
            is_damaged,
            consumers,
        };
        self.inventory.copies.push(copy);
        Ok(SavedImport::copy(&files.owner, &files.name))
    }

    fn log_of(&self, group: Option<&GoGroup>) -> Result<Option<FileStore<'a>>, ImportError> {
        // The name comes from a file, and must not lead out of the folder.
        let group = group.filter(|it| is_valid_name(&it.name));
        Ok(group.map(|it| self.source.group(&self.system_account, &it.name)).transpose()?)
    }
}

fn name_of(group: Option<&GoGroup>) -> String {
    group.map(|it| it.name.clone()).unwrap_or_default()
}

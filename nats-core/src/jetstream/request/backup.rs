//! Starts snapshots and restores, and runs them in each step.

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::format;
use alloc::vec::Vec;

use super::streams::check_republish;
use crate::jetstream::api::{
    ApiError, ApiResult, Body, StreamConfig, StreamInfo, is_control_subject, is_literal_subject,
    require,
};
use crate::jetstream::backup::{
    self, RESTORE_STARTED, Restore, RestoreContents, RestoreStarted, SNAPSHOT_STARTED, Snapshot,
    SnapshotError, SnapshotInfo, SnapshotRequest, Transfer, TransferEvent, TransferKind,
    log_and_send_advisory,
};
use crate::jetstream::budget;
use crate::jetstream::context::ID_LENGTH;
use crate::jetstream::held_output::Scope;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::GroupId;
use crate::jetstream::stream::{Assigned, Stream};
use crate::protocol::Message;
use crate::store::{DiskError, StreamId};
use crate::types::{AccountId, Level, Time};

impl JetStream {
    pub(super) fn start_snapshot(
        &mut self,
        account: AccountId,
        name: &str,
        body: Body<'_>,
    ) -> ApiResult<Option<SnapshotInfo>> {
        require(!body.is_empty(), ApiError::BAD_REQUEST)?;
        let key = self.find_stream(account, name)?;
        let request: SnapshotRequest = body.parse()?;
        let to = request.deliver_subject.as_bytes();
        let is_valid = is_literal_subject(&request.deliver_subject)
            && !is_control_subject(to)
            && self.cx.may_deliver(to, None);
        require(is_valid, ApiError::SNAPSHOT_SUBJECT_INVALID)?;
        self.transfers.check_limit(account).map_err(ApiError::snapshot_failed)?;

        let cx = &mut self.cx;
        let ack_prefix = format!("$JS.SNAPSHOT.ACK.{name}.{}", cx.random_name(ID_LENGTH));
        let ack_pattern = format!("{ack_prefix}.>");
        let stream = self.streams.get_mut(&key).ok_or(ApiError::STREAM_NOT_FOUND)?;
        let (snapshot, info) = Snapshot::new(request, stream, ack_prefix, cx)?;
        self.transfers.start(
            (account, name),
            &ack_pattern,
            TransferKind::Snapshot(Box::new(snapshot)),
            cx,
        );
        let event = TransferEvent { state: Some(&info.state), ..TransferEvent::default() };
        log_and_send_advisory(
            (account, name),
            (Level::Info, "Starting snapshot"),
            SNAPSHOT_STARTED,
            event,
            cx,
        );
        Ok(Some(info))
    }

    /// The config of a request to restore a stream that this server has room for.
    pub(super) fn parse_restore(
        &mut self,
        account: AccountId,
        name: &str,
        body: Body<'_>,
    ) -> ApiResult<StreamConfig> {
        require(!body.is_empty(), ApiError::BAD_REQUEST)?;
        let SnapshotInfo { mut config, state } = body.parse()?;
        if config.name.is_empty() {
            config.name = name.into();
        }
        require(config.name == name, ApiError::STREAM_NAME_MISMATCH)?;
        require(!name.contains(['/', '\\']), ApiError::STREAM_NAME_IS_PATH)?;
        self.normalize_stream(account, &mut config)?;
        check_republish(&config, &self.cx)?;
        self.check_restorable(account, &config)?;
        require(
            state.bytes <= self.available_for_restore(account, &config),
            ApiError::storage_exceeded(config.storage),
        )?;
        self.transfers.check_limit(account).map_err(ApiError::restore_failed)?;
        Ok(config)
    }

    /// `group` is the id that a cluster has reserved for the stream.
    pub(super) fn start_restore(
        &mut self,
        account: AccountId,
        name: &str,
        body: Body<'_>,
        group: Option<u64>,
    ) -> ApiResult<RestoreStarted> {
        let config = self.parse_restore(account, name, body)?;

        let cx = &mut self.cx;
        let deliver_subject = format!("$JS.SNAPSHOT.RESTORE.{name}.{}", cx.random_name(ID_LENGTH));
        let kind = TransferKind::Restore(Box::new(Restore::new(account, (config, group), cx)));
        self.transfers.start((account, name), &deliver_subject, kind, cx);
        log_and_send_advisory(
            (account, name),
            (Level::Info, "Starting restore"),
            RESTORE_STARTED,
            TransferEvent::default(),
            cx,
        );
        Ok(RestoreStarted { deliver_subject })
    }

    /// Handles a restore chunk, or the ack of a snapshot chunk.
    pub(in crate::jetstream) fn handle_transfer(
        &mut self,
        number: u32,
        message: Message<'_>,
    ) -> Option<()> {
        let mut transfer = self.transfers.take(number)?;
        transfer.due = self.cx.now;
        match &mut transfer.kind {
            TransferKind::Snapshot(snapshot) => snapshot.handle_ack(self.cx.now),
            TransferKind::Restore(restore) => restore.handle_chunk(message, self.cx.now),
        }
        self.transfers.put(number, transfer);
        self.transfers.enforce_memory_limit(&self.cx);
        Some(())
    }

    /// Runs the transfers that have been due for the longest, as far as the budget allows.
    pub(in crate::jetstream) fn run_transfers(&mut self) {
        self.cx.set_budget(budget::STEP);
        while self.cx.has_budget()
            && let Some((number, mut transfer)) = self.transfers.take_due(self.cx.now)
        {
            self.cx.output.begin(Scope::Stream(transfer.stream_id()));
            self.cx.spend(budget::RUN);
            match self.run_transfer(&mut transfer) {
                Some(due) => {
                    transfer.due = due;
                    self.transfers.put(number, transfer);
                    self.transfers.enforce_memory_limit(&self.cx);
                }
                None => {
                    transfer.unsubscribe(number, &mut self.cx);
                    self.end_reservation(&transfer);
                }
            }
        }
    }

    /// Ends the transfers of the streams that a failed commit has undone.
    pub(in crate::jetstream) fn abort_transfers(
        &mut self,
        undone: &BTreeSet<StreamId>,
        error: &DiskError,
    ) {
        let transfers = &mut self.transfers;
        let mut aborted = Vec::new();
        for &id in undone {
            aborted.extend(core::iter::from_fn(|| transfers.take_one_of(id)));
        }
        for (number, transfer) in aborted {
            self.end_reservation(&transfer);
            let cx = &mut self.cx;
            cx.output.begin(Scope::Nothing);
            transfer.unsubscribe(number, cx);
            let transfer_result = match &transfer.kind {
                TransferKind::Snapshot(snapshot) => {
                    snapshot.end(Some(SnapshotError::Store(error.clone().into())), cx)
                }
                TransferKind::Restore(restore) => {
                    restore.end(Err(ApiError::restore_failed(error)), cx)
                }
            };
            transfer.report_end(&transfer_result, cx);
        }
    }

    /// Lets the cluster learn how the restore of a stream that it has reserved has ended.
    fn end_reservation(&mut self, transfer: &Transfer) {
        if let (TransferKind::Restore(restore), Some(cluster)) = (&transfer.kind, &mut self.cluster)
            && let Some(group) = restore.contents.group.map(GroupId)
        {
            cluster.restores.remove(&group);
            cluster.wake(group);
        }
    }

    /// Returns when to run the transfer again, or `None` once it has ended.
    fn run_transfer(&mut self, transfer: &mut Transfer) -> Option<Time> {
        if self.cx.store.must_wait(transfer.stream_id()) {
            return Some(self.cx.now + backup::STORE_WAIT);
        }
        self.cx.caller = transfer.caller.clone();
        let transfer_result = match &mut transfer.kind {
            TransferKind::Snapshot(snapshot) => {
                let stream = self.streams.get(&snapshot.stream).ok_or(SnapshotError::StreamDeleted);
                match stream.and_then(|stream| snapshot.run(stream.id(), &mut self.cx)) {
                    Ok(Some(due)) => return Some(due),
                    result => snapshot.end(result.err(), &mut self.cx),
                }
            }
            TransferKind::Restore(restore) => {
                let max_bytes =
                    self.available_for_restore(transfer.account, &restore.contents.config);
                let result = match restore.run(max_bytes, &mut self.cx) {
                    Ok(Some(due)) => return Some(due),
                    Ok(None) => self.open_restored(transfer.account, &mut restore.contents),
                    Err(error) => Err(error),
                };
                if result.is_err() && self.cx.store.meta(restore.contents.id).is_some() {
                    self.cx.store.delete_stream(restore.contents.id);
                }
                restore.end(result, &mut self.cx)
            }
        };
        transfer.report_end(&transfer_result, &mut self.cx);
        None
    }

    fn open_restored(
        &mut self,
        account: AccountId,
        contents: &mut RestoreContents,
    ) -> ApiResult<StreamInfo> {
        self.check_restorable(account, &contents.config)?;
        let key = self.new_key();
        let cx = &mut self.cx;
        let mut stream =
            Stream::create(key, Some(contents.id), account, contents.config.clone(), cx);
        stream.restore_sources(&contents.state.natsd_sources, cx);
        stream.attach(cx);
        if let Err(error) = stream.finish_restore(core::mem::take(&mut contents.consumers), cx) {
            self.orphans.extend(stream.delete(cx));
            return Err(error);
        }
        if let (Some(group), Some(cluster)) = (contents.group, &mut self.cluster) {
            stream.set_assigned(Assigned { group, version: 0 }, cx);
            cluster.link_stream(GroupId(group), contents.id);
        }
        cx.await_sync(contents.id);
        let mut info = stream.info(cx);
        info.config.metadata.add_server_metadata();
        self.keys.insert(contents.id, key);
        self.streams.insert(key, stream);
        Ok(info)
    }

    fn check_restorable(&mut self, account: AccountId, config: &StreamConfig) -> ApiResult {
        require(
            self.cx.accounts.enabled.contains_key(&account),
            ApiError::NOT_ENABLED_FOR_ACCOUNT,
        )?;
        require(self.find_stream(account, &config.name).is_err(), ApiError::RESTORE_NAME_IN_USE)?;
        // The meta leader checks against the whole cluster.
        if self.cx.settings.is_clustered() { Ok(()) } else { self.check_fits(account, config) }
    }

    /// The bytes available to one more restore, after the existing streams and the restores in
    /// `transfers`.
    fn available_for_restore(&self, id: AccountId, config: &StreamConfig) -> u64 {
        let (accounts, storage, replicas) =
            (&self.cx.accounts, config.storage, config.num_replicas);
        let Some(account) = accounts.enabled.get(&id) else { return 0 };
        let (own, all) = self.transfers.restored_bytes(id, storage);
        let free = account.free_bytes(storage, replicas).map_or(0, |it| it.unwrap_or(u64::MAX));
        let (left, all) = (free.saturating_sub(own), all + accounts.total[storage].used);
        left.min(self.cx.max_bytes(storage).saturating_sub(all))
    }
}

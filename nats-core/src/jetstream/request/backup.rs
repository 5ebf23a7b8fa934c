//! Starts snapshots and restores, and runs them in each step.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;

use super::streams::check_republish;
use crate::jetstream::JetStream;
use crate::jetstream::api::{
    ApiError, ApiResult, Body, Storage, StreamConfig, StreamInfo, is_literal_subject, is_order,
    require,
};
use crate::jetstream::backup::{
    self, Abort, Contents, Description, RESTORE_STARTED, Restore, RestoreStarted, SNAPSHOT_STARTED,
    Snapshot, TakeSnapshot, Transfer, TransferEvent, UNFINISHED, Work, announce,
};
use crate::jetstream::context::{Context, ID_LENGTH};
use crate::jetstream::stream::Stream;
use crate::protocol::Message;
use crate::store::{StoreError, StreamId};
use crate::types::{AccountId, Level, Time};

impl JetStream {
    pub(super) fn start_snapshot(
        &mut self,
        account: AccountId,
        name: &str,
        body: Body<'_>,
    ) -> ApiResult<Option<Description>> {
        require(!body.is_empty(), ApiError::BAD_REQUEST)?;
        let key = self.find_stream(account, name)?;
        let request: TakeSnapshot = body.parse()?;
        let to = request.deliver_subject.as_bytes();
        let is_valid = is_literal_subject(&request.deliver_subject)
            && !is_order(to)
            && self.cx.may_deliver(to, None);
        require(is_valid, ApiError::SNAPSHOT_SUBJECT_INVALID)?;
        self.transfers.check_room(account).map_err(ApiError::snapshot_failed)?;

        let cx = &mut self.cx;
        let ack_prefix = format!("$JS.SNAPSHOT.ACK.{name}.{}", cx.random_name(ID_LENGTH));
        let answers = format!("{ack_prefix}.>");
        let (snapshot, description) =
            Snapshot::new(request, (key, &self.streams[&key]), ack_prefix, cx);
        self.transfers.start((account, name), &answers, Work::Snapshot(Box::new(snapshot)), cx);
        let event = TransferEvent { state: Some(&description.state), ..TransferEvent::default() };
        announce((account, name), (Level::Info, "Starting snapshot"), SNAPSHOT_STARTED, event, cx);
        Ok(Some(description))
    }

    pub(super) fn start_restore(
        &mut self,
        account: AccountId,
        name: &str,
        body: Body<'_>,
    ) -> ApiResult<RestoreStarted> {
        require(!body.is_empty(), ApiError::BAD_REQUEST)?;
        let Description { mut config, state } = body.parse()?;
        if config.name.is_empty() {
            config.name = name.into();
        }
        require(config.name == name, ApiError::STREAM_NAME_MISMATCH)?;
        require(!name.contains(['/', '\\']), ApiError::STREAM_NAME_IS_PATH)?;
        self.normalize_stream(account, &mut config)?;
        check_republish(&config, &self.cx)?;
        self.check_restorable(account, &config)?;
        require(
            state.bytes <= self.room_for_restore(account, config.storage),
            backup::exceeded(config.storage),
        )?;
        self.transfers.check_room(account).map_err(ApiError::restore_failed)?;

        let cx = &mut self.cx;
        let deliver_subject = format!("$JS.SNAPSHOT.RESTORE.{name}.{}", cx.random_name(ID_LENGTH));
        let work = Work::Restore(Box::new(Restore::new(account, config, cx)));
        self.transfers.start((account, name), &deliver_subject, work, cx);
        announce(
            (account, name),
            (Level::Info, "Starting restore"),
            RESTORE_STARTED,
            TransferEvent::default(),
            cx,
        );
        Ok(RestoreStarted { deliver_subject })
    }

    /// Takes a chunk of a restore, or the answer to one of a snapshot.
    pub(in crate::jetstream) fn handle_transfer(
        &mut self,
        number: u32,
        message: Message<'_>,
    ) -> Option<()> {
        let transfer = self.transfers.by_number.get_mut(&number)?;
        transfer.due = self.cx.now;
        match &mut transfer.work {
            Work::Snapshot(snapshot) => snapshot.handle_answer(self.cx.now),
            Work::Restore(restore) => {
                restore.handle_chunk(message, self.cx.now);
                self.transfers.shed_excess(&self.cx);
            }
        }
        Some(())
    }

    pub(in crate::jetstream) fn run_transfers(&mut self) {
        let due =
            self.transfers.by_number.iter().filter(|(_, transfer)| transfer.due <= self.cx.now);
        for number in due.map(|(&number, _)| number).collect::<Vec<_>>() {
            let Some(mut transfer) = self.transfers.by_number.remove(&number) else { continue };
            match self.run_transfer(&mut transfer) {
                Some(due) => {
                    transfer.due = due;
                    self.transfers.by_number.insert(number, transfer);
                    self.transfers.shed_excess(&self.cx);
                }
                None => transfer.unsubscribe(number, &mut self.cx),
            }
        }
    }

    /// Ends every transfer, as chunks and messages have been lost with a failed commit.
    pub(in crate::jetstream) fn abort_transfers(&mut self, error: &StoreError) {
        for (number, transfer) in core::mem::take(&mut self.transfers.by_number) {
            let cx = &mut self.cx;
            transfer.unsubscribe(number, cx);
            let ended = match &transfer.work {
                Work::Snapshot(snapshot) => snapshot.end(Some(Abort::Store(error.clone())), cx),
                Work::Restore(restore) => restore.end(Err(ApiError::restore_failed(error)), cx),
            };
            transfer.announce_end(&ended, cx);
        }
    }

    /// Deletes what is left of restores that did not end. None may be under way.
    pub(in crate::jetstream) fn drop_unfinished(&mut self) {
        let unfinished = self.cx.store.streams().filter(|&(_, saved)| saved == UNFINISHED);
        let ids: Vec<StreamId> = unfinished.map(|(id, _)| id).collect();
        ids.into_iter().for_each(|id| self.cx.store.delete_stream(id));
    }

    /// Returns when it is to run again, or `None` once it has ended.
    fn run_transfer(&mut self, transfer: &mut Transfer) -> Option<Time> {
        self.cx.caller = transfer.caller;
        let ended = match &mut transfer.work {
            Work::Snapshot(snapshot) => {
                let stream = self.streams.get(&snapshot.stream).ok_or(Abort::StreamGone);
                match stream.and_then(|stream| snapshot.run(stream.id(), &mut self.cx)) {
                    Ok(Some(due)) => return Some(due),
                    outcome => snapshot.end(outcome.err(), &mut self.cx),
                }
            }
            Work::Restore(restore) => {
                let room = self.room_for_restore(transfer.account, restore.contents.config.storage);
                let outcome = match restore.run(room, &mut self.cx) {
                    Ok(Some(due)) => return Some(due),
                    Ok(None) => self.open_restored(transfer.account, &mut restore.contents),
                    Err(error) => Err(error),
                };
                if outcome.is_err()
                    && self.cx.store.streams().any(|(id, _)| id == restore.contents.id)
                {
                    self.cx.store.delete_stream(restore.contents.id);
                }
                restore.end(outcome, &mut self.cx)
            }
        };
        transfer.announce_end(&ended, &mut self.cx);
        None
    }

    fn open_restored(
        &mut self,
        account: AccountId,
        contents: &mut Contents,
    ) -> ApiResult<StreamInfo> {
        self.check_restorable(account, &contents.config)?;
        let key = self.new_key();
        let cx = &mut self.cx;
        let mut stream =
            Stream::create(key, Some(contents.id), account, contents.config.clone(), cx);
        stream.restore_sources(&contents.state.natsd_sources, cx);
        stream.attach(cx);
        if let Err(error) = stream.finish_restore(core::mem::take(&mut contents.consumers), cx) {
            stream.delete(cx);
            return Err(error);
        }
        cx.post.awaits_sync = true;
        let mut info = stream.info(cx);
        info.config.metadata.describe_server();
        self.streams.insert(key, stream);
        Ok(info)
    }

    fn check_restorable(&self, account: AccountId, config: &StreamConfig) -> ApiResult {
        require(
            self.cx.accounts.enabled.contains_key(&account),
            ApiError::NOT_ENABLED_FOR_ACCOUNT,
        )?;
        require(self.find_stream(account, &config.name).is_err(), ApiError::RESTORE_NAME_IN_USE)?;
        self.check_fits(account, config)
    }

    /// How much one more restore may hold, beside the streams and the restores in `transfers`.
    fn room_for_restore(&self, id: AccountId, storage: Storage) -> u64 {
        let Context { accounts, store, .. } = &self.cx;
        let Some(account) = accounts.enabled.get(&id) else { return 0 };
        let (mut own, mut all) = (account.share[storage].used, accounts.total[storage].used);
        for (owner, contents) in
            self.transfers.restores().filter(|(_, it)| it.config.storage == storage)
        {
            let bytes = store.index(contents.id).bytes();
            (own, all) = (own + if owner == id { bytes } else { 0 }, all + bytes);
        }
        let left = account.max_bytes(storage).unwrap_or(u64::MAX).saturating_sub(own);
        left.min(self.cx.max_bytes(storage).saturating_sub(all))
    }
}

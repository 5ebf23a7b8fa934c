//! Starts and stops streams as their accounts gain and lose JetStream, and after a failed commit.

use alloc::boxed::Box;
use alloc::collections::BTreeSet;
use alloc::format;
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::account::Account;
use super::api::{ApiError, ApiResult, Retry, require};
use super::backup::RESTORING_META;
use super::budget;
use super::cluster::is_meta_stream;
use super::held_output::Scope;
use super::id_journal::IdJournals;
use super::import::is_import;
use super::keys::{StreamKey, TurnKey};
use super::machine::JetStream;
use super::request;
use super::stream::{Stream, StreamDefinition};
use crate::router::Services;
use crate::store::StreamId;
use crate::types::{AccountId, Level};

/// Clients retry a pull request that ends with this status.
const LEADERSHIP_CHANGE: &str = "409 Leadership Change";

/// How long a stream's consumers pause after a failed commit.
const STORE_RETRY: Duration = Duration::from_secs(1);

impl JetStream {
    /// Reopens a stream that the store has reverted to its last commit. `reloaded` is from the
    /// store's event.
    pub(super) fn reopen_stream(&mut self, id: StreamId, reloaded: &[StreamId]) {
        let running = self.keys.get(&id).copied();
        if let Some(key) = running.filter(|key| self.streams[key].has_suspended_input()) {
            self.refuse_first_input(TurnKey::Stream(key));
        }
        let earlier = running.and_then(|key| self.stop_stream(key));
        if !self.cx.store.is_replicated(id) {
            self.cx.id_journals.reopen(id, reloaded, &mut self.cx.store);
        }
        if let Some(cluster) = &mut self.cluster
            && self.cx.store.meta(id).is_some_and(is_import)
        {
            cluster.reload_import(&self.cx);
        }
        if self.register_stream(id, earlier.is_some()) {
            return;
        }
        let Some(definition) = self.read_definition(id) else { return };
        match self.cx.accounts.by_name.get(&definition.account) {
            Some(&account) => self.start_stream(id, account, definition, earlier),
            None => drop(self.disabled_streams.entry(definition.account).or_default().insert(id)),
        }
        if let Some(stream) = self.keys.get(&id).and_then(|key| self.streams.get_mut(key)) {
            stream
                .consumers_mut()
                .for_each(|consumer| consumer.delay_until(self.cx.now + STORE_RETRY));
        }
    }

    pub(super) fn handle_account(&mut self, id: AccountId) {
        self.cx.spend(budget::REQUEST);
        let (name, limits) = self.cx.router.read(|router| {
            (router.account(id).map(|account| account.name.clone()), router.jetstream_limits(id))
        });
        if let Some(name) = &name {
            self.cx.accounts.requested.remove(name);
            self.reconcile_account(name);
        }
        match (name.zip(limits), self.cx.accounts.enabled.get_mut(&id)) {
            (Some((_, limits)), Some(account)) => {
                account.limits = limits;
                // The account has regained JetStream while its streams were being stopped.
                account.unstarted.append(&mut account.stopped);
                return self.cx.run_queue.schedule(TurnKey::Account(id));
            }
            (Some((name, limits)), None) => {
                let unstarted = self.disabled_streams.remove(&name).unwrap_or_default();
                let is_unconfirmed =
                    self.cx.router.read(|it| it.is_starting(id, Services::JETSTREAM));
                let account =
                    Account { name, limits, unstarted, is_unconfirmed, ..Account::default() };
                self.cx.accounts.enable(id, account);
                self.cx.run_queue.schedule(TurnKey::Account(id));
            }
            (None, Some(account)) => {
                account.stopped.append(&mut account.unstarted);
                if let Err(retry) = self.stop_streams(id) {
                    return self.cx.retry = Some(retry);
                }
                if let Some(Account { name, mut stopped, .. }) = self.cx.accounts.disable(id) {
                    self.disabled_streams.entry(name).or_default().append(&mut stopped);
                }
            }
            (None, None) => {}
        }
        self.cx.output.begin(Scope::Nothing);
        request::subscribe_to_api(id, &mut self.cx);
    }

    /// Stops the streams of an account that is losing JetStream, until the budget is spent.
    fn stop_streams(&mut self, account: AccountId) -> Result<(), Retry> {
        self.save_woken();
        while let Some(&key) = self.cx.accounts[account].streams.values().next() {
            self.cx.check_budget()?;
            let stream = self.streams.get_mut(&key).expect("an account's streams are running");
            self.cx.output.begin(Scope::Stream(stream.id()));
            stream.finish_removals(&mut self.cx)?;
            self.save_woken();
            let stream = self.stop_stream(key).expect("an account's streams are running");
            self.cx.accounts[account].stopped.insert(stream.id());
            stream.dispose(&mut self.cx);
        }
        Ok(())
    }

    /// Deletes the streams of an account, which need not exist any more, until the budget is spent.
    /// Returns their number once all are deleted.
    pub(super) fn delete_streams_of(&mut self, name: &str) -> ApiResult<usize> {
        let is_retry = self.cx.accounts.purged_streams > 0;
        while self.delete_next_stream_of(name) {
            self.cx.check_budget()?;
        }
        self.disabled_streams.remove(name);
        self.cx.output.begin(Scope::Server);
        let count = mem::take(&mut self.cx.accounts.purged_streams);
        // A reload may bring back a stream that an earlier turn has deleted.
        require(!is_retry || !self.cx.store.is_reloading(), ApiError::NOT_SAVED).map(|()| count)
    }

    /// Returns false if the account has no stream left.
    fn delete_next_stream_of(&mut self, name: &str) -> bool {
        let account = self.cx.accounts.named_mut(name);
        let running = account.as_ref().and_then(|it| it.streams.values().next().copied());
        let not_running = account.into_iter().flat_map(|it| [&mut it.unstarted, &mut it.stopped]);
        let stored =
            not_running.chain(self.disabled_streams.get_mut(name)).find_map(BTreeSet::pop_first);
        match (stored, running) {
            (Some(id), _) if self.cx.store.meta(id).is_none() || self.keys.contains_key(&id) => {
                return true;
            }
            (Some(id), _) => {
                self.cx.store.delete_stream(id);
                self.cx.id_journals.delete(id, &mut self.cx.store);
                self.cx.await_sync(id);
                self.cx.spend(budget::REQUEST / 4);
            }
            (None, Some(key)) => self.delete_stream_with(key),
            (None, None) => return false,
        }
        self.cx.accounts.purged_streams += 1;
        true
    }

    /// Deletes a running stream. Its output so far, and what follows, waits for the commit.
    pub(super) fn delete_stream_with(&mut self, key: StreamKey) {
        if let Some(stream) = self.remove_stream(key) {
            self.orphans.extend(stream.delete(&mut self.cx));
        }
    }

    /// Detaches some of the consumers that a deleted stream had too many of to do so at once.
    pub(super) fn detach_orphans(&mut self) {
        self.cx.set_budget(budget::TURN);
        while let Some(consumers) = self.orphans.front_mut().filter(|_| self.cx.has_budget()) {
            match consumers.next() {
                Some(consumer) => {
                    self.cx.output.begin(Scope::Stream(consumer.stream_id()));
                    consumer.end(&mut self.cx);
                }
                None => drop(self.orphans.pop_front()),
            }
        }
    }

    pub(super) fn load_disabled_streams(&mut self) {
        self.cx.id_journals = IdJournals::open(&mut self.cx.store);
        for id in self.cx.store.streams().map(|(id, _)| id).collect::<Vec<_>>() {
            if !self.register_stream(id, false)
                && let Some(definition) = self.read_definition(id)
            {
                self.cx.request_account(&definition.account);
                self.disabled_streams.entry(definition.account).or_default().insert(id);
            }
        }
    }

    /// Lets the first logins to a fetched account in, now that its streams have started.
    pub(super) fn confirm_account(&mut self, id: AccountId) {
        let account = self.cx.accounts.enabled.get_mut(&id);
        if account.is_some_and(|account| mem::take(&mut account.is_unconfirmed)) {
            self.cx.output.begin(Scope::Server);
            self.cx.output.queue().confirm_account(id, Services::JETSTREAM);
        }
    }

    /// Starts the streams of an account that has gained JetStream, until the budget is spent.
    #[inline]
    pub(super) fn start_streams(&mut self, account: AccountId) -> Result<(), Retry> {
        while self.unstarted(account).is_some_and(|ids| !ids.is_empty()) {
            self.cx.check_budget()?;
            if let Some(id) = self.unstarted(account).and_then(BTreeSet::pop_first)
                && !self.keys.contains_key(&id)
                && self.cluster.as_ref().is_none_or(|cluster| cluster.group_id(id).is_none())
                && let Some(definition) = self.read_definition(id)
            {
                self.start_stream(id, account, definition, None);
            }
        }
        Ok(())
    }

    pub(super) fn new_key(&mut self) -> StreamKey {
        loop {
            self.last_key = self.last_key.next();
            if !self.streams.contains_key(&self.last_key) {
                return self.last_key;
            }
        }
    }

    pub(super) fn insert_stream(&mut self, mut stream: Box<Stream>) {
        stream.attach(&mut self.cx);
        self.keys.insert(stream.id(), stream.key());
        self.streams.insert(stream.key(), stream);
    }

    fn unstarted(&mut self, account: AccountId) -> Option<&mut BTreeSet<StreamId>> {
        Some(&mut self.cx.accounts.enabled.get_mut(&account)?.unstarted)
    }

    /// The definition of a stored stream, if the stream exists and is one of an account. Deletes
    /// the partial stream of an interrupted restore.
    fn read_definition(&mut self, id: StreamId) -> Option<StreamDefinition> {
        let saved = self.cx.store.meta(id)?;
        match serde_json::from_slice(saved) {
            Ok(definition) => return Some(definition),
            Err(_) if saved == RESTORING_META => {
                self.cx.store.delete_stream(id);
                self.cx.id_journals.delete(id, &mut self.cx.store);
            }
            Err(_)
                if IdJournals::is_journal(saved) || is_meta_stream(saved) || is_import(saved) => {}
            Err(error) => {
                self.cx.output.log(Level::Error, format!("A stream could not be read: {error}"))
            }
        }
        None
    }

    /// Opens a stored stream. `earlier` is the same stream from before a failed commit.
    pub(super) fn start_stream(
        &mut self,
        id: StreamId,
        account: AccountId,
        definition: StreamDefinition,
        earlier: Option<Box<Stream>>,
    ) {
        if self.find_stream(account, &definition.config.name).is_ok() {
            let name = &definition.config.name;
            let line =
                format!("Stream {name:?} is not started, because another has taken its name");
            self.disabled_streams.entry(definition.account).or_default().insert(id);
            return self.cx.output.log(Level::Error, line);
        }
        // The stream keeps its key, because messages in flight are tagged with that key.
        let key = earlier.as_ref().map(|stream| stream.key()).unwrap_or_else(|| self.new_key());
        self.cx.output.begin(Scope::Stream(id));
        let mut stream = Stream::open(key, id, account, definition, earlier, &mut self.cx);
        for loss in self.early_losses.remove(&id).into_iter().flatten() {
            stream.record_loss(loss);
        }
        self.insert_stream(stream);
    }

    pub(super) fn stop_stream(&mut self, key: StreamKey) -> Option<Box<Stream>> {
        let mut stream = self.remove_stream(key)?;
        stream.detach(LEADERSHIP_CHANGE, &mut self.cx);
        Some(stream)
    }

    /// Takes a stream out of the running ones, and starts output in its scope.
    fn remove_stream(&mut self, key: StreamKey) -> Option<Box<Stream>> {
        let mut stream = self.streams.remove(&key)?;
        stream.set_stalled(false, &mut self.cx);
        self.keys.remove(&stream.id());
        self.cx.output.begin(Scope::Stream(stream.id()));
        // One more turn answers the inputs that are waiting for the stream.
        self.inboxes.retry_set_aside(TurnKey::Stream(key));
        self.cx.run_queue.schedule(TurnKey::Stream(key));
        Some(stream)
    }
}

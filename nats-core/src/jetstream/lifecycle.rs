//! Starts and stops streams as their accounts gain and lose JetStream, and after a failed commit.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::mem;

use super::account::Account;
use super::id_journal::IdJournals;
use super::keys::StreamKey;
use super::machine::JetStream;
use super::request;
use super::stream::{Stream, StreamDefinition};
use crate::store::StreamId;
use crate::types::{AccountId, Level};

/// Clients retry a pull request that ends with this status.
const LEADERSHIP_CHANGE: &str = "409 Leadership Change";

impl JetStream {
    /// Reopens the file streams after the store has reverted to its last commit.
    pub(super) fn reopen_streams(&mut self) {
        let mut earlier = BTreeMap::new();
        for (key, mut stream) in mem::take(&mut self.streams) {
            stream.detach(LEADERSHIP_CHANGE, &mut self.cx);
            earlier.insert(stream.id(), (key, stream));
        }
        self.load_disabled_streams();
        for id in self.subscribed_accounts.clone() {
            request::subscribe_to_api(id, &mut self.cx);
            self.start_streams(id, &mut earlier);
        }
    }

    pub(super) fn handle_account(&mut self, id: AccountId) {
        let (config, limits) = self
            .cx
            .router
            .read(|router| (router.account(id).cloned(), router.jetstream_limits(id)));
        match (config.as_ref().zip(limits), self.cx.accounts.enabled.get_mut(&id)) {
            (Some((_, limits)), Some(account)) => return account.limits = limits,
            (Some((config, limits)), None) => {
                let name = config.name.clone();
                self.cx.accounts.enabled.insert(id, Account { name, limits, ..Account::default() });
                self.start_streams(id, &mut BTreeMap::new());
            }
            (None, Some(account)) => {
                let name = account.name.clone();
                self.run_ready();
                for (_, mut stream) in
                    self.streams.extract_if(.., |_, stream| stream.account() == id)
                {
                    stream.detach(LEADERSHIP_CHANGE, &mut self.cx);
                    self.disabled_streams.entry(name.clone()).or_default().push(stream.id());
                }
                self.cx.accounts.enabled.remove(&id);
            }
            (None, None) => {}
        }
        match config {
            Some(_) => self.subscribed_accounts.insert(id),
            None => self.subscribed_accounts.remove(&id),
        };
        request::subscribe_to_api(id, &mut self.cx);
    }

    /// Deletes all streams of an account, which need not exist any more. Returns their number.
    pub(super) fn delete_streams_of(&mut self, name: &str) -> usize {
        let disabled_streams = self.disabled_streams.remove(name).unwrap_or_default();
        for &id in &disabled_streams {
            self.cx.id_journals.delete(id, &mut self.cx.store);
            self.cx.store.delete_stream(id);
        }
        let is_in_account =
            |_: &_, stream: &mut Stream| self.cx.accounts[stream.account()].name == name;
        let running: Vec<_> = self.streams.extract_if(.., is_in_account).collect();
        let count = disabled_streams.len() + running.len();
        running.into_iter().for_each(|(_, stream)| stream.delete(&mut self.cx));
        count
    }

    pub(super) fn load_disabled_streams(&mut self) {
        self.delete_unfinished_restores();
        self.cx.id_journals = IdJournals::open(&mut self.cx.store);
        self.disabled_streams.clear();
        for (id, saved) in self.cx.store.streams() {
            match serde_json::from_slice::<StreamDefinition>(saved) {
                Ok(definition) => {
                    self.disabled_streams.entry(definition.account).or_default().push(id)
                }
                Err(_) if IdJournals::is_journal(saved) => {}
                Err(error) => {
                    self.cx.output.log(Level::Error, format!("A stream could not be read: {error}"))
                }
            }
        }
    }

    /// Starts an account's disabled streams. `earlier` holds the streams that ran before a failed
    /// commit.
    fn start_streams(
        &mut self,
        account: AccountId,
        earlier: &mut BTreeMap<StreamId, (StreamKey, Stream)>,
    ) {
        let name = self.cx.accounts.enabled.get(&account).map(|account| &account.name);
        for id in name.and_then(|name| self.disabled_streams.remove(name)).unwrap_or_default() {
            let earlier = earlier.remove(&id);
            // The stream keeps its key, because messages in flight are tagged with that key.
            let key = earlier.as_ref().map(|(key, _)| *key).unwrap_or_else(|| self.new_key());
            let cx = &mut self.cx;
            let stream = match earlier {
                Some((_, stream)) if !stream.is_on_disk() => stream,
                earlier => {
                    let definition = serde_json::from_slice(cx.store.meta(id))
                        .expect("`load_disabled_streams` has parsed this definition");
                    Stream::open(
                        key,
                        id,
                        account,
                        definition,
                        earlier.map(|(_, stream)| stream),
                        cx,
                    )
                }
            };
            self.insert_stream(key, stream);
        }
    }

    pub(super) fn new_key(&mut self) -> StreamKey {
        loop {
            self.last_key = self.last_key.next();
            if !self.streams.contains_key(&self.last_key) {
                return self.last_key;
            }
        }
    }

    pub(super) fn insert_stream(&mut self, key: StreamKey, mut stream: Stream) {
        stream.attach(&mut self.cx);
        self.streams.insert(key, stream);
    }
}

//! Which streams run: those in the store whose accounts may use JetStream.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::vec::Vec;
use core::mem;

use super::account::Account;
use super::address::StreamKey;
use super::id_journal::IdJournals;
use super::stream::{Definition, Stream};
use super::{JetStream, request};
use crate::store::StreamId;
use crate::types::{AccountId, Level};

/// Clients know this status as a sign to ask again.
const MOVED: &str = "409 Leadership Change";

impl JetStream {
    /// Takes the file streams from the store again, after that has gone back to its last commit.
    pub(super) fn reopen_streams(&mut self) {
        let mut earlier = BTreeMap::new();
        for (key, mut stream) in mem::take(&mut self.streams) {
            stream.detach(MOVED, &mut self.cx);
            earlier.insert(stream.id(), (key, stream));
        }
        self.list_dormant();
        for id in self.known.clone() {
            request::listen(id, &mut self.cx);
            self.wake_streams(id, &mut earlier);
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
                self.wake_streams(id, &mut BTreeMap::new());
            }
            (None, Some(account)) => {
                let name = account.name.clone();
                self.run_ready();
                for (_, mut stream) in
                    self.streams.extract_if(.., |_, stream| stream.account() == id)
                {
                    stream.detach(MOVED, &mut self.cx);
                    self.dormant.entry(name.clone()).or_default().push(stream.id());
                }
                self.cx.accounts.enabled.remove(&id);
            }
            (None, None) => {}
        }
        match config {
            Some(_) => self.known.insert(id),
            None => self.known.remove(&id),
        };
        request::listen(id, &mut self.cx);
    }

    /// Deletes every stream of an account, even of one that is gone, and says how many there were.
    pub(super) fn delete_streams_of(&mut self, name: &str) -> usize {
        let dormant = self.dormant.remove(name).unwrap_or_default();
        for &id in &dormant {
            self.cx.id_journals.delete(id, &mut self.cx.store);
            self.cx.store.delete_stream(id);
        }
        let is_its = |_: &_, stream: &mut Stream| self.cx.accounts[stream.account()].name == name;
        let running: Vec<_> = self.streams.extract_if(.., is_its).collect();
        let count = dormant.len() + running.len();
        running.into_iter().for_each(|(_, stream)| stream.delete(&mut self.cx));
        count
    }

    pub(super) fn list_dormant(&mut self) {
        self.drop_unfinished();
        self.cx.id_journals = IdJournals::open(&mut self.cx.store);
        self.dormant.clear();
        for (id, saved) in self.cx.store.streams() {
            match serde_json::from_slice::<Definition>(saved) {
                Ok(definition) => self.dormant.entry(definition.account).or_default().push(id),
                Err(_) if IdJournals::is_journal(saved) => {}
                Err(error) => {
                    self.cx.post.log(Level::Error, format!("A stream could not be read: {error}"))
                }
            }
        }
    }

    /// Starts the dormant streams of an account. Some may be known from `earlier`.
    fn wake_streams(
        &mut self,
        account: AccountId,
        earlier: &mut BTreeMap<StreamId, (StreamKey, Stream)>,
    ) {
        let name = self.cx.accounts.enabled.get(&account).map(|account| &account.name);
        for id in name.and_then(|name| self.dormant.remove(name)).unwrap_or_default() {
            let earlier = earlier.remove(&id);
            // It keeps its key, for the messages that are on their way to it.
            let key = earlier.as_ref().map(|(key, _)| *key).unwrap_or_else(|| self.new_key());
            let cx = &mut self.cx;
            let stream = match earlier {
                Some((_, stream)) if !stream.is_on_disk() => stream,
                earlier => {
                    let definition = serde_json::from_slice(cx.store.meta(id))
                        .expect("it was read when it was listed");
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

//! A stream: an ordered log of messages, with the rules for what enters and leaves it.

mod audience;
mod backup;
mod batch;
mod consumers;
mod counter;
mod dedupe;
mod direct;
mod draft;
mod expiry;
mod limits;
mod publish;
mod removal;
mod schedule;
mod sourcing;
mod vetting;

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use serde::{Deserialize, Serialize};

use self::audience::Audience;
use self::batch::Batches;
use self::dedupe::Dedupe;
use self::expiry::Expiry;
use self::publish::Replies;
use self::schedule::Timetable;
pub(super) use self::sourcing::Place;
use self::sourcing::Sourcing;
use super::account::Share;
use super::address::{Address, ConsumerKey, StreamKey, Tag};
use super::agenda::Alarm;
use super::api::{
    self, Action, Compression, LostMessages, Retention, Storage, StreamConfig, StreamInfo,
    StreamState, Timestamp,
};
use super::consumer::Consumer;
use super::context::Context;
use crate::protocol::json;
use crate::store::{self, StreamId};
use crate::subject::Transform;
use crate::types::{AccountId, Date, WallClock};

/// What is saved of a stream, beside its messages and consumers.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Definition {
    pub(super) account: String,
    created: Timestamp,
    pub(super) config: StreamConfig,
    /// Whether the ids of all its recent messages are in its journal.
    #[serde(default)]
    has_saved_ids: bool,
}

#[derive(Debug)]
pub(super) struct Stream {
    key: StreamKey,
    id: StreamId,
    account: AccountId,
    definition: Definition,
    /// Renames messages on their way in.
    transform: Option<Transform>,
    /// Names the copies that are published of stored messages.
    republish: Option<Transform>,
    replies: Replies,
    dedupe: Dedupe,
    expiry: Expiry,
    batches: Batches,
    timetable: Timetable,
    sourcing: Sourcing,
    consumers: BTreeMap<ConsumerKey, Consumer>,
    consumer_keys: BTreeMap<String, ConsumerKey>,
    last_consumer_key: ConsumerKey,
    audience: Audience,
    /// The time of the last message. Each has a later one, so that a time names one message.
    last_time: Date,
    /// Whether all of it was purged since the start. Even one that is unused then begins at 1.
    was_purged: bool,
    /// What damage has taken since the start.
    lost: Option<LostMessages>,
    /// What its account has been told that it holds.
    share: Share,
    alarm: Alarm,
}

pub(super) fn store_kind(config: &StreamConfig) -> store::Storage {
    match (config.storage, config.compression) {
        (Storage::Memory, _) => store::Storage::Memory,
        (Storage::File, Compression::None) => store::Storage::File,
        (Storage::File, Compression::S2) => store::Storage::Compressed,
    }
}

impl Stream {
    /// Makes a new stream from normalized settings, and any messages that a restore has stored.
    pub(super) fn create(
        key: StreamKey,
        restored: Option<StreamId>,
        account: AccountId,
        config: StreamConfig,
        cx: &mut Context,
    ) -> Self {
        let definition = Definition {
            account: cx.accounts[account].name.clone(),
            created: cx.date().into(),
            has_saved_ids: restored.is_none() && config.storage == Storage::File,
            config,
        };
        let (kind, saved) = (store_kind(&definition.config), json::to_vec(&definition));
        let id = restored.unwrap_or_else(|| cx.store.create_stream(kind, &saved));
        match (restored, definition.config.first_seq) {
            (Some(_), _) => cx.store.update_stream(id, kind, &saved),
            (None, 0) => {}
            (None, first) => cx.store.skip_to(id, first - 1, None),
        }
        let stream = Self::open(key, id, account, definition, None, cx);
        stream.advise(Action::Create, cx);
        stream
    }

    /// Takes up a stream that is in the store, with its consumers. It is yet to be attached.
    ///
    /// `earlier` is the same stream from before a failed commit.
    pub(super) fn open(
        key: StreamKey,
        id: StreamId,
        account: AccountId,
        definition: Definition,
        earlier: Option<Self>,
        cx: &mut Context,
    ) -> Self {
        let mut stream = Self {
            key,
            id,
            account,
            transform: None,
            republish: None,
            replies: Replies::new(&definition.config.name, cx.settings.domain.as_deref()),
            dedupe: Dedupe::new(cx.rng.u64(..)),
            expiry: Expiry::default(),
            batches: Batches::default(),
            timetable: Timetable::default(),
            sourcing: Sourcing::default(),
            consumers: BTreeMap::new(),
            consumer_keys: BTreeMap::new(),
            last_consumer_key: ConsumerKey::default(),
            audience: Audience::new(cx.rng.u64(..)),
            last_time: cx.store.index(id).state().last_time.unwrap_or(Date::UNIX_EPOCH),
            was_purged: false,
            lost: None,
            share: Share::default(),
            alarm: Alarm::new(Address(key, None)),
            definition,
        };
        if let Some(earlier) = &earlier {
            stream.expiry.inherit_spans(&earlier.expiry, cx.store.index(id).last_seq());
        }
        stream.compile_transforms();
        stream.open_ids(cx);
        stream.recover_ttls(cx);
        stream.recover_schedules(cx);
        stream.open_feeds(cx);
        stream.restore_consumers(earlier, cx);
        stream
    }

    pub(super) fn id(&self) -> StreamId {
        self.id
    }

    pub(super) fn account(&self) -> AccountId {
        self.account
    }

    pub(super) fn config(&self) -> &StreamConfig {
        &self.definition.config
    }

    pub(super) fn is_on_disk(&self) -> bool {
        self.config().storage == Storage::File
    }

    /// Enters it in its account, and starts to listen to its clients.
    pub(super) fn attach(&mut self, cx: &mut Context) {
        cx.accounts[self.account].streams.insert(self.config().name.clone(), self.key);
        self.settle_share(cx);
        self.subscribe(cx);
        self.consumers.values_mut().for_each(|consumer| consumer.attach(cx));
        self.alarm.wake(&mut cx.agenda);
    }

    /// Undoes [`attach`](Self::attach), without a look at the store. Pulls end with `status`.
    pub(super) fn detach(&mut self, status: &str, cx: &mut Context) {
        cx.accounts[self.account].streams.remove(&self.config().name);
        self.set_share(Share::default(), cx);
        self.unsubscribe(cx);
        self.drop_batches(cx);
        self.hang_up(cx);
        self.consumers.values_mut().for_each(|consumer| consumer.detach(status, cx));
        self.alarm.rest_until(None, &mut cx.agenda);
    }

    pub(super) fn delete(mut self, cx: &mut Context) {
        mem::take(&mut self.consumers).into_values().for_each(|consumer| consumer.delete(cx));
        self.delete_feeds(cx);
        self.detach("", cx);
        cx.id_journals.delete(self.id, &mut cx.store);
        cx.store.delete_stream(self.id);
        self.advise(Action::Delete, cx);
    }

    /// Takes new settings, which are normalized and may follow the old.
    pub(super) fn update(&mut self, config: StreamConfig, cx: &mut Context) {
        let listens_elsewhere = self.subscriptions() != subscriptions(self.key, &config);
        if listens_elsewhere {
            self.unsubscribe(cx);
        }
        let old = mem::replace(&mut self.definition.config, config);
        if listens_elsewhere {
            self.subscribe(cx);
        }
        self.save_definition(cx);
        if old.duplicate_window < self.config().duplicate_window {
            self.collect_ids(cx);
        }
        self.compile_transforms();
        self.arrange_feeds(cx);
        if !old.allow_msg_schedules {
            self.recover_schedules(cx);
        }
        self.trim(cx);
        if old.max_msgs_per_subject != self.config().max_msgs_per_subject {
            self.trim_all_subjects(cx);
        }
        if old.retention == Retention::Limits && self.config().retention == Retention::Interest {
            self.remove_unwanted(0, cx);
        }
        self.run(cx);
        self.advise(Action::Modify, cx);
    }

    /// Works out anew what depends on the date, after the system's clock was set.
    pub(super) fn handle_clock_change(&mut self, earlier: WallClock, cx: &mut Context) {
        self.expiry.end_clock(earlier, cx.store.index(self.id).last_seq(), cx.now);
        self.redate_ids(earlier, cx);
        if self.is_far_ahead_of(cx.date()) {
            self.recover_schedules(cx);
        }
        self.consumers.values_mut().for_each(|consumer| consumer.handle_clock_change(cx));
        self.alarm.wake(&mut cx.agenda);
    }

    /// Does all that is due.
    pub(super) fn run(&mut self, cx: &mut Context) {
        let due = [
            self.expire(cx),
            self.run_schedules(cx),
            self.expire_batches(cx),
            self.tend_feeds(cx),
            self.maintain_ids(cx),
        ];
        self.settle_share(cx);
        self.alarm.rest_until(super::agenda::earliest(due), &mut cx.agenda);
    }

    pub(super) fn info(&self, cx: &Context) -> StreamInfo {
        let state = cx.store.index(self.id).state();
        let begins_at_one = self.was_purged || self.config().first_seq == 1;
        let (mirror, sources) = self.describe_feeds(cx.now);
        StreamInfo {
            config: self.config().clone(),
            created: self.definition.created,
            state: StreamState {
                messages: state.messages,
                bytes: state.bytes,
                first_seq: state.first_seq.max(begins_at_one.into()),
                first_ts: state.first_time.into(),
                last_seq: state.last_seq,
                last_ts: state.last_time.into(),
                num_subjects: state.subjects,
                num_deleted: state.deleted,
                lost: self.lost.clone(),
                consumer_count: self.consumer_count(),
                ..StreamState::default()
            },
            domain: cx.settings.domain.clone(),
            cluster: None,
            mirror,
            sources,
            ts: cx.date().into(),
        }
    }

    fn save_definition(&self, cx: &mut Context) {
        cx.store.update_stream(self.id, store_kind(self.config()), &json::to_vec(&self.definition));
    }

    fn subscriptions(&self) -> Vec<(String, Tag)> {
        subscriptions(self.key, self.config())
    }

    fn subscribe(&self, cx: &mut Context) {
        for (pattern, tag) in self.subscriptions() {
            cx.post.subscribe(self.account, &pattern, tag);
        }
    }

    fn unsubscribe(&self, cx: &mut Context) {
        self.subscriptions().into_iter().for_each(|(_, tag)| cx.post.unsubscribe(tag));
    }

    fn compile_transforms(&mut self) {
        let StreamConfig { subject_transform, republish, .. } = &self.definition.config;
        let compile = |source: &str, destination: &str| {
            api::transform(source, destination).ok().filter(|_| !destination.is_empty())
        };
        self.transform = subject_transform.as_ref().and_then(|it| compile(&it.src, &it.dest));
        self.republish = republish.as_ref().and_then(|it| compile(&it.src, &it.dest));
    }

    /// Tells its account how much it holds now.
    #[inline]
    fn settle_share(&mut self, cx: &mut Context) {
        let reserved = api::limit(self.config().max_bytes).unwrap_or(0);
        self.set_share(Share { used: cx.store.index(self.id).bytes(), reserved }, cx);
    }

    fn set_share(&mut self, share: Share, cx: &mut Context) {
        let old = mem::replace(&mut self.share, share);
        cx.accounts.exchange(self.account, self.config().storage, old, share);
    }

    fn advise(&self, action: Action, cx: &mut Context) {
        cx.advise(self.account, action.on_stream(), (&self.config().name, ""), action);
    }
}

fn direct_subjects(stream: &str) -> [String; 2] {
    ["", ".>"].map(|rest| format!("$JS.API.DIRECT.GET.{stream}{rest}"))
}

fn subscriptions(key: StreamKey, config: &StreamConfig) -> Vec<(String, Tag)> {
    let subjects = config.subjects.iter().cloned().zip((0..).map(|n| Tag::Publish(key, n)));
    let direct =
        direct_subjects(&config.name).into_iter().zip((0..).map(|n| Tag::DirectGet(key, n)));
    subjects.chain(direct.filter(|_| config.allow_direct)).collect()
}

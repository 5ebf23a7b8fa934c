//! A stream: an ordered log of messages, with its limits, retention and consumers.

mod backup;
mod batch;
mod consumer_checks;
mod consumer_directory;
mod consumer_index;
mod consumers;
mod counter;
mod dedupe;
mod definition;
mod direct;
mod direct_batch;
mod expiry;
mod header_checks;
mod header_scan;
mod id_recovery;
mod limits;
mod message_set;
mod msg_trace;
mod publish;
mod purge;
mod removal;
mod retention;
mod schedule;
mod sourcing;
mod staging;
mod tasks;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque, btree_map};
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;

use self::batch::Batches;
use self::consumer_directory::ConsumerDirectory;
use self::consumer_index::ConsumerIndex;
use self::dedupe::Dedupe;
pub(super) use self::definition::{
    Assigned, StreamDefinition, store_kind, stored_consumers, stored_info,
};
use self::expiry::Expiry;
use self::publish::PubAckParts;
use self::schedule::ScheduleQueue;
use self::sourcing::Sourcing;
pub(super) use self::sourcing::{ImportedPositions, SharedGets, SourcePosition};
use self::tasks::{Stall, Task};
use super::account::{StorageUsage, TierIndex};
use super::api::{self, Action, LostMessages, Retention, Retry, Storage, StreamConfig, StreamInfo};
use super::budget;
use super::consumer::Consumer;
use super::context::Context;
use super::held_output::Scope;
use super::keys::{AssetKey, ConsumerKey, StreamKey, SubscriptionTag};
use super::run_queue::Timer;
use crate::protocol::json;
use crate::store::{Filter, StreamId};
use crate::subject::Transform;
use crate::types::{AccountId, Date, WallClock};

/// A stream whose tables have more entries than this is dropped by a job.
const MAX_DROPPED_ENTRIES: usize = 1024;

/// The consumers of a deleted stream that have yet to be [ended](Consumer::end).
pub(super) type Orphans = btree_map::IntoValues<ConsumerKey, Consumer>;

#[derive(Debug)]
pub(super) struct Stream {
    key: StreamKey,
    id: StreamId,
    account: AccountId,
    definition: StreamDefinition,
    /// The subject transform for incoming messages.
    transform: Option<Transform>,
    /// The subject transform for republished messages.
    republish: Option<Transform>,
    pub_ack: PubAckParts,
    dedupe: Dedupe,
    /// Whether new message ids are added to the journal.
    saves_ids: bool,
    expiry: Expiry,
    batches: Batches,
    schedules: ScheduleQueue,
    sourcing: Sourcing,
    shared_gets: SharedGets,
    consumers: BTreeMap<ConsumerKey, Consumer>,
    directory: ConsumerDirectory,
    last_consumer_key: ConsumerKey,
    consumer_index: ConsumerIndex,
    /// The timestamp of the last message. Timestamps strictly increase, so that each identifies one
    /// message.
    last_time: Date,
    /// Whether the stream has been fully purged since it was opened. If so, it reports a first
    /// sequence of at least 1, even if it never had a message.
    was_purged: bool,
    /// The messages lost to corruption since the stream was opened.
    lost: Option<LostMessages>,
    /// The usage that is currently counted for this stream in its account's total.
    usage: (TierIndex, StorageUsage),
    tasks: VecDeque<Task>,
    stall: Stall,
    timer: Timer,
}

impl Stream {
    /// Creates a stream from a normalized config. `restored` is the store's stream that a restore
    /// has filled.
    pub(super) fn create(
        key: StreamKey,
        restored: Option<StreamId>,
        account: AccountId,
        config: StreamConfig,
        cx: &mut Context,
    ) -> Box<Self> {
        let definition = StreamDefinition {
            account: cx.accounts[account].name.clone(),
            created: cx.date().into(),
            has_saved_ids: restored.is_none() && config.storage == Storage::File,
            unneeded_from: None,
            assigned: None,
            config,
        };
        let (kind, saved) = (store_kind(&definition.config), json::to_vec(&definition));
        let id = restored.unwrap_or_else(|| cx.store.create_stream(kind, &saved, None));
        cx.output.scope = Scope::Stream(id);
        match (restored, definition.config.first_seq) {
            (Some(_), _) => cx.store.update_stream(id, kind, &saved),
            (None, 0) => {}
            (None, first) => cx.store.skip_to(id, first - 1, None),
        }
        let stream = Self::open(key, id, account, definition, None, cx);
        stream.send_advisory(Action::Create, cx);
        stream
    }

    /// Opens a stored stream and its consumers. The caller must attach it.
    ///
    /// `earlier` is the same stream from before a failed commit.
    pub(super) fn open(
        key: StreamKey,
        id: StreamId,
        account: AccountId,
        definition: StreamDefinition,
        earlier: Option<Box<Self>>,
        cx: &mut Context,
    ) -> Box<Self> {
        #[cfg(test)]
        crate::store::operation_count::add(512);
        cx.spend(budget::REQUEST);
        let mut stream = Box::new(Self {
            key,
            id,
            account,
            transform: None,
            republish: None,
            pub_ack: PubAckParts::new(&definition.config.name, cx.settings.domain.as_deref()),
            dedupe: Dedupe::new(cx.rng.u64(..)),
            saves_ids: definition.config.storage == Storage::File
                || definition.has_saved_ids
                || cx.store.is_replicated(id),
            expiry: Expiry::default(),
            batches: Batches::default(),
            schedules: ScheduleQueue::default(),
            sourcing: Sourcing::default(),
            shared_gets: earlier.as_ref().map(|it| it.shared_gets).unwrap_or_default(),
            consumers: BTreeMap::new(),
            directory: ConsumerDirectory::default(),
            last_consumer_key: ConsumerKey::default(),
            consumer_index: ConsumerIndex::new(cx.rng.u64(..)),
            last_time: cx.store.index(id).state().last_time.unwrap_or(Date::UNIX_EPOCH),
            was_purged: false,
            lost: None,
            usage: Default::default(),
            tasks: VecDeque::new(),
            stall: Stall::default(),
            timer: Timer::new(AssetKey(key, None)),
            definition,
        });
        if let Some(earlier) = &earlier {
            stream.expiry.inherit_spans(&earlier.expiry, cx.store.index(id).last_seq());
        }
        stream.compile_transforms();
        stream.open_ids(cx);
        stream.recover_ttls(cx);
        stream.recover_schedules(cx);
        stream.open_readers(cx);
        stream.restore_consumers(earlier, cx);
        for (filter, before) in cx.store.unfinished_purges(id) {
            stream.resume_purge(filter, before, cx);
        }
        // A crash may have interrupted the removals for a new limit, or for a deleted consumer.
        if cx.store.index(id).messages() > 0 {
            stream.add_task(Task::TrimSubjects(0), cx);
            stream.add_task(Task::Trim, cx);
        }
        if let Some(from) = stream.definition.unneeded_from {
            stream.add_task(Task::RemoveUnneeded(Filter::ALL, from), cx);
        }
        stream
    }

    pub(super) fn key(&self) -> StreamKey {
        self.key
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

    /// Registers the stream in its account, and subscribes to its own and its consumers' subjects.
    pub(super) fn attach(&mut self, cx: &mut Context) {
        cx.accounts[self.account].add_stream(self.key, self.config());
        self.update_usage(cx);
        self.subscribe(cx);
        self.consumers.values_mut().for_each(|consumer| consumer.attach(cx));
        self.timer.wake(&mut cx.run_queue);
    }

    /// Undoes [`attach`](Self::attach), without reading the store. Pull requests end with `status`.
    pub(super) fn detach(&mut self, status: &str, cx: &mut Context) {
        #[cfg(test)]
        crate::store::operation_count::add(512);
        cx.accounts[self.account].remove_stream(self.key, self.config());
        self.set_usage(StorageUsage::default(), cx);
        self.unsubscribe(cx);
        self.drop_batches(cx);
        self.disconnect_readers(cx);
        self.consumers.values_mut().for_each(|consumer| consumer.detach(status, cx));
        cx.spend(budget::REQUEST);
        self.timer.cancel(&mut cx.run_queue);
    }

    /// Deletes the stream, and ends as many of its consumers as the budget allows. Returns the
    /// others, if there are any.
    pub(super) fn delete(mut self: Box<Self>, cx: &mut Context) -> Option<Orphans> {
        let mut consumers = mem::take(&mut self.consumers).into_values();
        while cx.has_budget()
            && let Some(consumer) = consumers.next()
        {
            consumer.end(cx);
        }
        self.delete_readers(cx);
        self.detach("", cx);
        cx.store.delete_stream(self.id);
        cx.id_journals.delete(self.id, &mut cx.store);
        cx.await_sync(self.id);
        self.send_advisory(Action::Delete, cx);
        self.dispose(cx);
        (consumers.len() > 0).then_some(consumers)
    }

    /// Drops a detached stream. A large one is dropped by a job.
    pub(super) fn dispose(self: Box<Self>, cx: &mut Context) {
        let entries = self.dedupe.len() + self.expiry.len() + self.schedules.len();
        if entries + self.directory.len() > MAX_DROPPED_ENTRIES {
            cx.store.discard(self);
        }
    }

    /// Applies a new config, which must be normalized and a valid update.
    pub(super) fn update(&mut self, config: StreamConfig, cx: &mut Context) {
        let subjects_changed = self.subscriptions() != subscriptions(self.key, &config);
        if subjects_changed {
            cx.accounts[self.account].remove_stream(self.key, self.config());
            self.unsubscribe(cx);
        }
        let old = mem::replace(&mut self.definition.config, config);
        if subjects_changed {
            cx.accounts[self.account].add_stream(self.key, self.config());
            self.subscribe(cx);
        }
        let lacks_ids = old.duplicate_window < self.config().duplicate_window;
        // If a crash interrupts the collection of the ids, it starts again.
        self.definition.has_saved_ids &= !lacks_ids;
        self.save_definition(cx);
        if lacks_ids {
            self.collect_ids(cx);
        }
        self.compile_transforms();
        self.update_readers(cx);
        if !old.allow_msg_schedules {
            self.recover_schedules(cx);
        }
        self.trim(cx);
        if old.max_msgs_per_subject != self.config().max_msgs_per_subject {
            self.start_task(Task::TrimSubjects(0), cx);
        }
        if old.retention == Retention::Limits && self.config().retention == Retention::Interest {
            self.remove_unneeded(Filter::ALL, 0, cx);
        }
        self.timer.wake(&mut cx.run_queue);
        self.update_usage(cx);
        self.send_advisory(Action::Modify, cx);
    }

    /// Recomputes the state that depends on the date, after the wall clock was set.
    pub(super) fn handle_clock_change(&mut self, earlier: WallClock, cx: &mut Context) {
        cx.spend(budget::RUN + budget::NOTIFICATION * self.consumers.len() as u64);
        self.expiry.end_clock(earlier, cx.store.index(self.id).last_seq(), cx.now);
        self.redate_ids(earlier, cx);
        if self.is_far_ahead_of(cx.date()) {
            self.recover_schedules(cx);
        }
        self.consumers.values_mut().for_each(|consumer| consumer.handle_clock_change(cx));
        self.timer.wake(&mut cx.run_queue);
    }

    /// Runs the due work of expiry, schedules, batches, sourcing and duplicate detection, as far as
    /// the budget allows.
    pub(super) fn run(&mut self, cx: &mut Context) {
        #[cfg(test)]
        crate::store::operation_count::add(4);
        cx.output.begin(Scope::Stream(self.id));
        cx.spend(budget::RUN);
        let parts = [
            self.expire(cx),
            self.run_schedules(cx),
            Ok(self.expire_batches(cx)),
            self.maintain_readers(cx),
            self.maintain_ids(cx),
        ];
        self.update_usage(cx);
        let due = super::run_queue::earliest(parts.map(|part| part.ok().flatten()));
        self.timer.sleep_until(due, &mut cx.run_queue);
        if parts.contains(&Err(Retry::NextTurn)) {
            self.timer.wake(&mut cx.run_queue);
        }
    }

    /// Writes the state of the stream, or of one of its consumers, to the store.
    pub(super) fn save(&mut self, consumer: Option<ConsumerKey>, cx: &mut Context) {
        match consumer {
            Some(key) => self.consumers.get_mut(&key).into_iter().for_each(|it| it.save(cx)),
            None => {
                self.timer.mark_saved();
                self.save_ids(cx);
                self.save_positions(cx);
            }
        }
    }

    pub(super) fn info(&self, cx: &Context) -> StreamInfo {
        let mut info = stored_info(Some(self.id), (self.config(), self.definition.created), cx);
        (info.mirror, info.sources) = self.source_infos(cx.now);
        info.state.first_seq = info.state.first_seq.max(self.was_purged.into());
        info.state.lost.clone_from(&self.lost);
        info.state.consumer_count = self.directory.listed().len();
        info
    }

    fn subscriptions(&self) -> Vec<(String, SubscriptionTag)> {
        subscriptions(self.key, self.config())
    }

    fn subscribe(&self, cx: &mut Context) {
        self.subscriptions().into_iter().for_each(|it| self.subscribe_to(it, cx));
    }

    /// Replaces the subscriptions to the stream's own direct gets.
    fn subscribe_to_gets(&self, cx: &mut Context) {
        let all = self.subscriptions().into_iter();
        let gets = all.filter(|(_, tag)| matches!(tag, SubscriptionTag::DirectGet(..)));
        gets.for_each(|it| self.subscribe_to(it, cx));
    }

    fn subscribe_to(&self, (pattern, tag): (String, SubscriptionTag), cx: &mut Context) {
        cx.spend(budget::SEARCH_STEP);
        match tag {
            SubscriptionTag::DirectGet(..) if self.shared_gets.own => {
                cx.output.subscribe_shared(self.account, &pattern, tag)
            }
            _ => cx.output.subscribe(self.account, &pattern, tag),
        }
    }

    fn unsubscribe(&self, cx: &mut Context) {
        for (_, tag) in self.subscriptions() {
            cx.spend(budget::SEARCH_STEP);
            cx.output.unsubscribe(tag);
        }
    }

    fn compile_transforms(&mut self) {
        let StreamConfig { subject_transform, republish, .. } = &self.definition.config;
        let compile = |source: &str, destination: &str| {
            api::transform(source, destination).ok().filter(|_| !destination.is_empty())
        };
        self.transform = subject_transform.as_ref().and_then(|it| compile(&it.src, &it.dest));
        self.republish = republish.as_ref().and_then(|it| compile(&it.src, &it.dest));
    }

    /// Updates the stream's usage in its account's total.
    #[inline]
    fn update_usage(&mut self, cx: &mut Context) {
        let index = cx.store.index(self.id);
        let usage = StorageUsage {
            used: index.bytes(),
            reserved: api::limit(self.config().max_bytes).unwrap_or(0),
            messages: index.messages(),
            consumers: self.directory.listed().len(),
            direct_consumers: self.directory.direct().len(),
        };
        self.set_usage(usage, cx);
    }

    fn set_usage(&mut self, usage: StorageUsage, cx: &mut Context) {
        let usage = (TierIndex::of(self.config().num_replicas), usage);
        let old = mem::replace(&mut self.usage, usage);
        cx.accounts.replace_usage(self.account, self.config().storage, old, usage);
    }

    fn send_advisory(&self, action: Action, cx: &mut Context) {
        cx.send_advisory(self.account, action.on_stream(), (&self.config().name, ""), action);
    }
}

fn direct_subjects(stream: &str) -> [String; 2] {
    ["", ".>"].map(|rest| format!("$JS.API.DIRECT.GET.{stream}{rest}"))
}

fn subscriptions(key: StreamKey, config: &StreamConfig) -> Vec<(String, SubscriptionTag)> {
    let subjects =
        config.subjects.iter().cloned().zip((0..).map(|n| SubscriptionTag::Publish(key, n)));
    let direct = direct_subjects(&config.name)
        .into_iter()
        .zip((0..).map(|n| SubscriptionTag::DirectGet(key, n)));
    subjects.chain(direct.filter(|_| config.allow_direct)).collect()
}

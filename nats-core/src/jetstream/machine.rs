//! The JetStream state machine: its steps, its jobs and its output.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::cmp::Reverse;
use core::mem;
use core::time::Duration;

use super::account::Accounts;
use super::backup::Transfers;
use super::budget;
use super::cluster::{Cluster, StoreRole};
use super::context::{BatchTotals, Caller, Capacity, Context, RouterView, TimeZones};
use super::held_output::Scope;
use super::id_journal::IdJournals;
use super::inbox::{FlowChange, Inboxes};
use super::keys::{AssetKey, KeyMap, StreamKey, TurnKey};
use super::limit_log::LimitLog;
use super::open::OpenStore;
use super::output::StepOutput;
use super::run_queue::{RunQueue, earliest};
use super::stream::{Orphans, Stream};
use crate::internal::SendQueue;
use crate::output::MAX_PAUSE;
use crate::store::{
    self, CommitId, DiskError, MessageLoss, StoreJob, StoreOutcome, StreamId, StreamMap,
};
use crate::types::{AccountId, ConnectionId, Date, Event, Level, Time};

/// How long changes may stay unsynced if no reply has confirmed them, such as acks without a reply
/// subject.
const LAZY_SYNC_INTERVAL: Duration = Duration::from_secs(1);

/// While streams have work left, the least time from one commit to a next that no output waits for,
/// such as one of deliveries and plain acks. Each commit wakes a thread, which costs more than a
/// step that only delivers.
const LAZY_WRITE_INTERVAL: Duration = Duration::from_millis(2);

/// All streams and consumers of a server. No call blocks, and each does a bounded amount of work.
///
/// When there is input, or [`poll_timeout`](Self::poll_timeout) has passed, run a step:
///
/// 1. [`begin`](Self::begin).
/// 2. [`handle_inbound`](Self::handle_inbound) for each input, or until
///    [`should_end`](Self::should_end).
/// 3. [`end`](Self::end).
///
/// Between steps, pass the outcome of each job to [`handle_outcome`](Self::handle_outcome). After a
/// step or an outcome, drain [`poll_job`](Self::poll_job), [`poll_output`](Self::poll_output),
/// [`poll_flow_change`](Self::poll_flow_change) and [`poll_event`](Self::poll_event).
#[derive(Debug)]
pub struct JetStream {
    pub(super) cx: Context,
    pub(super) streams: KeyMap<StreamKey, Box<Stream>>,
    /// The key of each running stream.
    pub(super) keys: StreamMap<StreamKey>,
    pub(super) inboxes: Inboxes,
    pub(super) transfers: Transfers,
    /// `None` on a standalone server.
    pub(super) cluster: Option<Box<Cluster>>,
    /// The connection that sent the last inbound message.
    pub(super) sender: Option<ConnectionId>,
    /// The last sender that was looked up in the router, and whether it can be paused.
    pub(super) pausable: Option<(ConnectionId, bool)>,
    pub(super) last_key: StreamKey,
    /// Stored streams that are not running because their account does not have JetStream enabled,
    /// by account name.
    pub(super) disabled_streams: BTreeMap<String, BTreeSet<StreamId>>,
    /// The losses of streams that are not running, for their state to list once they are.
    pub(super) early_losses: StreamMap<Vec<MessageLoss>>,
    /// The consumers of deleted streams that have yet to be detached.
    pub(super) orphans: VecDeque<Orphans>,
    /// The accounts whose requests are waiting for undone streams to be reloaded.
    pub(super) awaiting_reload: BTreeSet<AccountId>,
    /// The total work at which this step stops handling inputs on arrival.
    pub(super) direct_end: u64,
    /// The store's events that change streams, and so wait for a step.
    deferred_events: VecDeque<store::Event>,
    /// The id after that of the last commit that has ended.
    next_commit: CommitId,
    write_due: Option<Time>,
    sync_due: Option<Time>,
    is_closing: bool,
}

impl JetStream {
    /// Creates the state machine. An account's streams start on its
    /// [`Inbound::Account`](crate::internal::Inbound::Account) event.
    pub fn new(
        OpenStore { store, rng, losses, .. }: OpenStore,
        router: Box<dyn RouterView>,
        capacity: Capacity,
        now: Time,
    ) -> Self {
        let (settings, server_name, clock) = router.read(|router| {
            (router.options().jetstream.clone(), router.name().to_string(), router.clock())
        });
        let is_member = router.read(|it| StoreRole::of(it.options(), &store)) == StoreRole::Member;
        let mut cx = Context {
            now,
            clock,
            last_timestamp: Date::UNIX_EPOCH,
            caller: Caller::Unrestricted,
            store,
            id_journals: IdJournals::default(),
            work: 0,
            turn_end: 0,
            retry: None,
            traced_outcome: None,
            output: StepOutput::default(),
            limit_log: LimitLog::default(),
            run_queue: RunQueue::default(),
            accounts: Accounts::default(),
            router,
            settings,
            capacity,
            server_name,
            rng,
            time_zones: TimeZones(Box::new(|_| None)),
            batches: BatchTotals::default(),
            last_source_number: 0,
            subject_buffer: Vec::new(),
            header_buffer: Vec::new(),
        };
        cx.output.is_member = is_member;
        let mut jetstream = Self {
            cluster: is_member.then(|| Cluster::new(&mut cx)),
            cx,
            streams: KeyMap::default(),
            keys: StreamMap::default(),
            inboxes: Inboxes::default(),
            transfers: Transfers::default(),
            sender: None,
            pausable: None,
            last_key: StreamKey::default(),
            disabled_streams: BTreeMap::new(),
            early_losses: StreamMap::default(),
            orphans: VecDeque::new(),
            awaiting_reload: BTreeSet::new(),
            direct_end: 0,
            deferred_events: losses.into_iter().map(store::Event::Loss).collect(),
            next_commit: CommitId::default(),
            write_due: None,
            sync_due: None,
            is_closing: false,
        };
        jetstream.load_disabled_streams();
        jetstream.cx.settings.clustered =
            Some(jetstream.cluster.as_ref().is_some_and(|cluster| !cluster.is_adopting()));
        jetstream
    }

    /// Sets the time zone lookup for message schedules. By default only UTC is known.
    pub fn set_time_zones(
        &mut self,
        find: impl Fn(&str) -> Option<jiff::tz::TimeZone> + Send + Sync + 'static,
    ) {
        self.cx.time_zones = TimeZones(Box::new(find));
    }

    /// Starts a step, and runs the streams whose timers are due.
    pub fn begin(&mut self, now: Time) {
        let Context { router, settings, .. } = &mut self.cx;
        let clock = router.read(|router| {
            let clustered =
                mem::replace(&mut settings.clustered, router.options().jetstream.clustered);
            if *settings != router.options().jetstream {
                settings.clone_from(&router.options().jetstream);
            }
            settings.clustered = clustered;
            router.clock()
        });
        self.cx.now = now;
        self.write_due.take_if(|due| *due <= now);
        self.cx.store.maintain(now, budget::TURN);
        self.handle_store_events();
        // Until a reloaded stream is reopened, it does not match the store and must not be used.
        self.handle_deferred_events();
        if self.is_closing {
            return;
        }
        let earlier = mem::replace(&mut self.cx.clock, clock);
        if earlier != clock {
            self.cx.last_timestamp = Date::UNIX_EPOCH;
            for stream in self.streams.values_mut() {
                stream.handle_clock_change(earlier, &mut self.cx);
            }
        }
        if self.has_reload_ended() {
            for id in mem::take(&mut self.awaiting_reload) {
                self.cx.run_queue.schedule(TurnKey::Account(id));
            }
        }
        self.direct_end = self.cx.total_work() + budget::STEP;
        self.run_fired_streams();
    }

    /// Whether the step should end before the next input, so that a commit can start.
    #[inline]
    pub fn should_end(&self) -> bool {
        self.cx.store.is_commit_due()
    }

    /// Ends a step: gives turns to the streams that have work, until the step's budget is spent.
    pub fn end(&mut self) {
        if !self.is_closing {
            self.cx.run_queue.release_deferred();
            self.run_transfers();
            self.detach_orphans();
            self.run_turns();
            if self.cluster.is_some() {
                self.run_cluster();
            }
        }
        self.save_woken();
        self.cx.output.flush(&mut self.cx.store);

        let Context { now, settings, store, .. } = &mut self.cx;
        if !store.has_unsynced_changes() {
            self.sync_due = None;
        } else if self.sync_due.take_if(|due| due <= now).is_some() {
            store.sync();
        } else {
            self.sync_due
                .get_or_insert(*now + settings.sync_interval.unwrap_or(LAZY_SYNC_INTERVAL));
        }
    }

    /// The next job to run, on a thread that may block. Do not call this within a step.
    pub fn poll_job(&mut self) -> Option<StoreJob> {
        let is_busy = self.cx.run_queue.next_due().is_some_and(|due| due <= self.cx.now);
        self.cx.store.defer_writes(is_busy && self.write_due.is_some());
        let job = self.cx.store.poll_job()?;
        if job.is_commit() {
            self.write_due = Some(self.cx.now + LAZY_WRITE_INTERVAL);
            self.cluster.iter_mut().for_each(|cluster| cluster.commit_started = Some(self.cx.now));
        }
        Some(job)
    }

    /// Takes the outcome of a job. Do not call this within a step.
    pub fn handle_outcome(&mut self, outcome: StoreOutcome) {
        self.cx.store.handle_outcome(outcome);
        self.handle_store_events();
        if self.cluster.is_some() && !self.is_closing {
            self.flush_cluster();
        }
        self.cx.output.flush(&mut self.cx.store);
    }

    /// The next output to send. Send all of it before the next call.
    pub fn poll_output(&mut self) -> Option<&mut SendQueue> {
        self.cx.output.held.poll()
    }

    /// Reports that a subscriber was congested after the last output was sent. The consumer that
    /// produced the output pauses, and no other.
    pub fn handle_congestion(&mut self, now: Time) {
        if let Some(AssetKey(stream, Some(key))) = self.cx.output.held.last_consumer()
            && let Some(stream) = self.streams.get_mut(&stream)
        {
            stream.delay_consumer(key, now + MAX_PAUSE);
        }
    }

    /// The next client to pause or to resume.
    pub fn poll_flow_change(&mut self) -> Option<FlowChange> {
        self.inboxes.poll_flow_change()
    }

    /// The clients that have been paused, and not resumed since.
    pub(crate) fn paused_clients(&self) -> impl Iterator<Item = ConnectionId> {
        self.inboxes.paused_clients()
    }

    /// The next log event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.output.events.pop_front()
    }

    /// When the next step is due if there is no input.
    pub fn poll_timeout(&self) -> Option<Time> {
        if self.is_closing {
            return self.cx.store.poll_timeout().filter(|&due| due == Time::UNIX_EPOCH);
        }
        let has_work =
            !self.deferred_events.is_empty() || !self.orphans.is_empty() || self.has_reload_ended();
        earliest([
            has_work.then_some(Time::UNIX_EPOCH),
            self.cx.run_queue.next_due(),
            self.transfers.next_due(),
            self.cluster.as_ref().and_then(|cluster| cluster.poll_timeout(&self.cx)),
            self.write_due.filter(|_| self.cx.store.has_unwritten_changes()),
            self.sync_due,
            self.cx.store.poll_timeout(),
        ])
    }

    /// Whether a step would go on with earlier work, as opposed to work that a timer starts.
    pub fn has_work(&self) -> bool {
        self.poll_timeout() == Some(Time::UNIX_EPOCH)
    }

    /// Whether inputs are waiting for their turn.
    pub fn has_inputs(&self) -> bool {
        !self.inboxes.is_empty()
    }

    /// The commit that must end before the current state may be shown, if any.
    pub fn awaited_commit(&self) -> Option<CommitId> {
        self.cx.store.last_awaited_commit()
    }

    /// Whether a commit has ended, and its output is ready.
    pub fn has_ended(&self, commit: CommitId) -> bool {
        commit < self.next_commit
    }

    /// The disk error because of which file streams currently reject messages, once it has made a
    /// client's write fail.
    pub fn fault(&self) -> Option<&DiskError> {
        self.cx.store.fault().filter(|_| self.cx.store.has_refused())
    }

    /// Ends all waiting pull requests with a shutdown status. Call this within a step.
    pub fn handle_shutdown(&mut self) {
        for stream in self.streams.values_mut() {
            // A majority may no longer be there to confirm a leader.
            let is_replicated = self.cx.store.is_replicated(stream.id());
            self.cx.output.begin(if is_replicated {
                Scope::Nothing
            } else {
                Scope::Stream(stream.id())
            });
            for consumer in stream.consumers_mut() {
                consumer.end_pulls("409 Server Shutdown", &mut self.cx);
            }
        }
    }

    /// Syncs and closes the store, so that the next start is fast. Pass no more input, and go on
    /// with steps and jobs until no job runs and [`has_work`](Self::has_work) is false.
    pub fn close(&mut self) {
        self.is_closing = true;
        self.cluster.iter_mut().for_each(|cluster| cluster.peers.save_witnessed(&mut self.cx));
        self.cx.store.close();
    }

    /// Whether accounts were waiting for a reload, and can now go on.
    fn has_reload_ended(&self) -> bool {
        !self.awaiting_reload.is_empty() && !self.cx.store.expects_reload()
    }

    fn handle_store_events(&mut self) {
        while let Some(event) = self.cx.store.poll_event() {
            match event {
                store::Event::Committed(commit) => {
                    self.next_commit = CommitId(commit.0 + 1);
                    self.cx.output.held.release(commit);
                    self.handle_cluster_commit(commit, []);
                }
                store::Event::Failed { commit, error, undone } => {
                    self.next_commit = CommitId(commit.0 + 1);
                    let line = format!("JetStream could not write to its store: {error}");
                    self.cx.output.log(Level::Error, line);
                    self.cx.output.held.fail(commit, |id| undone.contains(&id));
                    self.abort_transfers(&undone, &error);
                    self.handle_cluster_commit(commit, undone);
                }
                store::Event::Ready(id) => {
                    self.transfers.handle_ready(id);
                    self.cluster.iter_mut().for_each(|cluster| cluster.handle_ready(id));
                    if let Some(&key) = self.keys.get(&id) {
                        self.inboxes.retry_set_aside(TurnKey::Stream(key));
                        self.cx.run_queue.unpark(key);
                    }
                }
                store::Event::Log(level, line) => self.cx.output.log(level, line),
                store::Event::Reloaded { .. } | store::Event::Loss(_) => {
                    self.deferred_events.push_back(event);
                }
            }
        }
    }

    fn handle_deferred_events(&mut self) {
        // A reload reports its losses before itself, and they concern the reopened stream.
        let (mut reloads, mut losses) = (Vec::new(), Vec::new());
        while let Some(event) = self.deferred_events.pop_front() {
            match event {
                store::Event::Reloaded { owner, members } => reloads.push((owner, members)),
                store::Event::Loss(loss) => losses.push(loss),
                _ => {}
            }
        }
        // The newest stream goes first, since its name may be that of one whose deletion is undone.
        reloads.sort_by_key(|&(owner, _)| Reverse(owner));
        reloads.into_iter().for_each(|(owner, members)| self.reopen_stream(owner, &members));
        for loss in losses {
            if self.cx.store.is_replicated(loss.stream) {
                self.handle_replica_damage(loss.stream);
            }
            match self.keys.get(&loss.stream).and_then(|key| self.streams.get_mut(key)) {
                Some(stream) => stream.handle_loss(loss, &mut self.cx),
                None => self.early_losses.entry(loss.stream).or_default().push(loss),
            }
        }
    }
}

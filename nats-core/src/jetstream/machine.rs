//! The JetStream state machine. Each step handles inbound messages, commits, and returns its
//! output.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use super::account::Accounts;
use super::backup::Transfers;
use super::context::{BatchTotals, Caller, Capacity, Context, RouterView, TimeZones};
use super::id_journal::IdJournals;
use super::keys::{AssetKey, StreamKey};
use super::limit_log::LimitLog;
use super::output::{OUTPUT_BUDGET, StepOutput};
use super::run_queue::{RunQueue, earliest};
use super::stream::Stream;
use crate::internal::SendQueue;
use crate::store::{Disk, DiskError, Flush, Store, StoreError, StreamId};
use crate::types::{AccountId, ConnectionId, Date, Event, Level, Time};

/// How long changes may stay unsynced if no reply has confirmed them, such as acks without a reply
/// subject.
const LAZY_SYNC_INTERVAL: Duration = Duration::from_secs(1);

/// How long consumers pause after a failed commit.
const STORE_RETRY: Duration = Duration::from_secs(1);

/// Why the store could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("could not open the JetStream store: {0}")]
pub struct OpenError(StoreError);

/// All streams and consumers of a server. Calls may block on the [`Disk`].
///
/// Each step is:
///
/// 1. [`begin`](Self::begin), when there is input or [`poll_timeout`](Self::poll_timeout) has
///    passed.
/// 2. [`handle_inbound`](Self::handle_inbound) for each input, until [`is_full`](Self::is_full).
/// 3. [`commit`](Self::commit), and send the queue that it returns.
/// 4. [`maintain`](Self::maintain), and drain [`poll_event`](Self::poll_event).
#[derive(Debug)]
pub struct JetStream {
    pub(super) cx: Context,
    pub(super) streams: BTreeMap<StreamKey, Stream>,
    pub(super) transfers: Transfers,
    /// The connection that sent the last inbound message.
    pub(super) sender: Option<ConnectionId>,
    pub(super) last_key: StreamKey,
    /// Stored streams that are not running because their account does not have JetStream enabled,
    /// by account name.
    pub(super) disabled_streams: BTreeMap<String, Vec<StreamId>>,
    /// The accounts whose API subjects are subscribed to.
    pub(super) subscribed_accounts: BTreeSet<AccountId>,
    /// Whether this step may have changed the store.
    pub(super) may_have_changed: bool,
    sync_due: Option<Time>,
    maintenance_due: Option<Time>,
}

impl JetStream {
    /// Opens the store on `disk`. An account's streams start on its
    /// [`Inbound::Account`](crate::internal::Inbound::Account) event.
    pub fn open(
        disk: Box<dyn Disk>,
        router: Box<dyn RouterView>,
        capacity: Capacity,
        seed: [u8; 32],
        now: Time,
    ) -> Result<Self, OpenError> {
        let mut rng = fastrand::Rng::with_seed(ChaCha8Rng::from_seed(seed).next_u64());
        let (settings, server_name, clock) = router.read(|router| {
            (router.options().jetstream.clone(), router.name().to_string(), router.clock())
        });
        let cx = Context {
            now,
            clock,
            last_timestamp: Date::UNIX_EPOCH,
            caller: Caller::Unrestricted,
            store: Store::open(disk, rng.u64(..)).map_err(OpenError)?,
            id_journals: IdJournals::default(),
            has_stored: false,
            output: StepOutput::default(),
            limit_log: LimitLog::default(),
            run_queue: RunQueue::default(),
            accounts: Accounts::default(),
            router,
            settings,
            capacity,
            server_name,
            rng,
            store_retry: Time::UNIX_EPOCH,
            time_zones: |_| None,
            batches: BatchTotals::default(),
            last_source_number: 0,
            subject_buffer: Vec::new(),
            header_buffer: Vec::new(),
        };
        let mut jetstream = Self {
            cx,
            streams: BTreeMap::new(),
            transfers: Transfers::default(),
            sender: None,
            last_key: StreamKey::default(),
            disabled_streams: BTreeMap::new(),
            subscribed_accounts: BTreeSet::new(),
            may_have_changed: false,
            sync_due: None,
            maintenance_due: None,
        };
        jetstream.load_disabled_streams();
        Ok(jetstream)
    }

    /// Sets the time zone lookup for message schedules. By default only UTC is known.
    pub fn set_time_zones(&mut self, find: TimeZones) {
        self.cx.time_zones = find;
    }

    /// Starts a step, and runs the timers that are due.
    pub fn begin(&mut self, now: Time) {
        let Context { router, settings, .. } = &mut self.cx;
        let clock = router.read(|router| {
            if *settings != router.options().jetstream {
                settings.clone_from(&router.options().jetstream);
            }
            router.clock()
        });
        (self.cx.now, self.cx.has_stored) = (now, false);
        let earlier = mem::replace(&mut self.cx.clock, clock);
        if earlier != clock {
            self.cx.last_timestamp = Date::UNIX_EPOCH;
            for stream in self.streams.values_mut() {
                stream.handle_clock_change(earlier, &mut self.cx);
            }
        }
        self.cx.run_queue.advance(now);
        self.run_ready();
    }

    /// Whether this step has so much output that it should end before the next input.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.cx.output.queue.size() >= OUTPUT_BUDGET
    }

    /// Ends a step: commits its changes, and returns the output, which may now be sent.
    pub fn commit(&mut self) -> &mut SendQueue {
        self.cx.run_queue.release_deferred();
        self.run_transfers();
        self.run_ready();
        let flush = self.choose_flush();
        if let Err(error) = self.cx.store.commit(flush) {
            self.recover(&error);
        }
        self.cx.output.fallback.clear();
        &mut self.cx.output.queue
    }

    /// Runs the store's background maintenance.
    pub fn maintain(&mut self) {
        self.maintenance_due = self.cx.store.maintain(self.cx.now);
        for loss in self.cx.store.take_losses() {
            if let Some(stream) =
                self.streams.values_mut().find(|stream| stream.id() == loss.stream)
            {
                stream.handle_loss(loss, &mut self.cx);
            }
        }
        for (level, line) in self.cx.store.take_log_lines() {
            self.cx.output.log(level, line);
        }
    }

    /// When the next step is due if there is no input.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.cx.run_queue.next_due(),
            self.transfers.next_due(),
            self.sync_due,
            self.maintenance_due,
        ])
    }

    /// The disk error because of which file streams currently reject messages, if any.
    pub fn fault(&self) -> Option<&DiskError> {
        self.cx.store.fault()
    }

    /// The next log event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.output.events.pop_front()
    }

    /// Ends all waiting pull requests with a shutdown status. Call this within a step.
    pub fn handle_shutdown(&mut self) {
        for consumer in self.streams.values_mut().flat_map(Stream::consumers_mut) {
            consumer.end_pulls("409 Server Shutdown", &mut self.cx);
        }
    }

    /// Syncs and closes the store, so that the next start is fast. Returns a log event on failure.
    pub fn close(self) -> Option<Event> {
        let error = self.cx.store.close().err()?;
        let line = format!("JetStream could not close its store: {error}");
        Some(Event::Log { level: Level::Error, line })
    }

    pub(super) fn run_ready(&mut self) {
        while let Some(AssetKey(stream, consumer)) = self.cx.run_queue.pop_ready() {
            self.may_have_changed = true;
            match (self.streams.get_mut(&stream), consumer) {
                (Some(stream), Some(key)) => stream.run_consumer(key, &mut self.cx),
                (Some(stream), None) => stream.run(&mut self.cx),
                (None, _) => {}
            }
        }
    }

    fn choose_flush(&mut self) -> Flush {
        let (now, interval) = (self.cx.now, self.cx.settings.sync_interval);
        let must_sync = mem::take(&mut self.cx.output.awaits_sync) && interval.is_none();
        let may_have_changed = mem::take(&mut self.may_have_changed);
        if must_sync || self.sync_due.is_some_and(|due| due <= now) {
            self.sync_due = None;
            return Flush::Sync;
        }
        if may_have_changed {
            self.sync_due.get_or_insert(now + interval.unwrap_or(LAZY_SYNC_INTERVAL));
        }
        Flush::Write
    }

    /// Handles a failed commit: reverts to the store's last committed state, and replaces this
    /// step's replies with errors.
    fn recover(&mut self, error: &StoreError) {
        let cx = &mut self.cx;
        cx.output.log(Level::Error, format!("JetStream could not write to its store: {error}"));
        cx.output.queue = mem::take(&mut cx.output.fallback);
        cx.store_retry = cx.now + STORE_RETRY;
        self.abort_transfers(error);
        self.reopen_streams();
    }
}

//! The steps of JetStream: notices in, a commit, mail out.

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
use super::address::{Address, StreamKey};
use super::agenda::{Agenda, earliest};
use super::backup::Transfers;
use super::context::{BatchTotals, Caller, Capacity, Context, RouterView, TimeZones};
use super::id_journal::IdJournals;
use super::post::{MAIL_BUDGET, Post};
use super::refusals::Refusals;
use super::stream::Stream;
use crate::internal::SendQueue;
use crate::store::{Disk, DiskError, Flush, Store, StoreError, StreamId};
use crate::types::{AccountId, ConnectionId, Date, Event, Level, Time};

/// How long changes that nobody was promised, such as plain acks, may stay unsynced.
const LAZY_SYNC: Duration = Duration::from_secs(1);

/// How long consumers rest after a failed commit.
const STORE_RETRY: Duration = Duration::from_secs(1);

/// Why the store could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("could not open the JetStream store: {0}")]
pub struct OpenError(StoreError);

/// All streams and consumers of a server. Its calls may block on the [`Disk`].
///
/// Each step is:
///
/// 1. [`begin`](Self::begin), when there are notices or [`poll_timeout`](Self::poll_timeout) has
///    passed.
/// 2. [`handle_notice`](Self::handle_notice) for each, until [`is_full`](Self::is_full).
/// 3. [`commit`](Self::commit), and send the mail that it returns.
/// 4. [`maintain`](Self::maintain), and drain [`poll_event`](Self::poll_event).
#[derive(Debug)]
pub struct JetStream {
    pub(super) cx: Context,
    pub(super) streams: BTreeMap<StreamKey, Stream>,
    pub(super) transfers: Transfers,
    /// Where the last message came from.
    pub(super) sender: Option<ConnectionId>,
    pub(super) last_key: StreamKey,
    /// The streams in the store whose accounts may not use JetStream now, by account.
    pub(super) dormant: BTreeMap<String, Vec<StreamId>>,
    /// The accounts whose requests it hears.
    pub(super) known: BTreeSet<AccountId>,
    /// Whether this step may have changed something.
    pub(super) has_acted: bool,
    sync_due: Option<Time>,
    maintenance_due: Option<Time>,
}

impl JetStream {
    /// Opens the store on `disk`. An account's streams start with the notice of that account.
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
            last_stamp: Date::UNIX_EPOCH,
            caller: Caller::Unrestricted,
            store: Store::open(disk, rng.u64(..)).map_err(OpenError)?,
            id_journals: IdJournals::default(),
            has_stored: false,
            post: Post::default(),
            refusals: Refusals::default(),
            agenda: Agenda::default(),
            accounts: Accounts::default(),
            router,
            settings,
            capacity,
            server_name,
            rng,
            store_retry: Time::UNIX_EPOCH,
            time_zones: |_| None,
            batches: BatchTotals::default(),
            last_feed_number: 0,
            subject_buffer: Vec::new(),
            header_buffer: Vec::new(),
        };
        let mut machine = Self {
            cx,
            streams: BTreeMap::new(),
            transfers: Transfers::default(),
            sender: None,
            last_key: StreamKey::default(),
            dormant: BTreeMap::new(),
            known: BTreeSet::new(),
            has_acted: false,
            sync_due: None,
            maintenance_due: None,
        };
        machine.list_dormant();
        Ok(machine)
    }

    /// Says how to find a time zone by its name, for schedules. Otherwise only UTC is known.
    pub fn set_time_zones(&mut self, find: TimeZones) {
        self.cx.time_zones = find;
    }

    /// Starts a step, and does what has become due.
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
            self.cx.last_stamp = Date::UNIX_EPOCH;
            for stream in self.streams.values_mut() {
                stream.handle_clock_change(earlier, &mut self.cx);
            }
        }
        self.cx.agenda.advance(now);
        self.run_ready();
    }

    /// Whether this step has so much to send that it should end before the next notice.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.cx.post.mail.size() >= MAIL_BUDGET
    }

    /// Ends a step: saves its changes, and gives the mail that may then be sent.
    pub fn commit(&mut self) -> &mut SendQueue {
        self.cx.agenda.release_deferred();
        self.run_transfers();
        self.run_ready();
        let flush = self.choose_flush();
        if let Err(error) = self.cx.store.commit(flush) {
            self.recover(&error);
        }
        self.cx.post.fallback.clear();
        &mut self.cx.post.mail
    }

    /// Does the store's work that no client waits for.
    pub fn maintain(&mut self) {
        self.maintenance_due = self.cx.store.maintain(self.cx.now);
        for loss in self.cx.store.take_losses() {
            if let Some(stream) =
                self.streams.values_mut().find(|stream| stream.id() == loss.stream)
            {
                stream.handle_loss(loss, &mut self.cx);
            }
        }
        for (level, line) in self.cx.store.take_reports() {
            self.cx.post.log(level, line);
        }
    }

    /// When a step is due even if no notice comes.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.cx.agenda.next_due(),
            self.transfers.next_due(),
            self.sync_due,
            self.maintenance_due,
        ])
    }

    /// Why file streams take no messages for now, if they do not.
    pub fn fault(&self) -> Option<&DiskError> {
        self.cx.store.fault()
    }

    /// The next line for the log.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.post.events.pop_front()
    }

    /// Tells waiting clients that the server stops. Call it within a step.
    pub fn handle_shutdown(&mut self) {
        for consumer in self.streams.values_mut().flat_map(Stream::consumers_mut) {
            consumer.end_pulls("409 Server Shutdown", &mut self.cx);
        }
    }

    /// Syncs the store, and leaves it such that the next start is quick.
    pub fn close(self) -> Option<Event> {
        let error = self.cx.store.close().err()?;
        let line = format!("JetStream could not close its store: {error}");
        Some(Event::Log { level: Level::Error, line })
    }

    pub(super) fn run_ready(&mut self) {
        while let Some(Address(stream, consumer)) = self.cx.agenda.pop_ready() {
            self.has_acted = true;
            match (self.streams.get_mut(&stream), consumer) {
                (Some(stream), Some(key)) => stream.run_consumer(key, &mut self.cx),
                (Some(stream), None) => stream.run(&mut self.cx),
                (None, _) => {}
            }
        }
    }

    fn choose_flush(&mut self) -> Flush {
        let (now, interval) = (self.cx.now, self.cx.settings.sync_interval);
        let is_promised = mem::take(&mut self.cx.post.awaits_sync) && interval.is_none();
        let has_acted = mem::take(&mut self.has_acted);
        if is_promised || self.sync_due.is_some_and(|due| due <= now) {
            self.sync_due = None;
            return Flush::Sync;
        }
        if has_acted {
            self.sync_due.get_or_insert(now + interval.unwrap_or(LAZY_SYNC));
        }
        Flush::Write
    }

    /// Goes back to what the store still has, and replaces this step's promises with errors.
    fn recover(&mut self, error: &StoreError) {
        let cx = &mut self.cx;
        cx.post.log(Level::Error, format!("JetStream could not write to its store: {error}"));
        cx.post.mail = mem::take(&mut cx.post.fallback);
        cx.store_retry = cx.now + STORE_RETRY;
        self.abort_transfers(error);
        self.reopen_streams();
    }
}

//! What streams and consumers share.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

use serde::Serialize;

use super::account::{Accounts, PerStorage};
use super::agenda::Agenda;
use super::api::{Advisory, Storage, Topic};
use super::id_journal::IdJournals;
use super::post::Post;
use super::refusals::{Limit, Refusals};
use crate::config;
use crate::protocol::{Message, json};
use crate::router::Router;
use crate::store::{Store, StreamId};
use crate::types::{AccountId, ConnectionId, Date, Level, Time, WallClock};

/// Lends the router for a moment, so that JetStream never holds it while it waits for a disk.
pub trait RouterView: Send {
    /// Calls `visitor` exactly once.
    fn visit(&self, visitor: &mut dyn FnMut(&Router));
}

impl dyn RouterView {
    /// Calls `query` with the router, and returns its result.
    pub(super) fn read<T>(&self, query: impl FnOnce(&Router) -> T) -> T {
        let (mut query, mut result) = (Some(query), None);
        self.visit(&mut |router| result = query.take().map(|query| query(router)));
        result.expect("`RouterView::visit` calls its visitor exactly once")
    }

    pub(super) fn has_interest(&self, account: AccountId, subject: &[u8], now: Time) -> bool {
        self.read(|router| router.has_interest(account, subject, now))
    }
}

impl fmt::Debug for dyn RouterView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RouterView").finish_non_exhaustive()
    }
}

/// What JetStream may use of the machine, where the options set no limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Capacity {
    /// Bytes for memory streams.
    pub memory: u64,
    /// Bytes for file streams.
    pub storage: u64,
}

/// Finds a time zone by a name that a client gave, such as `Asia/Tokyo`. It may block.
pub(super) type TimeZones = fn(&str) -> Option<jiff::tz::TimeZone>;

/// The status that stands in for a message whose subject the caller is denied.
pub(super) const DENIED: &str = "403 Permissions Violation";

/// Who sent the request that is being handled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Caller {
    /// A connection with no permissions, or the server.
    Unrestricted,
    /// A client or link with permissions, and the account that its request has reached.
    Restricted(ConnectionId, AccountId),
}

/// What the batches of all streams add up to.
#[derive(Debug, Default)]
pub(super) struct BatchTotals {
    pub(super) atomic: usize,
    pub(super) atomic_bytes: u64,
    pub(super) fast: usize,
}

#[derive(Debug)]
pub(super) struct Context {
    /// The time of the current step.
    pub(super) now: Time,
    pub(super) clock: WallClock,
    pub(super) last_stamp: Date,
    pub(super) caller: Caller,
    pub(super) store: Store,
    pub(super) id_journals: IdJournals,
    /// Whether a stream has taken a message in this step.
    pub(super) has_stored: bool,
    pub(super) post: Post,
    pub(super) refusals: Refusals,
    pub(super) agenda: Agenda,
    pub(super) accounts: Accounts,
    pub(super) router: Box<dyn RouterView>,
    pub(super) settings: config::JetStream,
    pub(super) capacity: Capacity,
    pub(super) server_name: String,
    pub(super) rng: fastrand::Rng,
    /// Consumers whose progress is saved wait until then, after the store has failed to save it.
    pub(super) store_retry: Time,
    pub(super) time_zones: TimeZones,
    pub(super) batches: BatchTotals,
    pub(super) last_feed_number: u32,
    /// Buffers for the parts of a message that is being made.
    pub(super) subject_buffer: Vec<u8>,
    pub(super) header_buffer: Vec<u8>,
}

impl Context {
    /// The date of the current step.
    #[inline]
    pub(super) fn date(&self) -> Date {
        self.clock.date(self.now)
    }

    /// The date for a new message. No two are equal, since consumers tell their acks apart by it.
    #[inline]
    pub(super) fn next_stamp(&mut self) -> Date {
        self.last_stamp = self.date().max(self.last_stamp + Duration::from_nanos(1));
        self.last_stamp
    }

    /// When `span` has passed since a message got the stamp `stored`. A stamp that is ahead of the
    /// date, as after the clock was set back, counts as now.
    #[inline]
    pub(super) fn deadline_after(&self, stored: Date, span: Duration) -> Time {
        self.clock.time(stored.min(self.date()) + span)
    }

    /// The most bytes that all streams of a kind may hold.
    pub(super) fn max_bytes(&self, storage: Storage) -> u64 {
        let memory = self.settings.max_memory.unwrap_or(self.capacity.memory);
        let file = self.settings.max_storage.unwrap_or(self.capacity.storage);
        PerStorage { memory, file }[storage]
    }

    /// Tags one attempt of a mirror or source to reach its origin.
    pub(super) fn new_feed_number(&mut self) -> u32 {
        self.last_feed_number = self.last_feed_number.wrapping_add(1);
        self.last_feed_number
    }

    pub(super) fn random_name(&mut self, len: usize) -> String {
        random_name(&mut self.rng, len)
    }

    /// Publishes an event about `stream` and `consumer`, which may be empty, if anyone listens.
    pub(super) fn advise(
        &mut self,
        account: AccountId,
        Topic(topic, schema): Topic,
        (stream, consumer): (&str, &str),
        body: impl Serialize,
    ) {
        let mut subject = format!("$JS.EVENT.{topic}");
        for name in [stream, consumer].into_iter().filter(|name| !name.is_empty()) {
            subject.extend([".", name]);
        }
        if self.router.has_interest(account, subject.as_bytes(), self.now) {
            let event = json::to_vec(&Advisory {
                schema: format!("io.nats.jetstream.{schema}"),
                id: random_name(&mut self.rng, ID_LENGTH),
                timestamp: self.clock.date(self.now).into(),
                stream,
                consumer,
                body,
                domain: self.settings.domain.as_deref(),
            });
            self.post.mail.publish(account, Message::new(subject.as_bytes(), &event));
        }
    }

    /// Logs that `limit` has refused a message, unless that was said lately.
    #[cold]
    pub(super) fn log_refusal(&mut self, limit: Limit) {
        if !self.refusals.should_log(limit, self.now) {
            return;
        }
        let (level, storage, owner) = match limit {
            Limit::Server(storage) => (Level::Error, storage, "server".into()),
            Limit::Account(id, storage) => {
                (Level::Warn, storage, format!("account: {:?}", self.accounts[id].name))
            }
        };
        let kind = match storage {
            Storage::File => "file",
            Storage::Memory => "memory",
        };
        self.post.log(level, format!("JetStream {kind} resource limits exceeded for {owner}"));
    }
}

/// Checks of a request against the permissions of the connection that sent it.
impl Context {
    /// Whether the caller may be answered at `reply`.
    #[inline]
    pub(super) fn may_answer(&self, reply: &[u8]) -> bool {
        self.caller_passes(|router, id, account| router.may_answer(id, account, reply, self.now))
    }

    /// Whether the caller may publish to every subject of `pattern`.
    pub(super) fn may_publish(&self, pattern: &[u8]) -> bool {
        self.caller_passes(|router, id, account| router.may_publish(id, account, pattern))
    }

    /// Whether the caller may have messages sent to `subject`, for the members of `queue`.
    pub(super) fn may_deliver(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.caller_passes(|router, id, account| router.may_deliver(id, account, subject, queue))
    }

    /// Whether the caller may be shown the message `seq`. One that is not there is no secret.
    #[inline]
    pub(super) fn may_read(&self, stream: StreamId, seq: u64) -> bool {
        self.caller_passes(|router, id, _| {
            self.store.index(stream).entry(seq).is_none_or(|it| router.may_read(id, it.subject))
        })
    }

    #[inline]
    fn caller_passes(&self, test: impl FnOnce(&Router, ConnectionId, AccountId) -> bool) -> bool {
        match self.caller {
            Caller::Unrestricted => true,
            Caller::Restricted(id, account) => self.router.read(|router| test(router, id, account)),
        }
    }
}

/// The length of the ids that `nats-server` makes up.
pub(super) const ID_LENGTH: usize = 22;

fn random_name(rng: &mut fastrand::Rng, len: usize) -> String {
    (0..len).map(|_| rng.alphanumeric()).collect()
}

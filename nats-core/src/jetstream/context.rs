//! The state that all streams and consumers share.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

use serde::Serialize;

use super::account::{Accounts, PerStorage};
use super::api::{Advisory, AdvisoryType, ApiError, Retry, Storage};
use super::budget;
use super::held_output::Scope;
use super::id_journal::IdJournals;
use super::limit_log::{Limit, LimitLog};
use super::output::StepOutput;
use super::run_queue::RunQueue;
use crate::config;
use crate::protocol::{Message, json};
use crate::router::{RemotePermissions, Router};
use crate::store::{Flush, Store, StreamId};
use crate::types::{AccountId, ConnectionId, Date, Level, Time, WallClock};

/// Read access to the router, one short borrow at a time, so that no step holds the router's
/// lock for long.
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

/// The host's memory and disk space for JetStream. Used where the options set no limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Capacity {
    /// Bytes for memory streams.
    pub memory: u64,
    /// Bytes for file streams.
    pub storage: u64,
}

impl Capacity {
    /// Three quarters of the host's `memory` and `storage`. For a size that is unknown, the default
    /// of `nats-server` applies.
    pub fn new(memory: Option<u64>, storage: Option<u64>) -> Self {
        let three_quarters = |bytes| bytes / 4 * 3;
        Self {
            memory: memory.map_or(256 << 20, three_quarters),
            storage: storage.map_or(1 << 40, three_quarters),
        }
    }
}

/// Looks up a time zone by a client-supplied name, such as `Asia/Tokyo`.
pub(super) struct TimeZones(pub(super) Box<FindTimeZone>);

type FindTimeZone = dyn Fn(&str) -> Option<jiff::tz::TimeZone> + Send + Sync;

impl core::fmt::Debug for TimeZones {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("TimeZones").finish_non_exhaustive()
    }
}

/// The status sent in place of a message whose subject the caller has no permission to read.
pub(super) const PERMISSION_DENIED: &str = "403 Permissions Violation";

/// The sender of the request that is being handled.
#[derive(Debug, Clone)]
pub(super) enum Caller {
    /// A connection without permission restrictions, or the server itself.
    Unrestricted,
    /// A client, route or leaf node with permissions, and the account in which its request arrived.
    Restricted(ConnectionId, AccountId),
    /// A connection with permissions on another member of the cluster.
    Remote(Arc<RemotePermissions>),
}

/// What has become of a published message.
#[derive(Debug)]
pub(super) enum PublishOutcome {
    Accepted,
    Duplicate,
    Error(ApiError),
}

/// The number and size of the open batches of all streams.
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
    pub(super) last_timestamp: Date,
    pub(super) caller: Caller,
    pub(super) store: Store,
    pub(super) id_journals: IdJournals,
    /// The work done outside the store so far, and the total at which the current turn ends.
    pub(super) work: u64,
    pub(super) turn_end: u64,
    /// Set if the input that is being handled has to be handled again.
    pub(super) retry: Option<Retry>,
    /// Set while a publish is handled whose trace waits for the outcome.
    pub(super) traced_outcome: Option<PublishOutcome>,
    pub(super) output: StepOutput,
    pub(super) limit_log: LimitLog,
    pub(super) run_queue: RunQueue,
    pub(super) accounts: Accounts,
    pub(super) router: Box<dyn RouterView>,
    pub(super) settings: config::JetStream,
    pub(super) capacity: Capacity,
    pub(super) server_name: String,
    pub(super) rng: fastrand::Rng,

    pub(super) time_zones: TimeZones,
    pub(super) batches: BatchTotals,
    pub(super) last_source_number: u32,
    /// Scratch buffers for building a message.
    pub(super) subject_buffer: Vec<u8>,
    pub(super) header_buffer: Vec<u8>,
}

impl Context {
    /// Asks the resolver for the account `name`, if it is missing and has not been asked for.
    pub(super) fn request_account(&mut self, name: &str) {
        let can_be_fetched = |router: &Router| {
            router.options().trust.can_fetch_accounts() && router.account_id(name).is_none()
        };
        if !self.accounts.requested.contains_key(name) && self.router.read(can_be_fetched) {
            self.accounts.requested.insert(name.into(), self.now);
            self.output.begin(Scope::Nothing);
            self.output.queue().request_account(name);
        }
    }

    /// All work so far, in the units of [`budget`](super::budget).
    #[inline]
    pub(super) fn total_work(&self) -> u64 {
        self.work + self.store.work()
    }

    #[inline]
    pub(super) fn spend(&mut self, work: u64) {
        self.work += work;
    }

    #[inline]
    pub(super) fn set_budget(&mut self, work: u64) {
        self.turn_end = self.total_work() + work;
    }

    #[inline]
    pub(super) fn has_budget(&self) -> bool {
        self.total_work() < self.turn_end
    }

    /// Fails once the budget is spent.
    #[inline]
    pub(super) fn check_budget(&self) -> Result<(), Retry> {
        if self.has_budget() { Ok(()) } else { Err(Retry::NextTurn) }
    }

    /// Returns `error`, unless it stands for a retry of the current input.
    #[inline]
    pub(super) fn unless_retry(&mut self, error: ApiError) -> Option<ApiError> {
        self.retry = error.as_retry();
        self.retry.is_none().then_some(error)
    }

    /// Records the outcome of the current publish, if that is traced.
    pub(super) fn record_outcome(&mut self, outcome: impl FnOnce() -> PublishOutcome) {
        if let Some(traced) = &mut self.traced_outcome {
            *traced = outcome();
        }
    }

    /// Holds a stream's output until its changes so far are synced or, with `sync_interval`,
    /// written.
    #[inline]
    pub(super) fn await_sync(&mut self, stream: StreamId) {
        let flush = if self.settings.sync_interval.is_some() { Flush::Write } else { Flush::Sync };
        self.store.hold(stream, flush);
    }

    /// The date of the current step.
    #[inline]
    pub(super) fn date(&self) -> Date {
        self.clock.date(self.now)
    }

    /// The timestamp for a new message. Timestamps are unique, because consumers use them to
    /// recognize their own acks.
    #[inline]
    pub(super) fn next_timestamp(&mut self) -> Date {
        self.last_timestamp = self.date().max(self.last_timestamp + Duration::from_nanos(1));
        self.last_timestamp
    }

    /// The time of a message with the timestamp `stored`. A timestamp in the future, as after the
    /// clock was set back, counts as now.
    #[inline]
    pub(super) fn time_of(&self, stored: Date) -> Time {
        self.clock.time(stored.min(self.date()))
    }

    /// The server's limit on the total size of all streams with this storage type.
    pub(super) fn max_bytes(&self, storage: Storage) -> u64 {
        let memory = self.settings.max_memory.unwrap_or(self.capacity.memory);
        let file = self.settings.max_storage.unwrap_or(self.capacity.storage);
        PerStorage { memory, file }[storage]
    }

    /// A new subscription number for one attempt of a mirror or source to reach its origin.
    pub(super) fn new_source_number(&mut self) -> u32 {
        self.last_source_number = self.last_source_number.wrapping_add(1);
        self.last_source_number
    }

    /// The name of this server's cluster of routes, or an empty string.
    pub(super) fn cluster_name(&self) -> String {
        self.router.read(|router| router.cluster_name().unwrap_or_default().into())
    }

    /// Names a stream of the store in a log line.
    pub(super) fn describe_stream(&self, id: StreamId) -> String {
        let saved =
            self.store.meta(id).and_then(|it| serde_json::from_slice::<serde_json::Value>(it).ok());
        saved.map_or("the cluster's metadata".into(), |it| {
            format!("stream {} > {}", it["account"], it["config"]["name"])
        })
    }

    pub(super) fn random_name(&mut self, len: usize) -> String {
        random_name(&mut self.rng, len)
    }

    /// Publishes an advisory, if its subject has interest. `stream` and `consumer` may be empty.
    pub(super) fn send_advisory(
        &mut self,
        account: AccountId,
        AdvisoryType(advisory_type, schema): AdvisoryType,
        (stream, consumer): (&str, &str),
        body: impl Serialize,
    ) {
        let mut subject = format!("$JS.EVENT.{advisory_type}");
        for name in [stream, consumer].into_iter().filter(|name| !name.is_empty()) {
            subject.extend([".", name]);
        }
        self.spend(budget::MESSAGE);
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
            self.spend(budget::json(event.len()));
            self.output.queue().publish(account, Message::new(subject.as_bytes(), &event));
        }
    }

    /// Logs that a message was rejected for exceeding `limit`. The log line is rate limited.
    #[cold]
    pub(super) fn log_limit_exceeded(&mut self, limit: Limit) {
        if !self.limit_log.should_log(limit, self.now) {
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
        self.output.log(level, format!("JetStream {kind} resource limits exceeded for {owner}"));
    }
}

/// Checks of a request against the permissions of the connection that sent it.
impl Context {
    /// Makes the holder of `permissions`, which another member has sent, the caller.
    pub(super) fn set_remote_caller(&mut self, permissions: &[u8]) {
        if !matches!(&self.caller, Caller::Remote(last) if last.encoded() == permissions) {
            self.spend(budget::MESSAGE + budget::json(permissions.len()));
            let decoded = RemotePermissions::decode(permissions, self.rng.u64(..));
            self.caller = Caller::Remote(Arc::new(decoded));
        }
    }

    /// The caller's permissions, for the member that handles its request with `reply`. Empty if
    /// the caller is unrestricted.
    #[allow(dead_code)]
    pub(super) fn export_caller(&self, reply: Option<&[u8]>) -> Vec<u8> {
        match self.caller {
            Caller::Unrestricted => Vec::new(),
            Caller::Restricted(id, account) => {
                let allows_reply = reply.is_some_and(|reply| self.may_reply_to(reply));
                self.router.read(|router| router.export_permissions(id, account, allows_reply))
            }
            Caller::Remote(ref permissions) => permissions.encoded().into(),
        }
    }

    /// Whether the caller's permissions allow a response to `reply`, its request's reply subject.
    #[inline]
    pub(super) fn may_reply_to(&self, reply: &[u8]) -> bool {
        self.check_caller(
            |router, id, account| router.may_respond_to(id, account, reply, self.now),
            RemotePermissions::allows_reply,
        )
    }

    /// Whether the caller may publish to every subject that `pattern` matches.
    pub(super) fn may_publish(&self, pattern: &[u8]) -> bool {
        self.check_caller(
            |router, id, account| router.may_publish(id, account, pattern),
            |remote| remote.may_publish(pattern),
        )
    }

    /// Whether the caller may use `subject` as a deliver subject, with the queue group `queue`.
    pub(super) fn may_deliver(&self, subject: &[u8], queue: Option<&[u8]>) -> bool {
        self.check_caller(
            |router, id, account| router.may_deliver(id, account, subject, queue),
            |remote| remote.may_deliver(subject, queue),
        )
    }

    /// Whether the caller may read the message `seq`. True if there is no such message.
    #[inline]
    pub(super) fn may_read(&self, stream: StreamId, seq: u64) -> bool {
        let entry = || self.store.index(stream).entry(seq);
        self.check_caller(
            |router, id, _| entry().is_none_or(|it| router.may_read(id, it.subject)),
            |remote| entry().is_none_or(|it| remote.may_read(it.subject)),
        )
    }

    #[inline]
    fn check_caller(
        &self,
        local: impl FnOnce(&Router, ConnectionId, AccountId) -> bool,
        remote: impl FnOnce(&RemotePermissions) -> bool,
    ) -> bool {
        match self.caller {
            Caller::Unrestricted => true,
            Caller::Restricted(id, account) => {
                self.router.read(|router| local(router, id, account))
            }
            Caller::Remote(ref permissions) => remote(permissions),
        }
    }
}

/// The length of the random ids that `nats-server` generates.
pub(super) const ID_LENGTH: usize = 22;

fn random_name(rng: &mut fastrand::Rng, len: usize) -> String {
    (0..len).map(|_| rng.alphanumeric()).collect()
}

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
use super::caller::Caller;
use super::post::Post;
use super::refusals::Refusals;
use super::stream::{BatchTotals, IdJournals};
use crate::config;
use crate::protocol::{Message, json};
use crate::router::Router;
use crate::store::Store;
use crate::types::{AccountId, Date, Time, WallClock};

/// Lends the router for a moment, so that JetStream never holds it while it waits for a disk.
pub trait RouterAccess: Send {
    /// Calls `look` once.
    fn lend(&self, look: &mut dyn FnMut(&Router));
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
    pub(super) router: Neighbour,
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

/// The questions that JetStream has for the router.
pub(super) struct Neighbour(pub(super) Box<dyn RouterAccess>);

impl fmt::Debug for Neighbour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Neighbour").finish_non_exhaustive()
    }
}

impl Neighbour {
    pub(super) fn ask<T>(&self, question: impl FnOnce(&Router) -> T) -> T {
        let (mut question, mut answer) = (Some(question), None);
        self.0.lend(&mut |router| answer = question.take().map(|question| question(router)));
        answer.expect("the router is lent once")
    }

    pub(super) fn has_interest(&self, account: AccountId, subject: &[u8], now: Time) -> bool {
        self.ask(|router| router.has_interest(account, subject, now))
    }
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
}

/// The length of the ids that `nats-server` makes up.
pub(super) const ID_LENGTH: usize = 22;

fn random_name(rng: &mut fastrand::Rng, len: usize) -> String {
    (0..len).map(|_| rng.alphanumeric()).collect()
}

//! The steps of JetStream: notices in, a commit, mail out.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

use super::account::{Account, Accounts};
use super::address::{Address, ConsumerKey, StreamKey, Tag};
use super::agenda::{Agenda, earliest};
use super::backup::Transfers;
use super::caller::Caller;
use super::consumer::Consumer;
use super::context::{Capacity, Context, Neighbour, RouterAccess, TimeZones};
use super::post::{self, Post};
use super::request;
use super::store::{Disk, DiskError, Flush, Store, StoreError, StreamId};
use super::stream::{BatchTotals, Definition, Stream};
use crate::protocol::Message;
use crate::router::AccountId;
use crate::service::{Mail, Notice};
use crate::{ConnectionId, Event, Level, Time};

/// How many bytes of mail a step makes before it should end.
pub(super) const MAIL_BUDGET: usize = 8 << 20;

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
    last_key: StreamKey,
    /// The streams in the store whose accounts may not use JetStream now, by account.
    dormant: BTreeMap<String, Vec<StreamId>>,
    /// The accounts whose requests it hears.
    known: Vec<AccountId>,
    /// Whether this step may have changed something.
    has_acted: bool,
    sync_due: Option<Time>,
    maintenance_due: Option<Time>,
}

impl JetStream {
    /// Opens the store on `disk`. An account's streams start with the notice of that account.
    pub fn open(
        disk: Box<dyn Disk>,
        router: Box<dyn RouterAccess>,
        capacity: Capacity,
        seed: [u8; 32],
        now: Time,
    ) -> Result<Self, OpenError> {
        let (router, mut rng) =
            (Neighbour(router), fastrand::Rng::with_seed(ChaCha8Rng::from_seed(seed).next_u64()));
        let (settings, server_name) =
            router.ask(|router| (router.options().jetstream.clone(), router.name().to_string()));
        let cx = Context {
            now,
            caller: Caller::Unrestricted,
            store: Store::open(disk, rng.u64(..)).map_err(OpenError)?,
            post: Post::default(),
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
            known: Vec::new(),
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
        router.ask(|router| {
            if *settings != router.options().jetstream {
                settings.clone_from(&router.options().jetstream);
            }
        });
        self.cx.now = now;
        self.cx.agenda.advance(now);
        self.run_ready();
    }

    /// Acts on a notice from the router.
    #[inline]
    pub fn handle_notice(&mut self, notice: Notice<'_>) {
        self.has_acted = true;
        match notice {
            Notice::Message { tag, account, sender, is_restricted, mut message } => {
                self.sender = Some(sender);
                self.cx.caller =
                    if is_restricted { Caller::Restricted(sender) } else { Caller::Unrestricted };
                message.reply.take_if(|reply| !self.may_answer(tag.into(), reply));
                if self.handle_message(tag.into(), account, message).is_none() {
                    // Its owner is gone. If that happened in a step that failed, it is still there.
                    self.cx.post.mail.unsubscribe(tag);
                }
            }
            Notice::Interest { tag, present } => {
                if let Tag::Listener(stream, key) = tag.into() {
                    self.with_consumer(stream, key, |consumer, cx| {
                        consumer.handle_interest(present, cx)
                    });
                }
            }
            Notice::Account(id) => self.handle_account(id),
        }
    }

    /// Whether this step has so much to send that it should end before the next notice.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.cx.post.mail.size() >= MAIL_BUDGET
    }

    /// Ends a step: saves its changes, and gives the mail that may then be sent.
    pub fn commit(&mut self) -> &mut Mail {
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
        Some(Event::Log(Level::Error, format!("JetStream could not close its store: {error}")))
    }

    /// Whether a message for `tag` keeps its reply subject.
    #[inline]
    fn may_answer(&self, tag: Tag, reply: &[u8]) -> bool {
        match tag {
            // A feed reads from it where a message is in its stream.
            Tag::Feed(..) => true,
            // An acknowledgement does no harm in any inbox, so the router need not be asked.
            Tag::Publish(..) if reply.starts_with(b"_INBOX.") => true,
            _ => !post::is_order(reply) && self.cx.may_deliver(reply, None),
        }
    }

    /// `None` if nothing has that tag.
    #[inline]
    pub(super) fn handle_message(
        &mut self,
        tag: Tag,
        account: AccountId,
        message: Message<'_>,
    ) -> Option<()> {
        match tag {
            Tag::Publish(stream, _) => {
                self.streams.get_mut(&stream)?.handle_publish(message, &mut self.cx)
            }
            Tag::DirectGet(stream, _) => {
                let last_on = message.subject.splitn(6, |&byte| byte == b'.').nth(5);
                self.streams.get(&stream)?.handle_direct_get(message, last_on, &mut self.cx);
            }
            Tag::MirrorGet(mirror, number) => self.handle_message(
                Tag::DirectGet(self.nearest_copy(mirror)?, number),
                account,
                message,
            )?,
            Tag::Feed(stream, number) => {
                self.streams.get_mut(&stream)?.handle_feed(number, message, &mut self.cx)?
            }
            Tag::Pull(stream, key) => {
                self.with_consumer(stream, key, |consumer, cx| consumer.handle_pull(message, cx))?;
            }
            Tag::Ack(stream, key) => {
                self.with_consumer(stream, key, |consumer, cx| consumer.handle_ack(message, cx))?
            }
            Tag::FlowControl(stream, key) => {
                self.with_consumer(stream, key, |consumer, cx| {
                    consumer.handle_flow_control(message, cx)
                })?;
            }
            Tag::Api(..) => {
                self.run_ready();
                self.handle_request(account, message);
            }
            Tag::Domain(_) => self.handle_domain_request(account, message),
            Tag::Transfer(number) => self.handle_transfer(number, message)?,
            Tag::Listener(..) => {}
        }
        Some(())
    }

    #[inline]
    fn with_consumer(
        &mut self,
        stream: StreamKey,
        key: ConsumerKey,
        act: impl FnOnce(&mut Consumer, &mut Context),
    ) -> Option<()> {
        self.streams.get_mut(&stream)?.with_consumer(key, &mut self.cx, act)
    }

    fn run_ready(&mut self) {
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
        let mut earlier = BTreeMap::new();
        for (key, mut stream) in mem::take(&mut self.streams) {
            stream.detach(MOVED, cx);
            earlier.insert(stream.id(), (key, stream));
        }
        self.abort_transfers(error);
        self.list_dormant();
        for id in self.known.clone() {
            request::listen(id, &mut self.cx);
            self.wake_streams(id, &mut earlier);
        }
    }

    fn handle_account(&mut self, id: AccountId) {
        let (name, limits) = self
            .cx
            .router
            .ask(|router| (router.account_name(id).to_string(), router.jetstream_limits(id)));
        match (limits, self.cx.accounts.enabled.get_mut(&id)) {
            (Some(limits), Some(account)) => return account.limits = limits,
            (Some(limits), None) => {
                self.cx.accounts.enabled.insert(id, Account { name, limits, ..Account::default() });
                self.wake_streams(id, &mut BTreeMap::new());
            }
            (None, Some(_)) => {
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
        if let Err(place) = self.known.binary_search(&id) {
            self.known.insert(place, id);
        }
        request::listen(id, &mut self.cx);
    }

    fn list_dormant(&mut self) {
        self.drop_unfinished();
        self.dormant.clear();
        for (id, saved) in self.cx.store.streams() {
            match serde_json::from_slice::<Definition>(saved) {
                Ok(definition) => self.dormant.entry(definition.account).or_default().push(id),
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

/// Clients know this status as a sign to ask again.
const MOVED: &str = "409 Leadership Change";

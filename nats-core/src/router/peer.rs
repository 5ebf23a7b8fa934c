use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;
use core::fmt;
use core::net::SocketAddr;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use hashbrown::HashTable;

use super::admission::Rights;
use super::expected::Expected;
use super::permits::Permits;
use super::remote::Remote;
use super::round_trip::RoundTrip;
use super::stats::SharedTraffic;
use super::subscription::Care;
use super::{AccountId, SubscriptionKey};
use crate::auth::Login;
use crate::cluster::LinkKind;
use crate::transport::{TlsSession, Transport, TransportKind};
use crate::types::Time;

/// Names one connection of one server, and is never given to another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId {
    cid: u64,
    index: u32,
}

impl ConnectionId {
    pub(crate) fn new(cid: u64, index: usize) -> Self {
        Self { cid, index: index as u32 }
    }

    /// The number that INFO, logs and monitoring show. It counts up from 1.
    pub fn cid(self) -> u64 {
        self.cid
    }

    pub(crate) fn index(self) -> usize {
        self.index as usize
    }
}

/// A small number, unique among the router's connections, for the driver to index its tables by.
#[inline]
pub fn index_of(id: ConnectionId) -> usize {
    id.index()
}

/// [`ConnectionId::index`] alone, for what cannot outlive the connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct PeerIndex(u32);

impl PeerIndex {
    /// The owner of an account's own subscriptions.
    pub(super) const NOBODY: Self = Self(u32::MAX);
    /// Equal to no owner at all.
    pub(super) const NEVER: Self = Self(u32::MAX - 1);

    #[inline(always)]
    pub(super) fn get(self) -> usize {
        self.0 as usize
    }
}

impl From<ConnectionId> for PeerIndex {
    fn from(id: ConnectionId) -> Self {
        Self(id.index)
    }
}

/// What is at the other end of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Client,
    /// Another server.
    Link(LinkKind),
    /// A machine inside the server.
    Service,
}

impl Kind {
    /// What monitoring and events call it.
    pub(crate) fn name(self) -> &'static str {
        if self == Self::Link(LinkKind::Leaf) { "Leafnode" } else { "Client" }
    }
}

/// What a client said of itself.
#[derive(Debug, Default)]
pub(crate) struct Identity {
    pub(crate) name: String,
    pub(crate) lang: String,
    pub(crate) version: String,
    pub(crate) accepts_info: bool,
}

/// What the rest of the server may know of a connection.
#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) id: ConnectionId,
    pub(crate) kind: Kind,
    /// Set once the handshake with another server is over.
    pub(crate) remote: Option<Box<Remote>>,
    /// Whether it counts as one of its account and user.
    pub(crate) admitted: bool,
    pub(crate) account: AccountId,
    pub(crate) login: Option<Box<Login>>,
    pub(crate) rights: Option<Arc<Rights>>,
    /// The requests that `allow_responses` lets it answer.
    pub(super) responses: Option<Box<Expected<()>>>,
    pub(crate) address: Option<SocketAddr>,
    /// Left out for plain TCP.
    pub(crate) transport: Option<Arc<Transport>>,
    pub(crate) started: Time,
    /// Set by CONNECT.
    pub(crate) identity: Option<Arc<Identity>>,
    pub(crate) understands_headers: bool,
    /// Hashed by sid.
    pub(super) subscriptions: HashTable<SubscriptionKey>,
    /// How many of them have reached their UNSUB count, but are not yet removed.
    pub(super) spent: AtomicUsize,
    pub(super) received: SharedTraffic,
    pub(super) sent: SharedTraffic,
    last_active: AtomicU64,
    pub(super) round_trip: RoundTrip,
    /// Whether its first PING is answered, before which some clients expect nothing else.
    pub(super) has_had_pong: AtomicBool,
    /// Whether it may be sent an INFO unasked.
    pub(crate) accepts_info: AtomicBool,
}

impl Peer {
    pub(super) fn new(
        id: ConnectionId,
        kind: Kind,
        address: Option<SocketAddr>,
        now: Time,
    ) -> Self {
        Self {
            id,
            kind,
            remote: None,
            admitted: false,
            account: AccountId::GLOBAL,
            login: None,
            rights: None,
            responses: None,
            address,
            transport: None,
            started: now,
            identity: None,
            understands_headers: false,
            subscriptions: HashTable::new(),
            spent: AtomicUsize::new(0),
            received: SharedTraffic::default(),
            sent: SharedTraffic::default(),
            last_active: AtomicU64::new(now.unix_nanos()),
            round_trip: RoundTrip::new(),
            has_had_pong: AtomicBool::new(false),
            accepts_info: AtomicBool::new(false),
        }
    }

    pub(crate) fn is_client(&self) -> bool {
        self.kind == Kind::Client
    }

    pub(crate) fn is_route(&self) -> bool {
        self.kind == Kind::Link(LinkKind::Route)
    }

    /// Whether it is a leaf connection, with a leaf or a hub at the other end.
    pub(crate) fn is_leaf(&self) -> bool {
        self.kind == Kind::Link(LinkKind::Leaf)
    }

    /// The name that it was admitted under, which may be empty.
    pub(crate) fn user(&self) -> &str {
        self.rights.as_ref().map_or("", |rights| &rights.grant.user)
    }

    #[inline]
    pub(crate) fn permits(&self) -> Option<&Permits> {
        self.rights.as_ref()?.permits.as_ref()
    }

    pub(crate) fn may_subscribe(&self, pattern: &[u8], queue: Option<&[u8]>) -> bool {
        self.permits().is_none_or(|permits| permits.allows_subscription(pattern, queue))
    }

    /// What its permissions ask of each delivery to such a subscription.
    pub(super) fn care(&self, pattern: &[u8], queue: Option<&[u8]>) -> Care {
        let mut care = Care::empty();
        if let Some(permits) = self.permits() {
            care.set(Care::OVERLAPS_DENY, permits.denies_part_of(pattern, queue));
            care.set(Care::OWNER_HAS_DENIES, permits.denies_anything());
            care.set(Care::NOTES_REPLIES, permits.responses.is_some());
        }
        care
    }

    pub(super) fn allow_response(&mut self, reply: Box<[u8]>, now: Time) {
        let allowance = self.permits().and_then(|permits| permits.responses);
        if let (Some(allowance), Some(responses)) = (allowance, &mut self.responses) {
            responses.insert(reply, (), allowance, now);
        }
    }

    /// Uses up one of the answers that it may send to `reply`, if any is left.
    pub(crate) fn take_response(&self, reply: &[u8], now: Time) -> bool {
        self.responses.as_ref().is_some_and(|it| it.take_one(reply, now, |()| false).is_some())
    }

    pub(crate) fn transport_kind(&self) -> TransportKind {
        self.transport.as_ref().map_or(TransportKind::Tcp, |transport| transport.kind)
    }

    pub(crate) fn tls(&self) -> Option<&TlsSession> {
        self.transport.as_ref()?.tls.as_ref()
    }

    pub(crate) fn subscription_count(&self) -> usize {
        self.subscriptions.len() - self.spent.load(Relaxed)
    }

    pub(crate) fn end_handshake(&self, accepts_info: bool) {
        self.has_had_pong.store(true, Relaxed);
        self.accepts_info.store(accepts_info, Relaxed);
    }

    /// Notes a message or a change of subscriptions. Keepalive does not count.
    pub(crate) fn touch(&self, now: Time) {
        self.last_active.store(now.unix_nanos(), Relaxed);
    }

    pub(super) fn last_active(&self) -> Time {
        Time::from_unix_nanos(self.last_active.load(Relaxed))
    }
}

/// The start of each log line about the connection.
impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(client) = self.transport.as_ref().and_then(|via| via.forwarded_for) {
            write!(f, "{client}/")?;
        }
        let cid = self.id.cid;
        let label = match (self.kind, self.transport_kind()) {
            (Kind::Link(kind), _) => kind.wording().1,
            (_, TransportKind::WebSocket) => "wid",
            _ => "cid",
        };
        match (self.address, self.transport_kind()) {
            (Some(address), _) => write!(f, "{address} - {label}:{cid}")?,
            (None, TransportKind::Unix) => write!(f, "unix - cid:{cid}")?,
            (None, _) => write!(f, "pipe - cid:{cid}")?,
        }
        let Some(Identity { name, lang, version, .. }) = self.identity.as_deref() else {
            return Ok(());
        };
        let mut lead = " - \"";
        for (prefix, part) in [("v", version), ("", lang), ("", name)] {
            if !part.is_empty() {
                write!(f, "{lead}{prefix}{}", part.escape_debug())?;
                lead = ":";
            }
        }
        if lead == ":" { f.write_str("\"") } else { Ok(()) }
    }
}

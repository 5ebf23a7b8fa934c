use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;
use core::net::SocketAddr;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use serde::Serialize;

use super::admission::CompiledGrant;
use super::gateway_replies::Deadline;
use super::pending_replies::PendingReplies;
use super::permissions::CompiledPermissions;
use super::remote::Remote;
use super::rtt::RoundTrip;
use super::stats::SharedTraffic;
use super::subscription::DeliveryFlags;
use crate::types::{AccountId, IncrementalTable, SubscriptionKey};

use crate::transport::{TlsSession, Transport, TransportKind};
use crate::types::{ConnectionId, Kind, Time};

/// A compact [`ConnectionId::index`], for data that cannot outlive the connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct PeerIndex(u32);

impl PeerIndex {
    /// The owner of the subscriptions that belong to an account rather than to a connection.
    pub(super) const ACCOUNT: Self = Self(u32::MAX);
    /// Differs from the owner of every subscription.
    pub(super) const NONE: Self = Self(u32::MAX - 1);

    #[inline(always)]
    pub(super) fn get(self) -> usize {
        self.0 as usize
    }
}

impl From<ConnectionId> for PeerIndex {
    fn from(id: ConnectionId) -> Self {
        Self(id.index() as u32)
    }
}

/// The name, language, version and INFO support from a client's CONNECT.
#[derive(Debug, Default)]
pub(crate) struct Identity {
    pub(crate) name: String,
    pub(crate) lang: String,
    pub(crate) version: String,
    pub(crate) accepts_info: bool,
}

/// The details from a user's JWT that monitoring shows.
#[derive(Debug, Serialize)]
pub(crate) struct Principal {
    /// Omitted for a bearer token, which alone is enough to log in.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) jwt: Option<String>,
    pub(crate) issuer_key: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) tags: Vec<String>,
    #[serde(skip)]
    pub(crate) name: String,
}

/// The facts from authentication that reports show beside the user's name.
#[derive(Debug)]
pub(crate) struct AuthDetails {
    pub(crate) principal: Option<Arc<Principal>>,
    /// The name in the credentials, while the connection is authenticated as no user.
    pub(crate) claimed_user: Option<Box<str>>,
    /// The public key of the trusted proxy that the connection came through.
    pub(crate) proxy_key: Option<Arc<str>>,
}

/// Whether a connection is still served.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum PeerState {
    Open,
    /// A newer link to the same server has taken over, and this link is about to close.
    Replaced,
    /// The connection has closed, and keeps its slot until its subscriptions are removed.
    Closed,
}

/// The router's record of a connection, shared with other threads.
#[derive(Debug)]
pub(crate) struct Peer {
    pub(crate) id: ConnectionId,
    pub(crate) kind: Kind,
    pub(super) state: PeerState,
    /// Set once the handshake with another server is complete.
    pub(crate) remote: Option<Box<Remote>>,
    /// Whether the connection is included in the connection counts of its account and user.
    pub(crate) admitted: bool,
    /// Change this only through [`Router::move_to_account`](super::Router::move_to_account).
    pub(crate) account: AccountId,
    /// Absent for most connections, so boxed.
    pub(crate) auth_details: Option<Box<AuthDetails>>,
    pub(crate) compiled_grant: Option<Arc<CompiledGrant>>,
    /// The reply subjects that `allow_responses` lets the connection publish to.
    pub(super) responses: Option<Box<PendingReplies<()>>>,
    /// Until when the client may be responding to a mapped reply subject.
    pub(super) mapped_replies: Deadline,
    pub(crate) address: Option<SocketAddr>,
    /// `None` for plain TCP.
    pub(crate) transport: Option<Arc<Transport>>,
    pub(crate) started: Time,
    /// Set by CONNECT.
    pub(crate) identity: Option<Arc<Identity>>,
    pub(crate) supports_headers: bool,
    /// Whether the connection is already included in the counts of slow consumers.
    pub(super) is_counted_as_slow: bool,
    /// Hashed by sid.
    pub(super) subscriptions: IncrementalTable<SubscriptionKey>,
    /// The bucket of `subscriptions` at which the removal of all of them continues.
    pub(super) removal_cursor: u32,
    /// The number of subscriptions that have reached their UNSUB limit, but are not yet removed.
    pub(super) max_reached_count: AtomicUsize,
    pub(super) received: SharedTraffic,
    pub(super) sent: SharedTraffic,
    last_active: AtomicU64,
    pub(super) round_trip: RoundTrip,
    /// Whether the client's first PING was answered. Some clients expect nothing else before that
    /// PONG.
    pub(super) first_pong_sent: AtomicBool,
    /// Whether the client accepts asynchronous INFO updates.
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
            state: PeerState::Open,
            remote: None,
            admitted: false,
            account: AccountId::GLOBAL,
            auth_details: None,
            compiled_grant: None,
            responses: None,
            mapped_replies: Deadline::default(),
            address,
            transport: None,
            started: now,
            identity: None,
            is_counted_as_slow: false,
            supports_headers: false,
            subscriptions: IncrementalTable::default(),
            removal_cursor: 0,
            max_reached_count: AtomicUsize::new(0),
            received: SharedTraffic::default(),
            sent: SharedTraffic::default(),
            last_active: AtomicU64::new(now.unix_nanos()),
            round_trip: RoundTrip::new(),
            first_pong_sent: AtomicBool::new(false),
            accepts_info: AtomicBool::new(false),
        }
    }

    pub(crate) fn is_client(&self) -> bool {
        self.kind.rules().is_client
    }

    pub(super) fn is_closed(&self) -> bool {
        match self.state {
            PeerState::Open | PeerState::Replaced => false,
            PeerState::Closed => true,
        }
    }

    /// Whether the connection sends and receives the subjects of `account`.
    pub(crate) fn carries(&self, account: AccountId) -> bool {
        self.account == account || self.kind.rules().spans_accounts
    }

    /// The name of the authenticated user, which may be empty.
    pub(crate) fn user(&self) -> &str {
        self.compiled_grant.as_ref().map_or("", |it| &it.grant.user)
    }

    /// The user that the credentials name, if they were refused or no authentication is required.
    pub(super) fn unverified_user(&self) -> Option<&str> {
        self.auth_details.as_ref()?.claimed_user.as_deref().filter(|_| self.user().is_empty())
    }

    /// The details from the user's JWT, if the connection was authenticated by one.
    pub(crate) fn principal(&self) -> Option<&Arc<Principal>> {
        self.auth_details.as_ref()?.principal.as_ref()
    }

    #[inline]
    pub(crate) fn permissions(&self) -> Option<&CompiledPermissions> {
        self.compiled_grant.as_ref()?.permissions.as_ref()
    }

    /// Checks the connection's subscribe permission. A connection with no permissions is allowed.
    pub(crate) fn may_subscribe(&self, pattern: &[u8], queue: Option<&[u8]>) -> bool {
        self.permissions().is_none_or(|permissions| permissions.allows_subscribe(pattern, queue))
    }

    /// The checks that the connection's permissions add to each delivery to such a subscription.
    pub(super) fn delivery_flags(&self, pattern: &[u8], queue: Option<&[u8]>) -> DeliveryFlags {
        let mut flags = DeliveryFlags::empty();
        if let Some(permissions) = self.permissions() {
            flags.set(DeliveryFlags::OVERLAPS_DENY, permissions.denies_part_of(pattern, queue));
            flags.set(DeliveryFlags::OWNER_HAS_DENIES, permissions.denies_anything());
            flags.set(DeliveryFlags::TRACKS_REPLIES, permissions.responses.is_some());
        }
        flags
    }

    /// Lets the connection respond on `reply`, if it has `allow_responses`.
    #[inline]
    pub(super) fn allow_response(&self, reply: &[u8], now: Time) {
        if let Some(responses) = &self.responses
            && let Some(limit) = self.permissions().and_then(|permissions| permissions.responses)
        {
            responses.insert(reply.into(), (), limit, now);
        }
    }

    /// Consumes one response that `allow_responses` permits on `reply`. Returns false if none is
    /// left.
    pub(crate) fn consume_response_permission(&self, reply: &[u8], now: Time) -> bool {
        self.responses.as_ref().is_some_and(|it| it.consume(reply, now, |()| false).is_some())
    }

    pub(crate) fn transport_kind(&self) -> TransportKind {
        self.transport.as_ref().map_or(TransportKind::Tcp, |transport| transport.kind)
    }

    pub(crate) fn tls(&self) -> Option<&TlsSession> {
        self.transport.as_ref()?.tls.as_ref()
    }

    pub(crate) fn subscription_count(&self) -> usize {
        self.subscriptions.len() - self.max_reached_count.load(Relaxed)
    }

    pub(crate) fn end_handshake(&self, accepts_info: bool) {
        self.first_pong_sent.store(true, Relaxed);
        self.accepts_info.store(accepts_info, Relaxed);
    }

    /// Records activity: a message or a change of subscriptions. PING and PONG do not count.
    pub(crate) fn touch(&self, now: Time) {
        self.last_active.store(now.unix_nanos(), Relaxed);
    }

    pub(super) fn last_active(&self) -> Time {
        Time::from_unix_nanos(self.last_active.load(Relaxed))
    }
}

/// The prefix of each log line about the connection.
impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(client) = self.transport.as_ref().and_then(|via| via.forwarded_for) {
            write!(f, "{client}/")?;
        }
        let cid = self.id.cid();
        let rules = self.kind.rules();
        let is_websocket = self.transport_kind() == TransportKind::WebSocket;
        let label = if is_websocket { rules.websocket_log_label } else { rules.log_label };
        match (self.address, self.transport_kind()) {
            (Some(address), _) => write!(f, "{address} - {label}:{cid}")?,
            (None, TransportKind::Unix) => write!(f, "unix - cid:{cid}")?,
            (None, _) => write!(f, "pipe - cid:{cid}")?,
        }
        let Some(Identity { name, lang, version, .. }) = self.identity.as_deref() else {
            return Ok(());
        };
        let mut separator = " - \"";
        for (prefix, part) in [("v", version), ("", lang), ("", name)] {
            if !part.is_empty() {
                write!(f, "{separator}{prefix}{}", part.escape_debug())?;
                separator = ":";
            }
        }
        if separator == ":" { f.write_str("\"") } else { Ok(()) }
    }
}

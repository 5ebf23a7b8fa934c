use alloc::boxed::Box;
use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use super::Principal;
use super::admission::CompiledGrant;
use super::{Identity, Peer, Router};
use crate::config::Account;
use crate::transport::{TlsSession, Transport, TransportKind};
use crate::types::{CloseReason, ConnectionId, Kind, Time, Traffic};

/// A snapshot of one connection.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ConnectionReport {
    /// The connection's id.
    pub id: ConnectionId,
    /// The client's address. An in-memory connection has none.
    pub address: Option<SocketAddr>,
    /// When the connection was accepted.
    pub started: Time,
    /// When the client last sent or received a message, or changed its subscriptions.
    pub last_active: Time,
    /// The round-trip time from the last PING to its PONG or, before that, from INFO to CONNECT.
    pub rtt: Option<Duration>,
    /// The number of subscriptions, now or when the connection closed.
    pub subscriptions: usize,
    /// The messages that the client published.
    pub received: Traffic,
    /// The messages queued for the client.
    pub sent: Traffic,
    /// The time and reason of the close, if the connection is closed.
    pub closed: Option<(Time, CloseReason)>,
    pub(crate) kind: Kind,
    identity: Option<Arc<Identity>>,
    account: Arc<Account>,
    compiled_grant: Option<Arc<CompiledGrant>>,
    pub(crate) principal: Option<Arc<Principal>>,
    unverified_user: Option<Box<str>>,
    pub(crate) proxy_key: Option<Arc<str>>,
    transport: Option<Arc<Transport>>,
}

impl ConnectionReport {
    /// The name that the client gave in CONNECT, which may be empty.
    pub fn name(&self) -> &str {
        self.identity.as_ref().map_or("", |identity| &identity.name)
    }

    /// The name of the connection's account.
    pub fn account(&self) -> &str {
        &self.account.name
    }

    /// The authenticated user, which may be empty and is never a secret.
    pub fn user(&self) -> &str {
        self.compiled_grant.as_ref().map_or("", |it| &it.grant.user)
    }

    /// The authenticated user or, if there is none, the user named in the credentials.
    pub(crate) fn claimed_user(&self) -> &str {
        self.unverified_user.as_deref().unwrap_or(self.user())
    }

    pub(crate) fn account_tag(&self) -> &str {
        self.account.tag()
    }

    pub(crate) fn lang(&self) -> &str {
        self.identity.as_ref().map_or("", |identity| &identity.lang)
    }

    pub(crate) fn version(&self) -> &str {
        self.identity.as_ref().map_or("", |identity| &identity.version)
    }

    /// The client's IP address, or an empty string.
    pub(crate) fn host(&self) -> String {
        self.address.map(|address| address.ip().to_canonical().to_string()).unwrap_or_default()
    }

    pub(crate) fn client_type(&self) -> &'static str {
        match self.transport.as_ref().map(|transport| transport.kind) {
            Some(TransportKind::WebSocket) => "websocket",
            _ => "nats",
        }
    }

    pub(crate) fn tls(&self) -> Option<&TlsSession> {
        self.transport.as_ref()?.tls.as_ref()
    }
}

impl Router {
    /// The open connections, in no particular order.
    pub fn connections(&self) -> Vec<ConnectionReport> {
        self.clients().map(|peer| self.with_dates(self.report(peer))).collect()
    }

    /// The most recently closed connections, oldest first.
    pub fn closed_connections(&self) -> Vec<ConnectionReport> {
        self.closed.iter().map(|closed| self.with_dates(closed.report.clone())).collect()
    }

    /// Converts the times of a report to dates, as the public API returns them.
    fn with_dates(&self, report: ConnectionReport) -> ConnectionReport {
        let date = |time| self.date(time).into();
        ConnectionReport {
            started: date(report.started),
            last_active: date(report.last_active),
            closed: report.closed.map(|(time, reason)| (date(time), reason)),
            ..report
        }
    }

    pub(crate) fn report(&self, peer: &Peer) -> ConnectionReport {
        ConnectionReport {
            id: peer.id,
            address: peer.address,
            started: peer.started,
            last_active: peer.last_active(),
            rtt: peer.rtt(),
            subscriptions: peer.subscription_count(),
            received: peer.received.get(),
            sent: peer.sent.get(),
            closed: None,
            kind: peer.kind,
            identity: peer.identity.clone(),
            account: self.accounts[peer.account].config.clone(),
            compiled_grant: peer.compiled_grant.clone(),
            principal: peer.principal().cloned(),
            unverified_user: peer.unverified_user().map(Box::from),
            proxy_key: peer.auth_details.as_ref().and_then(|it| it.proxy_key.clone()),
            transport: peer.transport.clone(),
        }
    }
}

//! The routes, gateways and leaf connections of a [`Server`].

use alloc::vec::Vec;
use core::fmt::Display;
use core::net::SocketAddr;
use core::time::Duration;

use super::Server;
use crate::cluster::Dial;
use crate::config::Options;
use crate::steps::{self, Driver};
use crate::transport::Transport;
use crate::types::{CloseReason, ConnectionId, Level, LinkKind, Time};

/// A request to open a TCP connection to another server.
///
/// Answer it with [`Server::handle_dialled`] or [`Server::handle_dial_failure`]. The server asks
/// for no other connection to that peer meanwhile.
#[derive(Debug)]
#[must_use = "the server waits for the result of each dial"]
pub struct DialRequest(Dial);

impl DialRequest {
    /// The host name or IP address, without brackets.
    pub fn host(&self) -> &str {
        &self.0.url.host
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.0.url.port
    }

    /// How long to try each address.
    pub fn timeout(&self) -> Duration {
        self.0.timeout
    }

    /// The host's `resolved` addresses in the order in which to try them, without those that have
    /// turned out to be this server's own.
    pub fn order_addresses(&self, resolved: Vec<SocketAddr>) -> Vec<SocketAddr> {
        self.0.order_addresses(resolved)
    }
}

/// Routes, gateways and leaf connections. Once added, such a connection is driven like a client's.
/// An accepted one is closed at once if the options have no port for its kind.
impl Server {
    /// Adds a connection from `address` that was accepted on `cluster.port`.
    pub fn accept_route(&mut self, address: SocketAddr, now: Time) -> ConnectionId {
        self.add_link((LinkKind::Route, None), address, now)
    }

    /// Adds a connection from `address` that was accepted on `leafnodes.port`.
    pub fn accept_leaf(&mut self, address: SocketAddr, now: Time) -> ConnectionId {
        self.add_link((LinkKind::Leaf, None), address, now)
    }

    /// Adds a connection from `address` that was accepted on `gateway.port`.
    pub fn accept_gateway(&mut self, address: SocketAddr, now: Time) -> ConnectionId {
        self.add_link((LinkKind::Gateway, None), address, now)
    }

    /// Returns the next connection to make.
    pub fn poll_dial(&mut self) -> Option<DialRequest> {
        self.dials.pop_front().map(DialRequest)
    }

    /// Adds the connection that was made to `address` for `dial`.
    pub fn handle_dialled(
        &mut self,
        DialRequest(dial): DialRequest,
        address: SocketAddr,
        now: Time,
    ) -> ConnectionId {
        self.add_link((dial.kind, Some(&dial)), address, now)
    }

    /// Logs that `dial` has failed, and schedules the next attempt.
    pub fn handle_dial_failure(&mut self, dial: DialRequest, cause: impl Display, now: Time) {
        self.call(now, |server| {
            server
                .driver
                .write(|state, _, out, now| state.handle_dial_failure(&dial.0, &cause, out, now));
        });
    }

    /// Runs a step of the cluster. Returns false if none is due.
    pub(super) fn run_cluster(&mut self) -> bool {
        let is_due = self.driver.queues.has_input(self.cluster.id());
        if is_due {
            self.dials.extend(self.cluster.step(&mut self.driver));
        }
        is_due
    }

    fn add_link(
        &mut self,
        (kind, dial): (LinkKind, Option<&Dial>),
        address: SocketAddr,
        now: Time,
    ) -> ConnectionId {
        self.call(now, |server| {
            let link = server.driver.write(|state, queues, out, now| {
                let (mut link, queue) =
                    steps::register_link(state, (kind, dial), address, out, now);
                queues.add_socket(link.id(), queue, Some(kind));
                let Options { cluster, gateway, leafnodes, .. } = state.router.options();
                let port = match kind {
                    LinkKind::Route => cluster.port,
                    LinkKind::Leaf => leafnodes.port,
                    LinkKind::Gateway => gateway.port,
                };
                if dial.is_some() || port.is_some() {
                    link.handle_negotiated(state, Some(address), Transport::default(), out, now);
                } else {
                    let (reason, cause) =
                        (CloseReason::WrongPort, "no port is configured for this kind of link");
                    link.handle_transport_error(&state.router, reason, Level::Error, &cause, out);
                }
                link
            });
            server.add_connection(link)
        })
    }
}

#[cfg(test)]
mod tests {
    use alloc::format;

    use super::*;

    #[test]
    fn gateway_is_unanswered_until_its_first_pong_or_if_discovered_its_first_failure() {
        let now = Time::UNIX_EPOCH;
        let config = "gateway { name: a, port: 1, gateways: [{ name: b, url: 'nats://b:1' }] }";
        let mut server = Server::new(config.parse().unwrap(), [1; 32], now).unwrap();
        let unanswered = |server: &Server| {
            format!("{:?}", server.driver.state.read().router.unanswered_gateways())
        };
        let dial = server.poll_dial().unwrap();
        server.handle_dial_failure(dial, "refused", now);
        let now = now + Duration::from_secs(1);
        server.handle_timeout(now);
        let dial = server.poll_dial().unwrap();
        let link = server.handle_dialled(dial, "10.0.0.2:1".parse().unwrap(), now);
        let info = r#"INFO {"server_id":"B","gateway":"b","gateway_iom":true,"gateway_nrp":true}"#;
        server.handle_input(link, format!("{info}\r\n").as_bytes(), now);
        assert_eq!(unanswered(&server), r#"{"b"}"#);

        let gossip = r#"INFO {"gateway":"c","gateway_cmd":1,"gateway_urls":["c:1"]}"#;
        server.handle_input(link, format!("{gossip}\r\nPONG\r\n").as_bytes(), now);
        assert_eq!(unanswered(&server), r#"{"c"}"#);
        let dial = server.poll_dial().unwrap();
        server.handle_dial_failure(dial, "refused", now);
        server.handle_close(link, CloseReason::ClientClosed, now);
        assert_eq!(unanswered(&server), "{}");
    }
}

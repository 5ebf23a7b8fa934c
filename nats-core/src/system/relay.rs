//! In a supercluster, takes a user's request about its own account to every server.
//!
//! A Go server answers such a request from another server only in the system account, where it has
//! the account's name in its subject. Its own users' requests arrive there too. So the first server
//! passes the request on in that form, and no other member answers the original.

use alloc::format;

use super::endpoint::{Endpoint, EndpointScope, SystemRequestKind};
use crate::internal::SendQueue;
use crate::protocol::Message;
use crate::router::{Relation, Router};
use crate::subject;
use crate::types::{AccountId, ConnectionId, Time};

/// Passes on `request` if it must be answered in the system account. Returns false if this server is
/// to answer it as it is.
pub(super) fn relay(
    (endpoint, request): (&Endpoint, Message<'_>),
    (account, sender): (AccountId, ConnectionId),
    (router, rng): (&Router, &mut fastrand::Rng),
    send_queue: &mut SendQueue,
    now: Time,
) -> bool {
    let report = match (endpoint.scope, endpoint.kind) {
        (EndpointScope::OwnAccount, SystemRequestKind::Connz) => "CONNZ",
        (EndpointScope::OwnAccount, SystemRequestKind::Accstatz) => "STATZ",
        _ => return false,
    };
    let name = router.account_name(account);
    let (Some(system), Some(reply)) = (router.system_account(), request.reply) else {
        return false;
    };
    if !router.options().has_gateways() || !is_nameable(name) {
        return false;
    }
    match router.peer_if_open(sender).and_then(|peer| Some(peer.remote.as_ref()?.relation)) {
        // A hub sends the request to each member itself.
        Some(Relation::Hub) => return false,
        Some(Relation::Route | Relation::InboundGateway | Relation::OutboundGateway) => {}
        Some(Relation::Leaf) | None if !router.may_respond_to(sender, account, reply, now) => {}
        Some(Relation::Leaf) | None => {
            let subject = format!("$SYS.REQ.ACCOUNT.{name}.{report}");
            let reply = router.map_responses(system, (account, reply), rng, now);
            let request = Message::new(subject.as_bytes(), request.payload);
            send_queue.publish(system, request.with_reply(&reply));
        }
    }
    true
}

/// Whether a subject can name this one account. `PING` stands for all.
fn is_nameable(account: &str) -> bool {
    let is_separator = |it: char| it == '.' || it.is_whitespace();
    subject::is_literal(account.as_bytes()) && !account.contains(is_separator) && account != "PING"
}

//! Takes a mapped response to the server that has mapped the reply subject.
//!
//! No server on the way delivers the response. That server then publishes it on the plain subject,
//! for its own cluster and for all others.

use alloc::boxed::Box;

use smallvec::SmallVec;

use super::{GATEWAY_REPLY_PREFIX, NameHash, ReplyPrefix};
use crate::output::Frame;
use crate::router::forwarding::ForwardTarget;
use crate::router::peer::PeerState;
use crate::router::subscription::Role;
use crate::router::{AccountState, Matches, Peer, Publisher, Relation, Router};
use crate::types::{AccountId, ConnectionId};

/// The interest with which a leaf connection asks for mapped responses.
const LEAF_PATTERN: &[u8] = b"_GR_.>";

/// The links on which a response goes out mapped, instead of being delivered.
#[derive(Debug)]
pub(in crate::router) struct ReturnPath {
    account: AccountId,
    prefix: ReplyPrefix,
    links: SmallVec<[ConnectionId; 1]>,
}

type Links<'a> = SmallVec<[&'a Peer; 1]>;

impl<'a> Publisher<'a> {
    /// Replaces the `matches` of the current message, which has come from a link on `subject` with
    /// `prefix`, unless the response is to be published here.
    #[inline(never)]
    pub(crate) fn route_mapped_response(
        &mut self,
        (account, prefix): (&AccountState, ReplyPrefix),
        subject: &[u8],
        matches: &mut Matches<'a>,
    ) {
        let router = self.router;
        let ingress = self.ingress.as_mut().expect("the response has come from a link");
        // The sender has not chosen among the queue groups.
        ingress.queues = None;
        let own = router.gateway_replies.as_ref().map(|replies| replies.own_prefix);
        let is_for_this_cluster = own.is_some_and(|own| own.cluster() == prefix.cluster());
        match ingress.relation {
            Relation::InboundGateway if is_for_this_cluster => {
                let routes = router.open_links.routes.iter().map(|&id| router.peer(id));
                let mut origin = routes.filter(|it| it.reply_hash() == Some(prefix.server()));
                match origin.find(|route| route.accepts_response(subject)) {
                    Some(route) => set_path(matches, (account, prefix), [route].into()),
                    // The origin is this server, or it is gone and its client may have reconnected.
                    None => ingress.is_returned_response = true,
                }
            }
            Relation::Route if is_for_this_cluster => ingress.is_returned_response = true,
            // A Go server also sends a mapped response to whoever subscribes to `>`. Such a copy
            // must not be passed on.
            Relation::Route if own.is_some() => matches.clear(),
            Relation::InboundGateway | Relation::OutboundGateway => matches.clear(),
            relation @ (Relation::Route | Relation::Leaf | Relation::Hub) => {
                let follows_interest = own.is_some() && matches!(relation, Relation::Leaf);
                if !self.send_toward_cluster((account, prefix), subject, matches)
                    && !follows_interest
                {
                    matches.clear();
                }
            }
        }
    }

    /// Replaces `matches` with the gateway to the cluster of `prefix`, or else with the leaf
    /// connections that lead to gateways. Returns false if there is no such link.
    #[inline(never)]
    pub(super) fn send_toward_cluster(
        &self,
        (account, prefix): (&AccountState, ReplyPrefix),
        subject: &[u8],
        matches: &mut Matches<'a>,
    ) -> bool {
        let mut gateways = self.router.outbound_gateways();
        let mut links = match gateways.find(|link| link.reply_hash() == Some(prefix.cluster())) {
            Some(gateway) => [gateway].into(),
            None => self.leaf_connections_to_gateways(account),
        };
        links.retain(|link| link.accepts_response(subject));
        let has_path = !links.is_empty();
        if has_path {
            set_path(matches, (account, prefix), links);
        }
        has_path
    }

    /// The leaf connections that ask for mapped responses: one per cluster, and none to where the
    /// current message has come from.
    fn leaf_connections_to_gateways(&self, account: &AccountState) -> Links<'a> {
        let (router, mut links) = (self.router, Links::new());
        let mut clusters: SmallVec<[&[u8]; 2]> =
            self.ingress.and_then(|ingress| ingress.origin).into_iter().collect();
        for &key in Matches::of(account, LEAF_PATTERN).remote.iter().copied().flatten() {
            let subscription = &router.subscriptions[key];
            let Role::Remote { .. } = subscription.role() else { continue };
            let link = &router.peers[subscription.owner.get()];
            let may_forward = |to: Relation| {
                to.is_leaf_connection()
                    && self.ingress.is_none_or(|it| it.relation.forwards_messages_to(to))
            };
            if router.pattern(subscription).starts_with(GATEWAY_REPLY_PREFIX)
                && link.id != self.sender.id
                && link.remote.as_ref().is_some_and(|remote| may_forward(remote.relation))
                && subscription.origin().is_none_or(|cluster| !clusters.contains(&cluster))
            {
                clusters.extend(subscription.origin());
                links.push(link);
            }
        }
        links
    }

    /// Adds the links of `path` to the targets of `frame`. Returns false if none may receive it.
    #[inline(never)]
    pub(in crate::router) fn forward_on_path(
        &mut self,
        path: &ReturnPath,
        frame: &Frame<'_>,
    ) -> bool {
        let before = self.targets.len();
        for link in path.links.iter().map(|&id| self.router.peer(id)) {
            // A JetStream delivery has the subject of a stored message, which the link may not see.
            if link.permissions().is_none_or(|it| !it.denies_replay(frame.message.subject, None)) {
                let subject = path.prefix.map(frame.routing_subject());
                self.targets.push(ForwardTarget::renamed(link, path.account, subject));
            }
        }
        self.targets.len() > before
    }
}

fn set_path(
    matches: &mut Matches<'_>,
    (account, prefix): (&AccountState, ReplyPrefix),
    links: Links<'_>,
) {
    let links = links.iter().map(|link| link.id).collect();
    matches.clear();
    matches.return_path = Some(Box::new(ReturnPath { account: account.id, prefix, links }));
}

impl Peer {
    fn reply_hash(&self) -> Option<NameHash> {
        self.remote.as_ref()?.reply_hash
    }

    /// A link's permissions apply to the plain `subject` of a mapped response.
    fn accepts_response(&self, subject: &[u8]) -> bool {
        self.state == PeerState::Open
            && self.permissions().is_none_or(|it| it.allows_delivery(subject, None))
    }
}

impl Router {
    /// With gateways, asks the leaf connections of `account` for mapped responses. A Go server that
    /// has leaves of its own passes their responses on only then.
    pub(in crate::router) fn update_mapped_response_interest(&mut self, account: AccountId) {
        let state = &mut self.accounts[account];
        let is_needed = self.gateway_replies.is_some() && state.leaves > 0;
        if let Some(key) = state.replies.leaf_interest.take_if(|_| !is_needed) {
            self.remove_from_index(key);
        } else if is_needed && state.replies.leaf_interest.is_none() {
            let key = self.add_account_subscription(account, LEAF_PATTERN, Role::InterestOnly);
            self.accounts[account].replies.leaf_interest = Some(key);
        }
    }
}

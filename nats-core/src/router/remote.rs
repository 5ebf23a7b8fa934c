//! The open routes, gateways and leaf connections, and the subscriptions received from them.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::account_state::random_token;
use super::advertising::InterestChange;
use super::gateways::GatewayLinks;
use super::interest_sync::InterestSync;
use super::origins::{self, OriginSupport};
use super::peer::{PeerIndex, PeerState};
use super::subscription::{DeliveryFlags, NewSubscription, Role};
use super::{NameHash, Peer, Router};
use crate::protocol::{Dialect, LinkScope, MSG_TRACE_PROTOCOL};
use crate::types::{AccountId, ConnectionId, SubscriptionKey};

/// The prefix of the loop detection subjects of leaf connections. Permissions do not apply to them.
pub(crate) const LOOP_PREFIX: &[u8] = b"$LDS.";

/// The name of the cluster that a leaf is in.
pub(crate) type OriginCluster = Arc<[u8]>;

/// The role of the remote server of a link.
///
/// Like [`Kind`](crate::types::Kind), this has no `PartialEq`, so that every rule names every
/// relation.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Relation {
    /// A member of the same cluster. The link carries every account, for one hop.
    Route,
    /// A leaf that dialled this server. This server advertises the leaf's interest to the whole
    /// cluster.
    Leaf,
    /// A hub that this server dialled. Each member of this cluster has a link of its own to it.
    Hub,
    /// A member of another cluster that this server dialled. This server sends it messages, and
    /// receives the interest of its whole cluster.
    OutboundGateway,
    /// A member of another cluster that dialled this server. This server receives its messages, and
    /// sends it the interest of this whole cluster.
    InboundGateway,
}

impl Relation {
    /// Whether the remote server has this server's accounts, and applies their imports and mappings
    /// itself. If so, this server must not apply them again to messages from the link.
    pub(crate) fn applies_imports(self) -> bool {
        match self {
            Self::Route | Self::OutboundGateway | Self::InboundGateway => true,
            Self::Leaf | Self::Hub => false,
        }
    }

    /// Whether the link is a leaf connection, in either direction.
    pub(crate) fn is_leaf_connection(self) -> bool {
        match self {
            Self::Leaf | Self::Hub => true,
            Self::Route | Self::OutboundGateway | Self::InboundGateway => false,
        }
    }

    /// Whether interest from a link of this relation is propagated to a link of relation `to`.
    pub(super) fn propagates_interest_to(self, to: Self) -> bool {
        match (self, to) {
            (Self::Leaf, Self::Route | Self::Hub | Self::Leaf | Self::InboundGateway)
            | (Self::Route, Self::Leaf | Self::InboundGateway)
            | (Self::Hub | Self::OutboundGateway, Self::Leaf) => true,
            (Self::Route, Self::Route | Self::Hub)
            | (Self::Hub | Self::OutboundGateway, Self::Route | Self::Hub | Self::InboundGateway)
            | (Self::InboundGateway, _)
            | (_, Self::OutboundGateway) => false,
        }
    }

    /// Whether a message from a link of this relation may be forwarded to a link of relation `to`.
    /// Each member of a cluster has a link of its own to each other member, to the hub, and to
    /// each other cluster.
    pub(super) fn forwards_messages_to(self, to: Self) -> bool {
        match (self, to) {
            (Self::Leaf | Self::Hub, Self::Hub | Self::Leaf | Self::OutboundGateway)
            | (Self::Leaf, Self::Route)
            | (Self::Route, Self::Leaf)
            | (Self::InboundGateway, Self::Route | Self::Hub | Self::Leaf) => true,
            (Self::Route | Self::Hub, Self::Route)
            | (Self::Route, Self::Hub)
            | (Self::Route | Self::InboundGateway, Self::OutboundGateway)
            | (Self::OutboundGateway, _)
            | (_, Self::InboundGateway) => false,
        }
    }
}

/// The remote server of a link whose handshake is complete.
///
/// The peer's publish permissions filter incoming messages, and its subscribe permissions filter
/// outgoing ones. Change them only through [`Router::set_link_grant`].
#[derive(Debug)]
pub(crate) struct Remote {
    pub(crate) relation: Relation,
    /// The remote server's name.
    pub(crate) name: Box<str>,
    /// Whether the remote server reports on traced messages, and obeys `Nats-Trace-Only`.
    pub(crate) traces_messages: bool,
    /// The cluster of a leaf or hub. A message from a cluster returns there only through an import.
    pub(crate) origin: Option<OriginCluster>,
    /// For a hub: its cluster name or, if it has none, its server id.
    pub(crate) hub: Option<Box<str>>,
    pub(crate) origin_support: OriginSupport,
    /// Whether the interest of other leaves and hubs is withheld from this leaf or hub.
    pub(crate) isolated: bool,
    /// For a route or gateway to another member of this server's JetStream cluster: its name.
    pub(crate) member: Option<Box<str>>,
    /// What a mapped reply subject calls the server of a route, or the cluster of a gateway.
    pub(crate) reply_hash: Option<NameHash>,
    /// For a gateway: the name of the remote cluster.
    pub(crate) gateway: Option<Box<str>>,
}

impl Remote {
    /// `protocol` is the version of the protocol between servers that the remote server has.
    pub(crate) fn new(relation: Relation, name: &str, protocol: u32) -> Self {
        Self {
            relation,
            name: name.into(),
            traces_messages: protocol >= MSG_TRACE_PROTOCOL,
            origin: None,
            hub: None,
            origin_support: OriginSupport::None,
            isolated: false,
            member: None,
            reply_hash: None,
            gateway: None,
        }
    }

    /// The protocol dialect that the remote server sends.
    pub(crate) fn dialect(&self) -> Dialect {
        match (self.relation, self.origin_support) {
            (Relation::Leaf | Relation::Hub, _) => Dialect::Leaf,
            (Relation::OutboundGateway, _) => Dialect::GatewayInterest,
            (Relation::InboundGateway, _) => Dialect::GatewayMessages,
            (Relation::Route, OriginSupport::Separate { .. }) => Dialect::Route,
            (Relation::Route, OriginSupport::Merged | OriginSupport::None) => Dialect::OldRoute,
        }
    }
}

/// The open links, and the encoded interest updates not yet sent to each.
#[derive(Debug, Default)]
pub(super) struct OpenLinks {
    pub(super) routes: Vec<ConnectionId>,
    pub(super) gateways: GatewayLinks,
    leaves: BTreeMap<AccountId, Vec<ConnectionId>>,
    pub(super) unsent: BTreeMap<ConnectionId, Vec<u8>>,
    /// The links that have yet to be sent a part of the interest.
    pub(super) syncs: BTreeMap<ConnectionId, InterestSync>,
}

impl OpenLinks {
    /// The links that are sent the interest of `account`.
    pub(super) fn of(&self, account: AccountId) -> impl Iterator<Item = ConnectionId> {
        let leaves = self.leaves.get(&account).into_iter().flatten();
        self.routes.iter().chain(&self.gateways.inbound).chain(leaves).copied()
    }
}

impl Router {
    /// Marks a link as open after its handshake, and starts to send it all interest. A leaf or hub
    /// must already be bound to its account.
    pub(crate) fn open_link(&mut self, id: ConnectionId, mut remote: Remote) {
        remote.reply_hash = remote.gateway.as_deref().map(NameHash::of).or(remote.reply_hash);
        let relation = remote.relation;
        let peer = self.peer_mut(id);
        let bound = peer.account;
        peer.remote = Some(Box::new(remote));
        match relation {
            Relation::Route => self.open_links.routes.push(id),
            Relation::Leaf | Relation::Hub => {
                self.open_links.leaves.entry(bound).or_default().push(id)
            }
            Relation::OutboundGateway => self.open_links.gateways.outbound.push(id),
            Relation::InboundGateway => self.open_links.gateways.inbound.push(id),
        }
        self.start_first_sync(id);
        self.count_leaves(bound);
    }

    fn count_leaves(&mut self, account: AccountId) {
        self.accounts[account].leaves = self.open_links.leaves.get(&account).map_or(0, Vec::len);
        self.update_mapped_response_interest(account);
    }

    /// The open leaf connections of an account, in either direction.
    pub(crate) fn leaves_of(&self, account: AccountId) -> impl Iterator<Item = &Peer> {
        self.open_links.leaves.get(&account).into_iter().flatten().map(|&id| self.peer(id))
    }

    /// Adds interest in a unique `$LDS.` subject to an account. Returns the subject and the
    /// subscription.
    pub(crate) fn add_loop_detection_interest(
        &mut self,
        account: AccountId,
    ) -> (Vec<u8>, SubscriptionKey) {
        let subject = random_token(LOOP_PREFIX, 22, &mut self.fork_rng());
        let key = self.add_account_subscription(account, &subject, Role::InterestOnly);
        (subject, key)
    }

    pub(crate) fn remove_loop_detection_interest(&mut self, key: SubscriptionKey) {
        self.remove_from_index(key);
    }

    /// Stops sending interest updates to a link.
    pub(super) fn stop_advertising_to(&mut self, id: ConnectionId) {
        let account = self.peer(id).account;
        let OpenLinks { routes, gateways, leaves, unsent, syncs } = &mut self.open_links;
        gateways.remove(id);
        routes.retain(|&other| other != id);
        if let Entry::Occupied(mut others) = leaves.entry(account) {
            others.get_mut().retain(|&other| other != id);
            if others.get().is_empty() {
                others.remove();
            }
        }
        unsent.remove(&id);
        syncs.remove(&id);
        self.count_leaves(account);
    }

    /// Records that a link has `weight` subscribers to a valid `pattern`. Zero removes the
    /// interest.
    pub(crate) fn set_remote_interest(
        &mut self,
        link: ConnectionId,
        (account, origin): (AccountId, Option<&[u8]>),
        pattern: &[u8],
        queue: Option<&[u8]>,
        weight: u32,
    ) {
        let peer = self.peer(link);
        if peer.state != PeerState::Open {
            return;
        }
        let is_merged = peer.remote.as_ref().is_some_and(|it| it.dialect() == Dialect::OldRoute);
        let (number, in_key) = (account.0.to_le_bytes(), origin.filter(|_| !is_merged));
        let sid =
            [&number, in_key.unwrap_or_default(), pattern, queue.unwrap_or_default()].join(&b' ');
        if weight == 0 {
            return self.unsubscribe(link, &sid, None);
        }
        let known = self.find_by_sid(link, &sid);
        let origin = match known {
            _ if !is_merged => origin,
            Some(key) => origins::updated_merged_origin(self.subscriptions[key].origin(), origin),
            None => origin.map(|it| origins::initial_merged_origin(it, pattern, queue.is_some())),
        };
        let origin =
            origin.map(OriginCluster::from).or_else(|| peer.remote.as_ref()?.origin.clone());
        match known {
            None => {
                let mut flags = peer.delivery_flags(pattern, queue);
                flags.set(DeliveryFlags::UNREACHABLE, !peer.may_receive_any(pattern, queue));
                let (owner, role) = (link.into(), Role::Remote { weight, origin });
                self.add_subscription(
                    link,
                    NewSubscription { owner, account, pattern, queue, sid: &sid, flags, role },
                );
            }
            // `nats-server` counts each plain update that it receives, so a repetition stops here.
            Some(key)
                if self.subscriptions[key].weight() == weight
                    && self.subscriptions[key].origin() == origin.as_deref() => {}
            Some(key) => {
                self.subscriptions[key].update_remote(weight, origin);
                self.work.add(1);
                let with_shadows = [key].into_iter().chain(self.subscriptions[key].shadows());
                for key in with_shadows.collect::<Vec<_>>() {
                    self.queue_interest_updates(key, InterestChange::Reweighted);
                }
            }
        }
    }

    pub(super) fn relation(&self, peer: PeerIndex) -> Option<Relation> {
        Some(self.peers.get(peer.get())?.remote.as_ref()?.relation)
    }

    /// The account and origin fields of an operation sent to `link`.
    #[inline]
    pub(super) fn scope<'a>(
        &'a self,
        link: &Peer,
        account: AccountId,
        origin: Option<&'a [u8]>,
    ) -> LinkScope<'a> {
        match link.remote.as_deref() {
            Some(Remote {
                relation: Relation::Route | Relation::OutboundGateway | Relation::InboundGateway,
                origin_support,
                ..
            }) => LinkScope {
                origin: origin.filter(|_| *origin_support != OriginSupport::None),
                account: Some(self.account_name(account).as_bytes()),
            },
            Some(Remote { relation: Relation::Leaf | Relation::Hub, .. }) | None => {
                LinkScope::default()
            }
        }
    }
}

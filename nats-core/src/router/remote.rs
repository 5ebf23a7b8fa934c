//! Interest propagation: the subscriptions received from routes and leaf connections, and the
//! interest advertised to them.
//!
//! The interest sent to a link is not stored. Each update is computed from the subscriptions to its
//! pattern, so a link costs no memory per subscription of this server.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::collections::btree_map::Entry;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::mem;

use super::account_state::random_token;
use super::interest::{Interest, SubscriberSet};
use super::origins::{self, OriginSupport};
use super::peer::PeerIndex;
use super::subscription::{NewSubscription, Role, Subscription};
use super::{Peer, Router};
use crate::output::Outbox;
use crate::protocol::{Dialect, LinkScope};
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
}

impl Relation {
    /// Whether the remote server has this server's accounts, and applies their imports and mappings
    /// itself. If so, this server must not apply them again to messages from the link.
    pub(crate) fn applies_imports(self) -> bool {
        match self {
            Self::Route => true,
            Self::Leaf | Self::Hub => false,
        }
    }

    /// Whether the link is a leaf connection, in either direction.
    pub(super) fn is_leaf_connection(self) -> bool {
        match self {
            Self::Leaf | Self::Hub => true,
            Self::Route => false,
        }
    }

    /// Whether interest from a link of this relation is propagated to a link of relation `to`.
    pub(super) fn propagates_interest_to(self, to: Self) -> bool {
        match (self, to) {
            (Self::Leaf, Self::Route | Self::Hub | Self::Leaf)
            | (Self::Route | Self::Hub, Self::Leaf) => true,
            (Self::Route | Self::Hub, Self::Route | Self::Hub) => false,
        }
    }

    /// Whether a message from a link of this relation may be forwarded to a link of relation `to`.
    /// Each member of a cluster has a link of its own to each other member, and to the hub.
    pub(super) fn forwards_messages_to(self, to: Self) -> bool {
        match (self, to) {
            (Self::Leaf, Self::Route | Self::Hub | Self::Leaf)
            | (Self::Route | Self::Hub, Self::Leaf)
            | (Self::Hub, Self::Hub) => true,
            (Self::Route | Self::Hub, Self::Route) | (Self::Route, Self::Hub) => false,
        }
    }
}

/// A change to a subscription that may need an interest update on links.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum InterestChange {
    Added,
    /// The remote server has sent a new weight for its queue group.
    Reweighted,
    /// The subscription is about to be removed, and is still in the index.
    Removed,
}

/// The remote server of a link whose handshake is complete.
///
/// The peer's publish permissions filter incoming messages, and its subscribe permissions filter
/// outgoing ones. Change them only through [`Router::update_link_and_resync`].
#[derive(Debug)]
pub(crate) struct Remote {
    pub(crate) relation: Relation,
    /// The cluster of a leaf or hub. A message from a cluster returns there only through an import.
    pub(crate) origin: Option<OriginCluster>,
    /// For a hub: its cluster name or, if it has none, its server id.
    pub(crate) hub: Option<Box<str>>,
    pub(crate) origin_support: OriginSupport,
    /// Whether the interest of other leaves and hubs is withheld from this leaf or hub.
    pub(crate) isolated: bool,
}

impl Remote {
    pub(crate) fn new(relation: Relation) -> Self {
        Self {
            relation,
            origin: None,
            hub: None,
            origin_support: OriginSupport::None,
            isolated: false,
        }
    }

    /// The protocol dialect that the remote server sends.
    pub(crate) fn dialect(&self) -> Dialect {
        match (self.relation, self.origin_support) {
            (Relation::Leaf | Relation::Hub, _) => Dialect::Leaf,
            (Relation::Route, OriginSupport::Separate { .. }) => Dialect::Route,
            (Relation::Route, OriginSupport::Merged | OriginSupport::None) => Dialect::OldRoute,
        }
    }
}

/// The open links, and the encoded interest updates not yet sent to each.
#[derive(Debug, Default)]
pub(super) struct OpenLinks {
    routes: Vec<ConnectionId>,
    leaves: BTreeMap<AccountId, Vec<ConnectionId>>,
    unsent: BTreeMap<ConnectionId, Vec<u8>>,
}

impl OpenLinks {
    fn of(&self, account: AccountId) -> impl Iterator<Item = ConnectionId> {
        self.routes.iter().chain(self.leaves.get(&account).into_iter().flatten()).copied()
    }
}

impl Router {
    /// Marks a link as open after its handshake, and sends it all interest. A leaf or hub must
    /// already be bound to its account.
    pub(crate) fn open_link(&mut self, id: ConnectionId, remote: Remote, out: &mut Outbox) {
        let relation = remote.relation;
        let peer = self.peer_mut(id);
        let bound = peer.account;
        peer.remote = Some(Box::new(remote));
        match relation {
            Relation::Route => self.open_links.routes.push(id),
            Relation::Leaf | Relation::Hub => {
                self.open_links.leaves.entry(bound).or_default().push(id)
            }
        }
        self.accounts[bound].leaves = self.leaves_of(bound).count();
        self.send_all_interest(id, out);
    }

    /// Sends an open link all the interest that is advertised to it.
    pub(crate) fn send_all_interest(&mut self, id: ConnectionId, out: &mut Outbox) {
        self.flush_link_interest(out);
        let (link, bytes) = (self.peer(id), out.batch(id).bytes());
        self.for_each_advertised(link, |key, weight| {
            self.encode_interest(link, &self.subscriptions[key], weight, None, bytes);
        });
    }

    /// Applies `change` to a link's peer. If the link is open, sends the resulting interest
    /// updates.
    pub(super) fn update_link_and_resync(
        &mut self,
        id: ConnectionId,
        out: &mut Outbox,
        change: impl FnOnce(&mut Peer),
    ) {
        if self.peer(id).remote.is_none() {
            return change(self.peer_mut(id));
        }
        self.flush_link_interest(out);
        let mut before = BTreeMap::new();
        self.for_each_advertised(self.peer(id), |key, weight| _ = before.insert(key, weight));
        change(self.peer_mut(id));
        let (link, bytes) = (self.peer(id), out.batch(id).bytes());
        self.for_each_advertised(link, |key, weight| {
            if before.remove(&key) != Some(weight) {
                self.encode_interest(link, &self.subscriptions[key], weight, None, bytes);
            }
        });
        for key in before.into_keys() {
            self.encode_interest(link, &self.subscriptions[key], 0, None, bytes);
        }
    }

    /// Calls `visit` with one subscription and the weight of each interest advertised to `link`.
    fn for_each_advertised(&self, link: &Peer, mut visit: impl FnMut(SubscriptionKey, u32)) {
        for account in self.accounts.iter().filter(|it| link.carries(it.id)) {
            for interest in account.index.values() {
                let mut advertised = Vec::new();
                for (key, member) in interest.members().map(|key| (key, &self.subscriptions[key])) {
                    let entry = (member.queue(), origins::separate_origin(link, member));
                    if !advertised.contains(&entry) && self.is_advertised_to(link, member) {
                        advertised.push(entry);
                        visit(key, self.weight(link, member, interest, None));
                    }
                }
            }
        }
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

    /// Immediately removes all interest to and from a link that is about to close.
    pub(crate) fn remove_link_interest(&mut self, id: ConnectionId) {
        self.stop_advertising_to(id);
        self.unsubscribe_all(id);
    }

    /// Stops sending interest updates to a link.
    pub(super) fn stop_advertising_to(&mut self, id: ConnectionId) {
        let account = self.peer(id).account;
        let OpenLinks { routes, leaves, unsent } = &mut self.open_links;
        routes.retain(|&other| other != id);
        if let Entry::Occupied(mut others) = leaves.entry(account) {
            others.get_mut().retain(|&other| other != id);
            if others.get().is_empty() {
                others.remove();
            }
        }
        unsent.remove(&id);
        self.accounts[account].leaves = self.leaves_of(account).count();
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
                let (flags, role) =
                    (peer.delivery_flags(pattern, queue), Role::Remote { weight, origin });
                let owner = link.into();
                self.add_subscription(
                    link,
                    NewSubscription { owner, account, pattern, queue, sid: &sid, flags, role },
                );
            }
            Some(key) => {
                self.subscriptions[key].update_remote(weight, origin);
                for key in [&[key], self.subscriptions[key].shadows()].concat() {
                    self.queue_interest_updates(key, InterestChange::Reweighted);
                }
            }
        }
    }

    /// Queues the interest updates that a change to a subscription causes, for each link.
    pub(super) fn queue_interest_updates(&mut self, key: SubscriptionKey, change: InterestChange) {
        let subscription = &self.subscriptions[key];
        if self.open_links.of(subscription.account).next().is_none() {
            return;
        }
        let mut unsent = mem::take(&mut self.open_links.unsent);
        let interest = &self.accounts[subscription.account].index[subscription.pattern];
        let removed = (change == InterestChange::Removed).then_some(key);
        for link in self.open_links.of(subscription.account).map(|id| self.peer(id)) {
            if !self.is_advertised_to(link, subscription) {
                continue;
            }
            let weight = match subscription.queue() {
                Some(_) => self.weight(link, subscription, interest, removed),
                // Only the first and the last plain subscription to a pattern cause an update.
                None if self.weight(link, subscription, interest, Some(key)) > 0 => continue,
                None => removed.is_none().into(),
            };
            let lines = unsent.entry(link.id).or_default();
            if link.origin_support() == OriginSupport::Merged
                && change != InterestChange::Reweighted
            {
                // A route with merged interest accepts an origin only with new interest, so remove
                // the interest first.
                let origin = |without| self.merged_origin(subscription, interest, without);
                if origin(Some(key)).is_some_and(|others| Some(others) != origin(None)) {
                    self.encode_interest(link, subscription, 0, removed, lines);
                }
            }
            self.encode_interest(link, subscription, weight, removed, lines);
        }
        self.open_links.unsent = unsent;
    }

    pub(super) fn flush_link_interest(&mut self, out: &mut Outbox) {
        while let Some((link, lines)) = self.open_links.unsent.pop_first() {
            out.size += lines.len();
            out.batch(link).bytes().extend_from_slice(&lines);
        }
    }

    /// The weight advertised to `link` for the subscriptions that it sees as one entry with `like`.
    fn weight(
        &self,
        link: &Peer,
        like: &Subscription,
        interest: &Interest,
        without: Option<SubscriptionKey>,
    ) -> u32 {
        let SubscriberSet { local, remote } = interest.subscribers(like.queue());
        let origin = origins::separate_origin(link, like);
        let counts = |key: &&SubscriptionKey| {
            let other = &self.subscriptions[**key];
            Some(**key) != without
                && origins::separate_origin(link, other) == origin
                && self.is_advertised_to(link, other)
        };
        let local = if origin.is_none() { local } else { &[] };
        if like.queue().is_none() {
            return local.iter().chain(remote).any(|key| counts(&key)).into();
        }
        // All local members are advertised to every link, so a large group need not be scanned.
        let excludes_local = without.is_some() && origin.is_none() && !like.is_remote();
        let local = local.len() as u32 - u32::from(excludes_local);
        let remote = remote
            .iter()
            .filter(counts)
            .map(|&key| self.resolve_shadow(&self.subscriptions[key]).weight());
        remote.fold(local, u32::saturating_add)
    }

    /// Whether the interest of `subscription` is advertised to `link`.
    fn is_advertised_to(&self, link: &Peer, subscription: &Subscription) -> bool {
        let remote = link.remote.as_ref().expect("only open links are listed");
        let pattern = self.pattern(subscription);
        let is_loop_detection = pattern.starts_with(LOOP_PREFIX);
        let is_propagated = match subscription.role() {
            Role::Client | Role::Internal | Role::ServiceResponse => true,
            Role::Shadow { is_remote: false, .. } => true,
            // In a cluster, only the server that first receives a message applies imports and
            // mappings.
            Role::ServiceImport(_) | Role::InterestOnly => !remote.relation.applies_imports(),
            Role::Remote { .. } | Role::Shadow { is_remote: true, .. } => {
                let (source, origin) = (self.relation(subscription.owner), subscription.origin());
                let is_own = subscription.owner == link.id.into()
                    || (origin.is_some() && origin == remote.origin.as_deref());
                let is_from_leaf =
                    source.is_none_or(Relation::is_leaf_connection) || origin.is_some();
                !is_own
                    && (!(remote.isolated && is_from_leaf) || is_loop_detection)
                    && match remote.relation {
                        Relation::Route => self.propagates_to(subscription, Relation::Route),
                        Relation::Hub => {
                            self.propagates_to(subscription, Relation::Hub) || is_loop_detection
                        }
                        Relation::Leaf => true,
                    }
            }
        };
        is_propagated
            && (is_loop_detection
                || link.permissions().is_none_or(|it| it.allows_publish_to_any(pattern)))
    }

    /// Whether the remote `subscription` is propagated to links of relation `to`.
    pub(super) fn propagates_to(&self, subscription: &Subscription, to: Relation) -> bool {
        self.relation(subscription.owner).is_some_and(|source| source.propagates_interest_to(to))
    }

    pub(super) fn relation(&self, peer: PeerIndex) -> Option<Relation> {
        Some(self.peers.get(peer.get())?.remote.as_ref()?.relation)
    }

    /// Encodes an update for `link` with the `weight` of the interest that `subscription` belongs
    /// to. `removed` is a subscription to ignore.
    fn encode_interest(
        &self,
        link: &Peer,
        subscription: &Subscription,
        weight: u32,
        removed: Option<SubscriptionKey>,
        out: &mut Vec<u8>,
    ) {
        let origin = if link.origin_support() == OriginSupport::Merged && weight > 0 {
            let interest = &self.accounts[subscription.account].index[subscription.pattern];
            self.merged_origin(subscription, interest, removed).flatten()
        } else {
            origins::separate_origin(link, subscription)
        };
        let scope = self.scope(link, subscription.account, origin);
        let queue = subscription.queue().map(|queue| &**queue);
        if link.origin_support() == OriginSupport::Merged && queue.is_some() && weight != 1 {
            // When a queue group is added or removed, such a server sends its leaves a weight of 1,
            // whatever the real weight. Only a change of weight is propagated in full.
            scope.encode_interest(self.pattern(subscription), queue, 1, out);
        }
        scope.encode_interest(self.pattern(subscription), queue, weight, out);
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
            Some(Remote { relation: Relation::Route, origin_support, .. }) => LinkScope {
                origin: origin.filter(|_| *origin_support != OriginSupport::None),
                account: Some(self.account_name(account).as_bytes()),
            },
            Some(Remote { relation: Relation::Leaf | Relation::Hub, .. }) | None => {
                LinkScope::default()
            }
        }
    }
}

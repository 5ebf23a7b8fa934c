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

use super::account::random_token;
use super::interest::{Audience, Interest};
use super::origins::{self, OriginSupport};
use super::peer::PeerIndex;
use super::subscription::{Draft, Role, Subscription};
use super::{Peer, Router};
use crate::output::Outbox;
use crate::protocol::{Dialect, Scope};
use crate::types::{AccountId, ConnectionId, SubscriptionKey};

/// The prefix of the loop detection subjects of leaf connections. Permissions do not apply to them.
pub(crate) const LOOP_PREFIX: &[u8] = b"$LDS.";

/// The name of the cluster that a leaf is in.
pub(crate) type Origin = Arc<[u8]>;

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
    pub(super) fn passes_interest_to(self, to: Self) -> bool {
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
    pub(crate) origin: Option<Origin>,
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
pub(super) struct Remotes {
    routes: Vec<ConnectionId>,
    leaves: BTreeMap<AccountId, Vec<ConnectionId>>,
    unsent: BTreeMap<ConnectionId, Vec<u8>>,
}

impl Remotes {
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
            Relation::Route => self.remotes.routes.push(id),
            Relation::Leaf | Relation::Hub => {
                self.remotes.leaves.entry(bound).or_default().push(id)
            }
        }
        self.accounts[bound].leaves = self.leaves_of(bound).count();
        self.tell_all_interest(id, out);
    }

    /// Sends an open link all the interest that is advertised to it.
    pub(crate) fn tell_all_interest(&mut self, id: ConnectionId, out: &mut Outbox) {
        self.send_interest(out);
        let (link, bytes) = (self.peer(id), out.batch(id).bytes());
        self.each_told(link, |key, weight| {
            self.encode_interest(link, &self.subscriptions[key], weight, None, bytes);
        });
    }

    /// Applies `change` to a link's peer. If the link is open, sends the resulting interest
    /// updates.
    pub(super) fn retell_after(
        &mut self,
        id: ConnectionId,
        out: &mut Outbox,
        change: impl FnOnce(&mut Peer),
    ) {
        if self.peer(id).remote.is_none() {
            return change(self.peer_mut(id));
        }
        self.send_interest(out);
        let mut before = BTreeMap::new();
        self.each_told(self.peer(id), |key, weight| _ = before.insert(key, weight));
        change(self.peer_mut(id));
        let (link, bytes) = (self.peer(id), out.batch(id).bytes());
        self.each_told(link, |key, weight| {
            if before.remove(&key) != Some(weight) {
                self.encode_interest(link, &self.subscriptions[key], weight, None, bytes);
            }
        });
        for key in before.into_keys() {
            self.encode_interest(link, &self.subscriptions[key], 0, None, bytes);
        }
    }

    /// Calls `visit` with one subscription and the weight of each interest advertised to `link`.
    fn each_told(&self, link: &Peer, mut visit: impl FnMut(SubscriptionKey, u32)) {
        for account in self.accounts.iter().filter(|it| link.carries(it.id)) {
            for interest in account.index.values() {
                let mut told = Vec::new();
                for (key, member) in interest.members().map(|key| (key, &self.subscriptions[key])) {
                    let as_told = (member.queue(), origins::separate(link, member));
                    if !told.contains(&as_told) && self.is_told(link, member) {
                        told.push(as_told);
                        visit(key, self.weight(link, member, interest, None));
                    }
                }
            }
        }
    }

    /// The open leaf connections of an account, in either direction.
    pub(crate) fn leaves_of(&self, account: AccountId) -> impl Iterator<Item = &Peer> {
        self.remotes.leaves.get(&account).into_iter().flatten().map(|&id| self.peer(id))
    }

    /// Adds interest in a unique `$LDS.` subject to an account. Returns the subject and the
    /// subscription.
    pub(crate) fn raise_loop_beacon(&mut self, account: AccountId) -> (Vec<u8>, SubscriptionKey) {
        let subject = random_token(LOOP_PREFIX, 22, &mut self.fork_rng());
        let key = self.file_own(account, &subject, Role::Beacon);
        (subject, key)
    }

    pub(crate) fn lower_loop_beacon(&mut self, key: SubscriptionKey) {
        self.unfile(key);
    }

    /// Immediately removes all interest to and from a link that is about to close.
    pub(crate) fn cut_link(&mut self, id: ConnectionId) {
        self.close_link(id);
        self.unsubscribe_all(id);
    }

    /// Stops sending interest updates to a link.
    pub(super) fn close_link(&mut self, id: ConnectionId) {
        let account = self.peer(id).account;
        let Remotes { routes, leaves, unsent } = &mut self.remotes;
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
        let known = self.find(link, &sid);
        let origin = match known {
            _ if !is_merged => origin,
            Some(key) => origins::next_merged(self.subscriptions[key].origin(), origin),
            None => origin.map(|it| origins::first_merged(it, pattern, queue.is_some())),
        };
        let origin = origin.map(Origin::from).or_else(|| peer.remote.as_ref()?.origin.clone());
        match known {
            None => {
                let (care, role) = (peer.care(pattern, queue), Role::Remote { weight, origin });
                let owner = link.into();
                self.add(link, Draft { owner, account, pattern, queue, sid: &sid, care, role });
            }
            Some(key) => {
                self.subscriptions[key].update_remote(weight, origin);
                for key in [&[key], self.subscriptions[key].shadows()].concat() {
                    self.tell_links(key, InterestChange::Reweighted);
                }
            }
        }
    }

    /// Queues the interest updates that a change to a subscription causes, for each link.
    pub(super) fn tell_links(&mut self, key: SubscriptionKey, change: InterestChange) {
        let subscription = &self.subscriptions[key];
        if self.remotes.of(subscription.account).next().is_none() {
            return;
        }
        let mut unsent = mem::take(&mut self.remotes.unsent);
        let interest = &self.accounts[subscription.account].index[subscription.pattern];
        let leaving = (change == InterestChange::Removed).then_some(key);
        for link in self.remotes.of(subscription.account).map(|id| self.peer(id)) {
            if !self.is_told(link, subscription) {
                continue;
            }
            let weight = match subscription.queue() {
                Some(_) => self.weight(link, subscription, interest, leaving),
                // Only the first and the last plain subscription to a pattern cause an update.
                None if self.weight(link, subscription, interest, Some(key)) > 0 => continue,
                None => leaving.is_none().into(),
            };
            let lines = unsent.entry(link.id).or_default();
            if link.origin_support() == OriginSupport::Merged
                && change != InterestChange::Reweighted
            {
                // A route with merged interest accepts an origin only with new interest, so remove
                // the interest first.
                let origin = |without| self.merged_origin(subscription, interest, without);
                if origin(Some(key)).is_some_and(|others| Some(others) != origin(None)) {
                    self.encode_interest(link, subscription, 0, leaving, lines);
                }
            }
            self.encode_interest(link, subscription, weight, leaving, lines);
        }
        self.remotes.unsent = unsent;
    }

    pub(super) fn send_interest(&mut self, out: &mut Outbox) {
        while let Some((link, lines)) = self.remotes.unsent.pop_first() {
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
        let Audience { local, remote } = interest.audience(like.queue());
        let origin = origins::separate(link, like);
        let counts = |key: &&SubscriptionKey| {
            let other = &self.subscriptions[**key];
            Some(**key) != without
                && origins::separate(link, other) == origin
                && self.is_told(link, other)
        };
        let local = if origin.is_none() { local } else { &[] };
        if like.queue().is_none() {
            return local.iter().chain(remote).any(|key| counts(&key)).into();
        }
        // All local members are advertised to every link, so a large group need not be scanned.
        let leaves = without.is_some() && origin.is_none() && !like.is_remote();
        let local = local.len() as u32 - u32::from(leaves);
        let remote =
            remote.iter().filter(counts).map(|&key| self.source(&self.subscriptions[key]).weight());
        remote.fold(local, u32::saturating_add)
    }

    /// Whether the interest of `subscription` is advertised to `link`.
    fn is_told(&self, link: &Peer, subscription: &Subscription) -> bool {
        let remote = link.remote.as_ref().expect("only open links are listed");
        let pattern = self.pattern(subscription);
        let finds_loops = pattern.starts_with(LOOP_PREFIX);
        let passes = match subscription.role() {
            Role::Client | Role::Service | Role::Response => true,
            Role::Shadow { is_remote: false, .. } => true,
            // In a cluster, only the server that first receives a message applies imports and
            // mappings.
            Role::Request(_) | Role::Beacon => !remote.relation.applies_imports(),
            Role::Remote { .. } | Role::Shadow { is_remote: true, .. } => {
                let (source, origin) = (self.relation(subscription.owner), subscription.origin());
                let is_own = subscription.owner == link.id.into()
                    || (origin.is_some() && origin == remote.origin.as_deref());
                let is_from_leaf =
                    source.is_none_or(Relation::is_leaf_connection) || origin.is_some();
                !is_own
                    && (!(remote.isolated && is_from_leaf) || finds_loops)
                    && match remote.relation {
                        Relation::Route => self.is_passed_to(subscription, Relation::Route),
                        Relation::Hub => {
                            self.is_passed_to(subscription, Relation::Hub) || finds_loops
                        }
                        Relation::Leaf => true,
                    }
            }
        };
        passes
            && (finds_loops || link.permits().is_none_or(|it| it.allows_publishing_within(pattern)))
    }

    /// Whether the remote `subscription` is propagated to links of relation `to`.
    pub(super) fn is_passed_to(&self, subscription: &Subscription, to: Relation) -> bool {
        self.relation(subscription.owner).is_some_and(|source| source.passes_interest_to(to))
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
        leaving: Option<SubscriptionKey>,
        out: &mut Vec<u8>,
    ) {
        let origin = if link.origin_support() == OriginSupport::Merged && weight > 0 {
            let interest = &self.accounts[subscription.account].index[subscription.pattern];
            self.merged_origin(subscription, interest, leaving).flatten()
        } else {
            origins::separate(link, subscription)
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
    ) -> Scope<'a> {
        match link.remote.as_deref() {
            Some(Remote { relation: Relation::Route, origin_support, .. }) => Scope {
                origin: origin.filter(|_| *origin_support != OriginSupport::None),
                account: Some(self.account_name(account).as_bytes()),
            },
            Some(Remote { relation: Relation::Leaf | Relation::Hub, .. }) | None => {
                Scope::default()
            }
        }
    }
}

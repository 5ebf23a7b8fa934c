//! Other servers as peers of the router: what they want, and what they are told is wanted here.
//!
//! Nothing is kept of what a link was told. Each change is worked out from the subscriptions to
//! its pattern, so a link costs no memory per subscription of this server.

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

/// Starts the subjects whose interest finds loops of leaf connections. No permission stops it.
pub(crate) const LOOP_PREFIX: &[u8] = b"$LDS.";

/// The name of the cluster that a leaf is in.
pub(crate) type Origin = Arc<[u8]>;

/// What the other end of a link is to this server.
///
/// Like [`Kind`](crate::types::Kind), it has no `PartialEq`, so that every rule names every relation.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Relation {
    /// A member of the same cluster. The link carries every account, for one hop.
    Route,
    /// A leaf that dialled this server. It stands for its clients, toward the whole cluster.
    Leaf,
    /// A hub that this server dialled. Each member of this cluster has a link of its own to it.
    Hub,
}

impl Relation {
    /// Whether the remote server has this server's accounts, and applies their imports and mappings
    /// itself. Then this server must not apply them again to what comes over the link.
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

    /// Whether interest from a link of this relation is passed on to a link of relation `to`.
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

/// What has happened to a subscription that links may know of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum InterestChange {
    Added,
    /// Another server has given a new number of members for its queue group.
    Reweighted,
    /// The subscription is still in its index, and about to leave.
    Removed,
}

/// A link whose handshake is over.
///
/// The peer's publish permissions say what may come in, and its subscribe permissions what may go
/// out. They may only change under [`Router::retell_after`].
#[derive(Debug)]
pub(crate) struct Remote {
    pub(crate) relation: Relation,
    /// Of a leaf or hub. What came from a cluster goes back into it only through an import.
    pub(crate) origin: Option<Origin>,
    /// Of a hub: the name of its cluster or, if it has none, its id.
    pub(crate) hub: Option<Box<str>>,
    pub(crate) origin_support: OriginSupport,
    /// Whether a leaf or hub is kept from the interest of all other leaves and hubs.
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

    /// How the other end spells what it sends.
    pub(crate) fn dialect(&self) -> Dialect {
        match (self.relation, self.origin_support) {
            (Relation::Leaf | Relation::Hub, _) => Dialect::Leaf,
            (Relation::Route, OriginSupport::Separate { .. }) => Dialect::Route,
            (Relation::Route, OriginSupport::Merged | OriginSupport::None) => Dialect::OldRoute,
        }
    }
}

/// The links that are open, and the interest that each is yet to be sent.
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
    /// Makes a connection a link, and sends it all the interest that it should know of.
    /// A leaf or hub must have been admitted to its account.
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

    /// Sends an open link all the interest that it should know of.
    pub(crate) fn tell_all_interest(&mut self, id: ConnectionId, out: &mut Outbox) {
        self.send_interest(out);
        let (link, bytes) = (self.peer(id), out.batch(id).bytes());
        self.each_told(link, |key, weight| {
            self.encode_interest(link, &self.subscriptions[key], weight, None, bytes);
        });
    }

    /// Makes a `change` to what a link may be told, and sends it the difference if it is open.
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

    /// Visits one subscription for each interest that `link` should know of, with its weight.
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

    /// Gives an account interest in a subject that no other server has, and returns both.
    pub(crate) fn raise_loop_beacon(&mut self, account: AccountId) -> (Vec<u8>, SubscriptionKey) {
        let subject = random_token(LOOP_PREFIX, 22, &mut self.fork_rng());
        let key = self.file_own(account, &subject, Role::Beacon);
        (subject, key)
    }

    pub(crate) fn lower_loop_beacon(&mut self, key: SubscriptionKey) {
        self.unfile(key);
    }

    /// Ends at once all interest to and from a link that is about to close.
    pub(crate) fn cut_link(&mut self, id: ConnectionId) {
        self.close_link(id);
        self.unsubscribe_all(id);
    }

    /// Stops telling a link of interest.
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

    /// Notes that a link has `weight` subscribers to a valid `pattern`, which may be none.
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

    /// Works out what the links must be told of a change to a subscription.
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
                // Only the first and the last of the plain subscriptions are news.
                None if self.weight(link, subscription, interest, Some(key)) > 0 => continue,
                None => leaving.is_none().into(),
            };
            let lines = unsent.entry(link.id).or_default();
            if link.origin_support() == OriginSupport::Merged
                && change != InterestChange::Reweighted
            {
                // Such a route takes a new origin only for interest that it does not have yet.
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

    /// The weight that `link` sees for the subscriptions that it knows as one with `like`.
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
        // Every link is told of all local members, so a large group need not be walked.
        let leaves = without.is_some() && origin.is_none() && !like.is_remote();
        let local = local.len() as u32 - u32::from(leaves);
        let remote =
            remote.iter().filter(counts).map(|&key| self.source(&self.subscriptions[key]).weight());
        remote.fold(local, u32::saturating_add)
    }

    /// Whether `link` should send what `subscription` matches.
    fn is_told(&self, link: &Peer, subscription: &Subscription) -> bool {
        let remote = link.remote.as_ref().expect("only open links are listed");
        let pattern = self.pattern(subscription);
        let finds_loops = pattern.starts_with(LOOP_PREFIX);
        let passes = match subscription.role() {
            Role::Client | Role::Service | Role::Response => true,
            Role::Shadow { is_remote: false, .. } => true,
            // In a cluster, the server that a message enters at applies imports and mappings.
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

    /// Whether the remote interest `subscription` is passed on to links of relation `to`.
    pub(super) fn is_passed_to(&self, subscription: &Subscription, to: Relation) -> bool {
        self.relation(subscription.owner).is_some_and(|source| source.passes_interest_to(to))
    }

    pub(super) fn relation(&self, peer: PeerIndex) -> Option<Relation> {
        Some(self.peers.get(peer.get())?.remote.as_ref()?.relation)
    }

    /// Tells `link` the weight of the interest that `subscription` is part of, or is `leaving`.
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
            // Such a server tells its leaves of one member when a group comes or goes, whatever
            // the weight is. Only a change of weight is passed on in full.
            scope.encode_interest(self.pattern(subscription), queue, 1, out);
        }
        scope.encode_interest(self.pattern(subscription), queue, weight, out);
    }

    /// How `link` is told of an account and an origin.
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

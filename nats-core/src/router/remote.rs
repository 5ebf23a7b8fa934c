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
use super::peer::PeerIndex;
use super::subscription::{Draft, Role, Subscription};
use super::{AccountId, ConnectionId, Peer, Router, SubscriptionKey};
use crate::output::Outbox;
use crate::protocol::{Dialect, Scope};

/// Starts the subjects whose interest finds loops of leaf connections. No permission stops it.
pub(crate) const LOOP_PREFIX: &[u8] = b"$LDS.";

/// The name of the cluster that a leaf is in.
pub(crate) type Origin = Arc<[u8]>;

/// What the other end of a link is to this server.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Relation {
    /// A member of the same cluster. The link carries every account, for one hop.
    Route,
    /// A leaf that dialled this server. It stands for its clients, toward the whole cluster.
    Leaf,
    /// A hub that this server dialled. Each member of this cluster has a link of its own to it.
    Hub,
}

impl Relation {
    pub(crate) fn dialect(self) -> Dialect {
        if self == Self::Route { Dialect::Route } else { Dialect::Leaf }
    }
}

/// A link whose handshake is over.
///
/// The peer's publish permissions say what may come in, and its subscribe permissions what may go
/// out. They may only change under [`Router::retell_after`].
#[derive(Debug)]
pub(crate) struct Remote {
    pub(crate) relation: Relation,
    /// Of a leaf or hub. What came from a cluster is never sent back into it.
    pub(crate) origin: Option<Origin>,
    /// Whether a route passes origins on, as `lnoc` and `lnocu` in its INFO say.
    pub(crate) knows_origins: bool,
    /// Whether a leaf or hub is kept from the interest of all other leaves and hubs.
    pub(crate) isolated: bool,
}

impl Remote {
    pub(crate) fn new(relation: Relation) -> Self {
        Self { relation, origin: None, knows_origins: false, isolated: false }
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
        let is_route = remote.relation == Relation::Route;
        let peer = self.peer_mut(id);
        let bound = peer.account;
        peer.remote = Some(Box::new(remote));
        match is_route {
            true => self.remotes.routes.push(id),
            false => self.remotes.leaves.entry(bound).or_default().push(id),
        }
        self.accounts[bound].leaves = self.leaves_of(bound).count();
        self.tell_all_interest(id, out);
        if is_route || self.system_account() == Some(bound) {
            self.gate.handle_link(out);
        }
    }

    /// Sends an open link all the interest that it should know of.
    pub(crate) fn tell_all_interest(&mut self, id: ConnectionId, out: &mut Outbox) {
        self.send_interest(out);
        let (link, bytes) = (self.peer(id), out.batch(id).bytes());
        self.each_told(link, |key, weight| {
            self.encode_interest(link, &self.subscriptions[key], weight, bytes);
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
                self.encode_interest(link, &self.subscriptions[key], weight, bytes);
            }
        });
        for key in before.into_keys() {
            self.encode_interest(link, &self.subscriptions[key], 0, bytes);
        }
    }

    /// Visits one subscription for each interest that `link` should know of, with its weight.
    fn each_told(&self, link: &Peer, mut visit: impl FnMut(SubscriptionKey, u32)) {
        for account in self.accounts.iter().filter(|it| link.is_route() || it.id == link.account) {
            for interest in account.index.values() {
                let mut told = Vec::new();
                for (key, member) in interest.members().map(|key| (key, &self.subscriptions[key])) {
                    let as_told = (member.queue(), self.origin_told(link, member));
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
        let number = account.0.to_le_bytes();
        let sid =
            [&number, origin.unwrap_or_default(), pattern, queue.unwrap_or_default()].join(&b' ');
        if weight == 0 {
            return self.unsubscribe(link, &sid, None);
        }
        let peer = self.peer(link);
        if let Some(key) = self.find(link, &sid) {
            self.subscriptions[key].set_weight(weight);
            return self.tell_links(key, None);
        }
        let origin = origin.map(Origin::from).or_else(|| peer.remote.as_ref()?.origin.clone());
        let (care, role) = (peer.care(pattern, queue), Role::Remote { weight, origin });
        self.add(
            link,
            Draft { owner: link.into(), account, pattern, queue, sid: &sid, care, role },
        );
    }

    /// Works out what the links must be told of a subscription that has come or changed, or that
    /// is `leaving`.
    pub(super) fn tell_links(&mut self, key: SubscriptionKey, leaving: Option<SubscriptionKey>) {
        let subscription = &self.subscriptions[key];
        if self.remotes.of(subscription.account).next().is_none() {
            return;
        }
        let mut unsent = mem::take(&mut self.remotes.unsent);
        let interest = &self.accounts[subscription.account].index[subscription.pattern];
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
            self.encode_interest(link, subscription, weight, unsent.entry(link.id).or_default());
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
        let origin = self.origin_told(link, like);
        let counts = |key: &&SubscriptionKey| {
            let other = &self.subscriptions[**key];
            Some(**key) != without
                && self.origin_told(link, other) == origin
                && self.is_told(link, other)
        };
        let local = if origin.is_none() { local } else { &[] };
        if like.queue().is_none() {
            return local.iter().chain(remote).any(|key| counts(&key)).into();
        }
        // Every link is told of all local members, so a large group need not be walked.
        let leaves = without.is_some() && origin.is_none() && !like.is_remote();
        let local = local.len() as u32 - u32::from(leaves);
        let remote = remote.iter().filter(counts).map(|&key| self.subscriptions[key].weight());
        remote.fold(local, u32::saturating_add)
    }

    /// Whether `link` should send what `subscription` matches.
    fn is_told(&self, link: &Peer, subscription: &Subscription) -> bool {
        let remote = link.remote.as_ref().expect("only open links are listed");
        let pattern = self.pattern(subscription);
        let finds_loops = pattern.starts_with(LOOP_PREFIX);
        let passes = match subscription.role() {
            Role::Client | Role::Service | Role::Response | Role::Shadow { .. } => true,
            // In a cluster, the server that a message enters at applies imports and mappings.
            Role::Request(_) | Role::Beacon => remote.relation != Relation::Route,
            Role::Remote { origin, .. } => {
                let source = self.relation(subscription.owner);
                let is_own = subscription.owner == link.id.into()
                    || (origin.is_some() && *origin == remote.origin);
                let is_from_leaf = source != Some(Relation::Route) || origin.is_some();
                !is_own
                    && (!(remote.isolated && is_from_leaf) || finds_loops)
                    && match remote.relation {
                        Relation::Route => source == Some(Relation::Leaf),
                        Relation::Hub => source == Some(Relation::Leaf) || finds_loops,
                        Relation::Leaf => true,
                    }
            }
        };
        passes
            && (finds_loops || link.permits().is_none_or(|it| it.allows_publishing_within(pattern)))
    }

    pub(super) fn relation(&self, peer: PeerIndex) -> Option<Relation> {
        Some(self.peers.get(peer.get())?.remote.as_ref()?.relation)
    }

    fn origin_told<'s>(&self, link: &Peer, subscription: &'s Subscription) -> Option<&'s [u8]> {
        subscription.origin().filter(|_| link.remote.as_ref().is_some_and(|it| it.knows_origins))
    }

    fn encode_interest(
        &self,
        link: &Peer,
        subscription: &Subscription,
        weight: u32,
        out: &mut Vec<u8>,
    ) {
        let scope = self.scope(link, subscription.account, subscription.origin());
        let queue = subscription.queue().map(|queue| &**queue);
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
            Some(Remote { relation: Relation::Route, knows_origins, .. }) => Scope {
                origin: origin.filter(|_| *knows_origins),
                account: Some(self.account_name(account).as_bytes()),
            },
            _ => Scope::default(),
        }
    }
}

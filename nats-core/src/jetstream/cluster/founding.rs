//! Decides whether a server is a member, and founds or joins the meta group.

use alloc::collections::BTreeSet;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use nats_raft::{Members, SavedLog};

use super::Cluster;
use crate::config::Options;
use crate::jetstream::backup::RESTORING_META;
use crate::jetstream::context::Context;
use crate::jetstream::import::{is_import, is_pending};
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{GroupId, MemberId, Peer};
use crate::store::{ReplicaOf, Storage, Store};
use crate::types::{Level, Time};

/// The metadata of the meta group's stream is this, and then the cluster's id.
const META_PREFIX: &[u8] = b"cluster ";
/// A server waits this long before it founds a cluster, in case another that should do so is about
/// to connect or to be ready. The one with the least id of three or more does not wait.
const GOSSIP_WAIT: Duration = Duration::from_millis(300);
/// Members of other clusters make themselves known only after their gateways have opened.
const SUPERCLUSTER_WAIT: Duration = Duration::from_secs(1);
/// The time between two log lines about the gateways that keep a cluster from being founded.
const WAIT_LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(in crate::jetstream) fn is_meta_stream(saved: &[u8]) -> bool {
    cluster_id(saved).is_some()
}

pub(super) fn cluster_id(saved: &[u8]) -> Option<u64> {
    saved.strip_prefix(META_PREFIX)?.try_into().ok().map(u64::from_le_bytes)
}

/// What a server is, given its options and its store.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::jetstream) enum StoreRole {
    Standalone,
    Member,
    /// The options are those of a standalone server, and the store has replicas.
    ReplicasWithoutCluster,
    /// The options ask for a cluster, and this build cannot replicate.
    Unavailable,
}

impl StoreRole {
    pub(in crate::jetstream) fn of(options: &Options, store: &Store) -> Self {
        let was_member = store.streams().any(|(_, it)| is_meta_stream(it) || is_pending(it));
        let is_new = store.streams().all(|(_, it)| is_import(it) || it == RESTORING_META)
            && (!options.cluster.routes.is_empty() || options.has_gateways());
        let can_join = options.can_join_jetstream_cluster();
        let is_default = can_join && nats_raft::IS_AVAILABLE && (was_member || is_new);
        let is_replica = |(id, saved)| {
            store.replica(id).is_some() && !is_meta_stream(saved) || is_pending(saved)
        };
        match options.jetstream.clustered.unwrap_or(is_default) {
            true if nats_raft::IS_AVAILABLE => Self::Member,
            true => Self::Unavailable,
            false if store.streams().any(is_replica) => Self::ReplicasWithoutCluster,
            false => Self::Standalone,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Founding {
    /// Since when all routes and gateways have answered.
    ready_since: Option<Time>,
    /// When to log the clusters that have not answered.
    next_wait_log: Option<Time>,
    /// The members of other clusters that have been logged.
    strangers: BTreeSet<MemberId>,
}

impl Founding {
    pub(super) fn is_ready(&self) -> bool {
        self.ready_since.is_some()
    }
}

impl JetStream {
    pub(super) fn maintain_membership(&mut self) {
        let (cluster, cx) = self.member();
        match cluster.id {
            _ if cx.store.is_reloading() => {}
            Some(_) if cluster.streams.contains_key(&GroupId::META) => {
                if cluster.must_yield(cx) {
                    self.delete_copy(GroupId::META, false);
                } else if let Some(generation) = cluster.lone_generation() {
                    self.found_again(GroupId::META, (generation, 0));
                }
            }
            _ => cluster.found_or_join(cx),
        }
        let (cluster, cx) = self.member();
        cluster.log_meta_leader(cx);
        if !cluster.is_meta_current {
            cluster.await_current_meta(cx);
        }
    }
}

impl Cluster {
    /// The generation with which this member founds the meta group again. Two members that do so at
    /// once get different ones.
    pub(super) fn next_meta_generation(&self) -> u64 {
        let generation = self.groups.get(&GroupId::META).map_or(0, |meta| meta.generation());
        ((generation >> 16) + 1) << 16 | self.peers.me.founding_node().0 >> 48
    }

    fn found_or_join(&mut self, cx: &mut Context) {
        let links = self.peers.known_links();
        let (has_all, routes) = cx.router.read(|router| {
            let knows_all = router.member_links().all(|link| links.contains(&link));
            (router.have_routes_answered() && knows_all, router.options().cluster.routes.len())
        });
        let knows_other_clusters = self.knows_other_clusters(cx);
        let has_all = has_all && knows_other_clusters;
        self.founding.ready_since = has_all.then(|| self.founding.ready_since.unwrap_or(cx.now));
        (self.id, self.is_meta_current, self.is_cut_off) = (None, false, false);
        self.announce_status(cx);

        let me = self.peers.me;
        let others = self.peers.iter().filter(|(_, peer)| peer.is_reachable());
        let others = others.filter_map(|(id, peer)| Some((id, peer.status.as_ref()?)));
        let (mut existing, mut is_first, mut is_least) = (None, true, true);
        for (member, status) in others {
            existing = existing.max(status.cluster.map(|id| (status.has_streams, id)));
            is_first &= !status.may_found || me < member;
            is_least &= me < member;
        }
        let wait = match self.peers.session_account() {
            Some(_) => SUPERCLUSTER_WAIT,
            None if is_least && links.len() + 1 >= routes.max(3) => Duration::ZERO,
            None => GOSSIP_WAIT,
        };
        let has_waited = |since| cx.now - since >= wait;
        let (id, generation, log) = match existing {
            Some((_, id)) => (id, 0, SavedLog::empty(me.new_node(&mut cx.rng))),
            None if is_first && self.founding.ready_since.is_some_and(has_waited) => {
                let members = Members { voters: [me.founding_node()].into(), ..Members::default() };
                (
                    cx.rng.u64(..),
                    self.next_meta_generation(),
                    SavedLog::founding(me.founding_node(), members),
                )
            }
            None => return,
        };
        let what = if existing.is_some() { "joins its cluster" } else { "founds a cluster" };
        cx.output.log(Level::Info, format!("JetStream {what}"));
        let stream =
            cx.store.create_stream(Storage::File, &[META_PREFIX, &id.to_le_bytes()].concat(), None);
        self.start_group(stream, ReplicaOf { group: GroupId::META.0, generation }, log, cx);
    }

    /// Whether each remote gateway has answered, and has told its status if it is a member.
    fn knows_other_clusters(&mut self, cx: &mut Context) -> bool {
        let is_known =
            |name: &str| self.peers.get(MemberId::named(name)).is_some_and(Peer::is_reachable);
        let awaited: Vec<String> = cx.router.read(|router| {
            let unknown = router.gateway_members().filter(|&(_, name)| !is_known(name));
            let awaited =
                router.unanswered_gateways().into_iter().chain(unknown.map(|(cluster, _)| cluster));
            awaited.map(String::from).collect()
        });
        let due = self.founding.next_wait_log.get_or_insert(cx.now + WAIT_LOG_INTERVAL);
        if !awaited.is_empty() && cx.now >= *due {
            *due = cx.now + WAIT_LOG_INTERVAL;
            let line = format!(
                "JetStream waits for the clusters {awaited:?}, which may have streams. They need open \
                 gateways in both directions, and the same system account. To start without a cluster \
                 that has no streams, remove it from `gateways` and reload"
            );
            cx.output.log(Level::Warn, line);
        }
        awaited.is_empty()
    }

    /// Whether this member's cluster gives way to another that it has met. Only one that has never
    /// had a stream does.
    fn must_yield(&mut self, cx: &mut Context) -> bool {
        let own = self.id.map(|id| (self.meta.has_had_streams(), id));
        for (member, peer) in self.peers.iter().filter(|(_, peer)| peer.is_reachable()) {
            let other = peer.status.as_ref().and_then(|it| Some((it.has_streams, it.cluster?)));
            match (own, other) {
                (Some((_, own)), Some((_, other))) if own == other => {}
                (Some((false, _)), Some(_)) if other > own && self.streams.len() == 1 => {
                    return true;
                }
                (Some((true, _)), Some((true, _))) if self.founding.strangers.insert(member) => {
                    let name = &peer.name;
                    let line =
                        format!("JetStream ignores {name:?}, whose store is of another cluster");
                    cx.output.log(Level::Error, line);
                }
                _ => {}
            }
        }
        false
    }

    /// The next generation, if this member is the whole cluster and has lost its vote.
    fn lone_generation(&self) -> Option<u64> {
        let is_alone = || self.meta.members().map(|(id, _)| id).eq([self.peers.me]);
        let has_others = || self.peers.live().count() > 1;
        (self.groups.get(&GroupId::META)?.is_joining() && is_alone() && !has_others())
            .then(|| self.next_meta_generation())
    }
}

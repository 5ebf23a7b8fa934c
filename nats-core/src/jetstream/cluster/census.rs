//! Keeps the totals of this member's replicas: their size, their health, and who leads them.
//!
//! A replica is counted again only after its group has run or its assignment has been checked, so
//! idle streams cost nothing, and a health check reads one value.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;
use core::mem;
use core::ops::Bound::{Excluded, Unbounded};

use super::Cluster;
use super::info::MAX_CURRENT_LAG;
use crate::jetstream::account::{PerStorage, StorageUsage};
use crate::jetstream::api::{self, Storage};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::keys::KeyMap;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{Assignment, Group, GroupId, MemberId, Source};
use crate::jetstream::stream::stored_consumers;
use crate::store::{ConsumerId, Health, StreamId};

const RECOVERING: &str = "JetStream is still recovering meta layer";

/// Why a replica cannot be relied on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ReplicaFault {
    #[error("this server has no copy yet")]
    Missing,
    #[error("the replica has stopped at an entry that it cannot apply")]
    Halted,
    #[error("the group has no leader")]
    NoLeader,
    #[error("the replica is catching up")]
    Behind,
}

/// Numbers of this member's replicas.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ReplicaCounts {
    /// The replicas whose stream does not run here.
    pub(crate) followed: usize,
    /// Those with a [`ReplicaFault`], and those among them that know no leader.
    pub(crate) faulty: usize,
    pub(crate) leaderless: usize,
}

/// What one replica adds to the totals.
#[derive(Debug, Default)]
struct Counted {
    fault: Option<ReplicaFault>,
    /// `None` while the stream runs here, since it then counts its own usage.
    followed: Option<Followed>,
    /// The stream, if it takes no messages because another of its servers is full.
    blocked: Option<StreamId>,
}

#[derive(Debug)]
struct Followed {
    account: String,
    storage: Storage,
    usage: StorageUsage,
    /// The number of saved consumers, and the newest, when `usage.consumers` was counted.
    saved_consumers: (usize, Option<ConsumerId>),
}

#[derive(Debug, Default)]
pub(super) struct Census {
    /// The groups that have run since they were counted.
    pub(super) outdated: BTreeSet<GroupId>,
    /// The one among them that was counted last. They take turns, however busy they are.
    last_counted: Option<GroupId>,
    /// The other members that are over their limit for a storage type.
    full_members: Vec<(MemberId, Storage)>,
    by_group: KeyMap<GroupId, Counted>,
    counts: ReplicaCounts,
    /// The usage of the followed replicas, by the name of their account.
    by_account: BTreeMap<String, (usize, PerStorage<StorageUsage>)>,
    /// Whether every replica has been counted since the meta group was loaded.
    is_complete: bool,
}

impl Census {
    fn pop_outdated(&mut self) -> Option<GroupId> {
        let later = (self.last_counted.map_or(Unbounded, Excluded), Unbounded);
        self.last_counted = self.outdated.range(later).next().or(self.outdated.first()).copied();
        self.outdated.take(&self.last_counted?)
    }

    /// Adds a replica to the totals, or takes it out of them.
    fn tally(&mut self, counted: &Counted, is_added: bool, cx: &mut Context) {
        let count = |total: &mut usize, applies: bool| match is_added {
            true => *total += usize::from(applies),
            false => *total -= usize::from(applies),
        };
        count(&mut self.counts.faulty, counted.fault.is_some());
        count(&mut self.counts.leaderless, counted.fault == Some(ReplicaFault::NoLeader));
        count(&mut self.counts.followed, counted.followed.is_some());
        let Some(Followed { account, storage, usage, .. }) = &counted.followed else { return };
        let none = StorageUsage::default();
        let (old, new) = if is_added { (none, *usage) } else { (*usage, none) };
        cx.accounts.total[*storage].replace(old, new);
        let (replicas, total) = self.by_account.entry(account.clone()).or_default();
        total[*storage].replace(old, new);
        count(replicas, true);
        if *replicas == 0 {
            self.by_account.remove(account);
        }
    }
}

impl JetStream {
    /// Counts the replicas whose groups have run, as far as the budget allows.
    pub(super) fn run_census(&mut self) {
        self.member().0.find_full_members();
        let end = self.cx.total_work() + budget::STEP;
        while self.cx.total_work() < end
            && let Some(id) = self.member().0.census.pop_outdated()
        {
            self.count_replica(id);
        }
    }

    /// Brings the totals in line with what this member has of one stream.
    pub(super) fn count_replica(&mut self, id: GroupId) {
        let (Some(cluster), cx) = (&mut self.cluster, &mut self.cx) else { return };
        cx.spend(budget::RUN);
        let old = cluster.census.by_group.remove(&id).unwrap_or_default();
        cluster.census.tally(&old, false, cx);
        old.blocked.inspect(|stream| _ = cx.accounts.with_full_replica.remove(stream));
        let Some(assignment) = cluster.meta.get(id) else { return };
        let has_full_replica = cluster.census.full_members.iter().any(|(member, storage)| {
            *storage == assignment.config.storage && assignment.members.contains(member)
        });
        let followed = cluster.copy_of(id, cx).filter(|stream| !self.keys.contains_key(stream));
        let new = Counted {
            fault: cluster.replica_fault(id, cx),
            followed: followed.map(|stream| Followed::new(stream, assignment, old.followed, cx)),
            blocked: cluster.copy_of(id, cx).filter(|_| has_full_replica),
        };
        cx.accounts.with_full_replica.extend(new.blocked);
        if new.fault.is_some() || new.followed.is_some() || new.blocked.is_some() {
            cluster.census.tally(&new, true, cx);
            cluster.census.by_group.insert(id, new);
        }
    }

    /// Why this member cannot be relied on to know the cluster's streams, and the number of its
    /// replicas that have a fault. `None` outside a cluster.
    pub(crate) fn cluster_health(&self) -> Option<(Option<&'static str>, usize)> {
        let cluster = self.cluster.as_ref()?;
        Some((cluster.meta_fault(&self.cx), cluster.census.counts.faulty))
    }
}

impl Followed {
    fn new(stream: StreamId, of: &Assignment, old: Option<Self>, cx: &mut Context) -> Self {
        let ids = cx.store.consumers(stream).map(|(id, _)| id);
        let saved_consumers = ids.fold((0, None), |(count, _), id| (count + 1, Some(id)));
        cx.spend(budget::scan(saved_consumers.0));
        let consumers = match old.filter(|old| old.saved_consumers == saved_consumers) {
            Some(old) => old.usage.consumers,
            None => {
                cx.spend(budget::RUN * saved_consumers.0 as u64);
                stored_consumers(stream, cx).count()
            }
        };
        let index = cx.store.index(stream);
        let usage = StorageUsage {
            used: index.bytes(),
            reserved: api::limit(of.config.max_bytes).unwrap_or(0),
            messages: index.messages(),
            consumers,
            direct_consumers: 0,
        };
        Self { account: of.account.clone(), storage: of.config.storage, usage, saved_consumers }
    }
}

impl Cluster {
    /// This member's copy of a stream, unless a reload has dropped it.
    pub(in crate::jetstream) fn copy_of(&self, id: GroupId, cx: &Context) -> Option<StreamId> {
        self.streams.get(&id).copied().filter(|&stream| cx.store.meta(stream).is_some())
    }

    pub(in crate::jetstream) fn replica_counts(&self) -> ReplicaCounts {
        self.census.counts
    }

    /// The usage of an account's replicas whose streams do not run here.
    pub(in crate::jetstream) fn followed_usage(&self, account: &str) -> PerStorage<StorageUsage> {
        self.census.by_account.get(account).map(|&(_, usage)| usage).unwrap_or_default()
    }

    /// The number of listed consumers in a replica whose stream does not run here.
    pub(in crate::jetstream) fn followed_consumers(&self, id: GroupId) -> usize {
        let followed = self.census.by_group.get(&id).and_then(|it| it.followed.as_ref());
        followed.map_or(0, |it| it.usage.consumers)
    }

    /// The fault of the replica that this member is to have of a stream, if it is to have one.
    pub(in crate::jetstream) fn replica_fault(
        &self,
        id: GroupId,
        cx: &Context,
    ) -> Option<ReplicaFault> {
        let assignment = self.meta.get(id).filter(|it| it.source != Source::Restoring)?;
        match (self.copy_of(id, cx), self.groups.get(&id)) {
            _ if !assignment.members.contains(&self.peers.me) => None,
            (Some(_), Some(group)) => self.group_fault(group, cx),
            (Some(stream), None) if !cx.store.is_replicated(stream) => None,
            _ => Some(ReplicaFault::Missing),
        }
    }

    /// Notes whether the streams have all been checked, which counts them.
    pub(super) fn end_census_step(&mut self) {
        let was_complete = mem::take(&mut self.census.is_complete);
        self.census.is_complete = self.is_meta_current && (was_complete || !self.has_unchecked());
    }

    pub(in crate::jetstream) fn is_removed(&self) -> bool {
        self.meta.member(self.peers.me).is_some_and(|it| it.removed_in == Some(self.peers.boot))
    }

    /// A follower has to store whatever is committed, so its leaders keep to its limits for it.
    fn find_full_members(&mut self) {
        let others = self.peers.live().filter(|&member| member != self.peers.me);
        let statuses = others.filter_map(|member| Some((member, self.peers.status(member)?)));
        let full = Vec::from_iter(statuses.flat_map(|(member, status)| {
            let storages = [Storage::Memory, Storage::File].into_iter().enumerate();
            storages
                .filter(|&(at, _)| status.used[at] > status.profile.max_bytes[at])
                .map(move |(_, storage)| (member, storage))
        }));
        if full != self.census.full_members {
            self.census.full_members = full;
            self.census.outdated.extend(self.streams.keys());
        }
    }

    fn meta_fault(&self, cx: &Context) -> Option<&'static str> {
        let group = self.groups.get(&GroupId::META);
        Some(match group.map_or(Some(ReplicaFault::NoLeader), |it| self.group_fault(it, cx)) {
            _ if self.is_removed() => "JetStream has been removed from its cluster",
            Some(ReplicaFault::Halted) => "JetStream meta layer is not running",
            Some(ReplicaFault::NoLeader | ReplicaFault::Missing) => {
                "JetStream has not established contact with a meta leader"
            }
            Some(ReplicaFault::Behind) => "JetStream is not current with the meta leader",
            None if self.import.is_some() => "JetStream is importing the streams of nats-server",
            None if self.census.is_complete && !self.adoption.is_under_way() => return None,
            None => RECOVERING,
        })
    }

    fn group_fault(&self, group: &Group, cx: &Context) -> Option<ReplicaFault> {
        let node = group.node();
        let is_current = node.members().is_voter(node.id())
            && node.members().outgoing.is_empty()
            && !group.is_catching_up()
            && cx.store.replica(group.stream()).is_some_and(|(_, it)| it == Health::Intact)
            && node.has_committed_in_term()
            && node.applicable().saturating_sub(node.applied()) <= MAX_CURRENT_LAG;
        if group.is_halted() {
            Some(ReplicaFault::Halted)
        } else if group.leader().is_none_or(|leader| !self.peers.is_live(leader)) {
            Some(ReplicaFault::NoLeader)
        } else {
            (!is_current).then_some(ReplicaFault::Behind)
        }
    }
}

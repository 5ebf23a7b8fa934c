//! The state of the meta group: the cluster's members, and its streams with their assignments.
//!
//! The state is a set of numbered JSON records. A stream's number is its [`GroupId`], a member's is
//! its [`MemberId`], and record 0 has the last id of each generation.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use alloc::vec::Vec;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::assignment::Assignment;
use super::ids::{GroupId, MemberId};
use super::wire::Profile;
use crate::jetstream::account::PerStorage;
use crate::jetstream::api;
use crate::protocol::json;
use crate::subject::OverlapIndex;

const LAST_IDS: u64 = 0;

/// A record's number and new value. `None` deletes the record.
pub(in crate::jetstream) type Record = (u64, Option<Vec<u8>>);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::jetstream) struct MemberRecord {
    pub(in crate::jetstream) name: String,
    pub(in crate::jetstream) profile: Profile,
    /// Set if an operator has removed the server: the boot number that it had then. It joins again
    /// when it restarts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(in crate::jetstream) removed_in: Option<u64>,
}

/// The streams that are assigned to one member.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::jetstream) struct Load {
    pub(in crate::jetstream) streams: usize,
    /// How many of the streams are replicated.
    pub(in crate::jetstream) groups: usize,
    pub(in crate::jetstream) reserved: PerStorage<u128>,
}

/// The streams of one account.
#[derive(Debug, Default)]
pub(in crate::jetstream) struct AccountStreams {
    pub(in crate::jetstream) by_name: BTreeMap<String, GroupId>,
    pub(in crate::jetstream) by_subject: OverlapIndex<SmallVec<[GroupId; 1]>>,
    /// The names of the mirrors, by the name of their origin.
    pub(in crate::jetstream) mirrors: BTreeMap<String, BTreeSet<String>>,
    /// The number of streams and the total of their `max_bytes`, by their number of replicas.
    pub(in crate::jetstream) by_replicas: BTreeMap<i64, (usize, PerStorage<u128>)>,
}

#[derive(Debug, Default)]
pub(in crate::jetstream) struct Meta {
    /// The index of the last entry that the state includes.
    pub(in crate::jetstream) index: u64,
    members: BTreeMap<MemberId, MemberRecord>,
    assignments: BTreeMap<GroupId, Box<Assignment>>,
    /// The last id of each generation of the meta group.
    last_ids: Vec<GroupId>,
    accounts: BTreeMap<String, AccountStreams>,
    loads: BTreeMap<MemberId, Load>,
    /// The streams that have fewer members than their config asks for.
    short: BTreeSet<GroupId>,
}

impl Meta {
    pub(in crate::jetstream) fn get(&self, group: GroupId) -> Option<&Assignment> {
        self.assignments.get(&group).map(|assignment| &**assignment)
    }

    pub(in crate::jetstream) fn find(
        &self,
        account: &str,
        name: &str,
    ) -> Option<(GroupId, &Assignment)> {
        let &group = self.accounts.get(account)?.by_name.get(name)?;
        Some((group, self.get(group)?))
    }

    pub(in crate::jetstream) fn assignments(&self) -> impl Iterator<Item = (GroupId, &Assignment)> {
        self.assignments.iter().map(|(&group, assignment)| (group, &**assignment))
    }

    /// The streams that lack a replica, because no server could replace one that was removed.
    pub(in crate::jetstream) fn short_of_members(
        &self,
    ) -> impl Iterator<Item = (GroupId, &Assignment)> {
        self.short.iter().filter_map(|&group| Some((group, self.get(group)?)))
    }

    pub(in crate::jetstream) fn account(&self, name: &str) -> Option<&AccountStreams> {
        self.accounts.get(name)
    }

    /// The ids of an account's streams, by name.
    pub(in crate::jetstream) fn streams_of(&self, account: &str) -> impl Iterator<Item = GroupId> {
        self.accounts.get(account).into_iter().flat_map(|it| it.by_name.values().copied())
    }

    /// Whether the cluster has had this stream and deleted it. A stream that it has never heard of,
    /// as after a rescue, is not deleted.
    pub(in crate::jetstream) fn is_deleted(&self, group: GroupId) -> bool {
        let covers = |last: &GroupId| last.generation() == group.generation() && group <= *last;
        !self.assignments.contains_key(&group) && self.last_ids.iter().any(covers)
    }

    pub(in crate::jetstream) fn has_had_streams(&self) -> bool {
        !self.last_ids.is_empty()
    }

    /// The record of a member, or of a server that has been removed.
    pub(in crate::jetstream) fn member(&self, id: MemberId) -> Option<&MemberRecord> {
        self.members.get(&id)
    }

    /// The members that have not been removed.
    pub(in crate::jetstream) fn members(&self) -> impl Iterator<Item = (MemberId, &MemberRecord)> {
        self.members.iter().filter(|(_, it)| it.removed_in.is_none()).map(|(&id, it)| (id, it))
    }

    pub(in crate::jetstream) fn name_of(&self, id: MemberId) -> &str {
        self.members.get(&id).map_or("", |record| &record.name)
    }

    /// The name of a member's cluster of routes.
    pub(in crate::jetstream) fn cluster_of_member(&self, id: MemberId) -> &str {
        self.members.get(&id).map_or("", |record| &record.profile.cluster)
    }

    /// The cluster that a stream is in. During a move, that is the one that it leaves.
    pub(in crate::jetstream) fn cluster_of(&self, stream: &Assignment) -> &str {
        stream.settled.first().map_or("", |&member| self.cluster_of_member(member))
    }

    /// Whether the members are in more than one cluster.
    pub(in crate::jetstream) fn spans_clusters(&self) -> bool {
        let mut clusters = self.members.values().map(|record| &record.profile.cluster);
        clusters.next().is_some_and(|first| clusters.any(|other| other != first))
    }

    pub(in crate::jetstream) fn load(&self, id: MemberId) -> Load {
        self.loads.get(&id).copied().unwrap_or_default()
    }

    /// The records that add `streams` under new ids.
    pub(in crate::jetstream) fn add(&self, generation: u64, streams: &[Assignment]) -> Vec<Record> {
        let (own, mut last_ids): (Vec<GroupId>, _) =
            self.last_ids.iter().partition(|last| last.generation() == generation);
        let last = own.first().map_or(generation << 32, |last| last.0);
        last_ids.push(GroupId(last + streams.len() as u64));
        let records = streams.iter().zip(last + 1..).map(|(it, id)| Self::set(GroupId(id), it));
        records.chain([(LAST_IDS, Some(json::to_vec(&last_ids)))]).collect()
    }

    pub(in crate::jetstream) fn set(group: GroupId, assignment: &Assignment) -> Record {
        (group.0, Some(json::to_vec(assignment)))
    }

    pub(in crate::jetstream) fn delete(group: GroupId) -> Record {
        (group.0, None)
    }

    pub(in crate::jetstream) fn set_member(record: &MemberRecord) -> Record {
        (MemberId::named(&record.name).0.into(), Some(json::to_vec(record)))
    }

    /// Applies a record that this member has made, and returns the record that undoes that.
    pub(in crate::jetstream) fn replace(&mut self, &(number, ref record): &Record) -> Record {
        let earlier = match u32::try_from(number) {
            Ok(0) => Some(json::to_vec(&self.last_ids)),
            Ok(id) => self.members.get(&MemberId(id)).map(json::to_vec),
            Err(_) => self.get(GroupId(number)).map(json::to_vec),
        };
        self.apply(number, record.as_deref()).expect("this member's own records decode");
        (number, earlier)
    }

    /// Sets or deletes a record. Returns the group that this concerns.
    pub(in crate::jetstream) fn apply(
        &mut self,
        number: u64,
        record: Option<&[u8]>,
    ) -> serde_json::Result<GroupId> {
        match (u32::try_from(number), record) {
            (Ok(0), Some(record)) => self.last_ids = serde_json::from_slice(record)?,
            (Ok(id), Some(record)) => {
                self.members.insert(MemberId(id), serde_json::from_slice(record)?);
            }
            (Ok(id), None) => drop(self.members.remove(&MemberId(id))),
            (Err(_), record) => {
                let (group, new) =
                    (GroupId(number), record.map(serde_json::from_slice).transpose()?);
                if let Some(old) = self.assignments.remove(&group) {
                    self.update_indexes(group, &old, false);
                }
                if let Some(new) = new {
                    self.update_indexes(group, &new, true);
                    self.assignments.insert(group, Box::new(new));
                }
                return Ok(group);
            }
        }
        Ok(GroupId::META)
    }

    fn update_indexes(&mut self, group: GroupId, assignment: &Assignment, is_added: bool) {
        let Assignment { config, members, .. } = assignment;
        let count = |total: &mut usize| *total = if is_added { *total + 1 } else { *total - 1 };
        let reserve = |totals: &mut PerStorage<u128>| {
            let (total, bytes) =
                (totals[config.storage], api::limit(config.max_bytes).unwrap_or(0));
            let bytes = u128::from(bytes);
            totals[config.storage] = if is_added { total + bytes } else { total - bytes };
        };
        match is_added && (members.len() as i64) < config.num_replicas {
            true => self.short.insert(group),
            false => self.short.remove(&group),
        };
        for &member in members {
            let load = self.loads.entry(member).or_default();
            count(&mut load.streams);
            reserve(&mut load.reserved);
            if members.len() > 1 {
                count(&mut load.groups);
            }
        }
        let account = self.accounts.entry(assignment.account.clone()).or_default();
        let (streams, reserved) = account.by_replicas.entry(config.num_replicas).or_default();
        count(streams);
        reserve(reserved);
        for pattern in &config.subjects {
            account.by_subject.update(pattern.as_bytes(), |groups| {
                groups.retain(|other| *other != group);
                groups.extend(is_added.then_some(group));
                !groups.is_empty()
            });
        }
        if let Some(origin) = &config.mirror {
            let mirrors = account.mirrors.entry(origin.name.clone()).or_default();
            match is_added {
                true => mirrors.insert(config.name.clone()),
                false => mirrors.remove(&config.name),
            };
            if mirrors.is_empty() {
                account.mirrors.remove(&origin.name);
            }
        }
        match is_added {
            true => account.by_name.insert(config.name.clone(), group),
            false => account.by_name.remove(&config.name),
        };
        if account.by_replicas.values().all(|&(streams, _)| streams == 0) {
            self.accounts.remove(&assignment.account);
        }
    }
}

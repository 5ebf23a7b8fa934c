//! What the meta leader knows of the clusters and members that could take a stream.

use alloc::collections::BTreeSet;
use alloc::string::String;
use alloc::vec;
use alloc::vec::Vec;

use super::Cluster;
use crate::jetstream::api::{ApiResult, Storage, StreamConfig};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::jetstream::placement::{Candidate, place};
use crate::jetstream::replication::{Assignment, MemberId, MemberRecord};

impl Cluster {
    /// The bytes of a member that are neither used nor reserved.
    pub(super) fn available(&self, member: MemberId, storage: Storage) -> u64 {
        let at = usize::from(storage == Storage::File);
        let used = self.peers.status(member).map_or(0, |status| status.used[at]);
        let reserved = self.meta.load(member).reserved[storage].try_into().unwrap_or(u64::MAX);
        let max = self.meta.member(member).map_or(0, |record| record.profile.max_bytes[at]);
        max.saturating_sub(used.max(reserved))
    }

    /// All clusters, in the order in which they get a stream: that of `member`, and then `nearest`.
    pub(super) fn clusters_from(&self, member: MemberId, nearest: &[String]) -> Vec<&str> {
        let all = BTreeSet::from_iter(self.meta.members().map(|(_, it)| &*it.profile.cluster));
        let (own, mut clusters) = (self.meta.cluster_of_member(member), Vec::from_iter(all));
        let rank = |name: &str| nearest.iter().position(|it| it == name).unwrap_or(usize::MAX);
        clusters.sort_by_key(|&name| (name != own, rank(name)));
        clusters
    }

    /// The cluster that a stream is in or is moving to, and then the others if it `may_leave` that.
    pub(super) fn clusters_for(&self, stream: &Assignment, may_leave: bool) -> Vec<&str> {
        let Some(&member) = stream.members.first() else { return Vec::new() };
        match may_leave {
            true => self.clusters_from(member, &[]),
            false => vec![self.meta.cluster_of_member(member)],
        }
    }

    pub(super) fn place(
        &self,
        config: &StreamConfig,
        clusters: &[&str],
        keep: &[MemberId],
        exclude: &[&str],
        cx: &mut Context,
    ) -> ApiResult<Vec<MemberId>> {
        let is_adopting = |id| self.peers.status(id).is_some_and(|status| status.is_adopting);
        let members = self.meta.members().filter(|&(id, _)| !is_adopting(id) || keep.contains(&id));
        let candidates = members.map(|(id, MemberRecord { name, profile, .. })| Candidate {
            name,
            cluster: &profile.cluster,
            tags: &profile.tags,
            is_online: self.peers.is_live(id),
            is_leaving: !self.peers.may_lead(id),
            available: self.available(id, config.storage),
            streams: self.meta.load(id).streams,
            groups: self.meta.load(id).groups,
            max_groups: profile.max_groups,
        });
        let keep = Vec::from_iter(keep.iter().map(|&id| String::from(self.meta.name_of(id))));
        let unique_tag = cx.settings.unique_tag.as_deref();
        let candidates = Vec::from_iter(candidates);
        let names = place(config, clusters, unique_tag, &keep, exclude, &candidates, &mut cx.rng)?;
        cx.spend(budget::RUN * candidates.len() as u64);
        Ok(names.iter().map(|name| MemberId::named(name)).collect())
    }
}

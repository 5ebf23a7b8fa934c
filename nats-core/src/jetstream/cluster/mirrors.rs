//! Which direct gets a stream shares with its origin or its mirrors in other clusters.
//!
//! A queue group is served in the nearest cluster, so a mirror and its origin join one if they are in
//! different clusters. Within a cluster the origin answers alone, so that no read there is stale.

use alloc::vec::Vec;

use super::Cluster;
use crate::jetstream::replication::{Assignment, GroupId};
use crate::jetstream::stream::SharedGets;

impl Cluster {
    pub(super) fn shared_gets(&self, assignment: &Assignment) -> SharedGets {
        if !self.meta.spans_clusters() {
            return SharedGets::default();
        }
        let own = self.meta.cluster_of(assignment);
        let is_elsewhere = |other: &Assignment| self.meta.cluster_of(other) != own;
        let is_external = assignment.config.mirror.as_ref().is_some_and(|it| it.external.is_some());
        SharedGets {
            own: self
                .mirrors_of(assignment)
                .any(|(_, it)| it.config.mirror_direct && is_elsewhere(it)),
            origin: is_external || self.origin_of(assignment).is_some_and(|it| is_elsewhere(it.1)),
        }
    }

    /// Has the origin and the mirrors of a stream checked, since their direct gets depend on it.
    pub(super) fn check_relatives(&mut self, group: GroupId) {
        if let Some(assignment) = self.meta.get(group).filter(|_| self.meta.spans_clusters()) {
            let relatives = self.mirrors_of(assignment).chain(self.origin_of(assignment));
            self.unchecked.extend(Vec::from_iter(relatives.map(|(id, _)| id)));
        }
    }

    fn origin_of(&self, mirror: &Assignment) -> Option<(GroupId, &Assignment)> {
        let source = mirror.config.mirror.as_ref().filter(|source| source.external.is_none())?;
        self.meta.find(&mirror.account, &source.name)
    }

    fn mirrors_of<'a>(
        &'a self,
        Assignment { account, config, .. }: &'a Assignment,
    ) -> impl Iterator<Item = (GroupId, &'a Assignment)> {
        let names = self.meta.account(account).and_then(|it| it.mirrors.get(&config.name));
        let mirrors = names.into_iter().flatten().filter_map(|name| self.meta.find(account, name));
        mirrors.filter(|(_, it)| it.config.mirror.as_ref().is_some_and(|it| it.external.is_none()))
    }
}

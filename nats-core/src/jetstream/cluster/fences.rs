//! Keeps a publish from being stored by two leaders.
//!
//! A member that has not learnt that a stream has stopped here sends each publish both here and to
//! the next leader. If its route stalls until the stream runs here again, that copy would be stored
//! too. So a marker follows the stream's unsubscriptions on each route, and publishes from a route
//! are dropped until its member has acknowledged the marker.

use alloc::collections::{BTreeMap, BTreeSet};

use super::Cluster;
use crate::internal::Inbound;
use crate::jetstream::keys::SubscriptionTag;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{GroupId, Peers};
use crate::types::ConnectionId;

#[derive(Debug, Default)]
pub(super) struct Fences {
    /// The streams that have stopped, and whose unsubscriptions may not have been sent yet.
    pub(super) stopped: BTreeSet<GroupId>,
    /// The position of the marker in each route's channel.
    markers: BTreeMap<(ConnectionId, GroupId), u64>,
}

impl Fences {
    /// Forgets the markers that have been acknowledged, or whose route has closed.
    pub(super) fn expire(&mut self, peers: &Peers) {
        self.markers.retain(|&(link, _), &mut marker| peers.awaits_marker(link, marker));
    }
}

impl Cluster {
    /// Queues a marker for the stopped streams whose output has all been released.
    pub(super) fn send_markers(&mut self) {
        let is_released = |id: &GroupId| self.groups.get(id).is_none_or(|it| !it.has_held_output());
        let mut markers = None;
        for id in self.fences.stopped.extract_if(.., is_released) {
            let markers = markers.get_or_insert_with(|| self.peers.send_markers());
            self.fences.markers.extend(markers.iter().map(|&(link, marker)| ((link, id), marker)));
        }
    }
}

impl JetStream {
    /// Whether `input` is a publish that was sent to an earlier run of its stream on this member.
    #[inline]
    pub(in crate::jetstream) fn is_fenced(&self, input: &Inbound<'_>) -> bool {
        if let Some(cluster) = self.cluster.as_ref().filter(|it| !it.fences.markers.is_empty())
            && let Inbound::Message { tag, sender, .. } = *input
            && let SubscriptionTag::Publish(key, _) = tag.into()
            && let Some(id) = self.streams.get(&key).and_then(|it| cluster.group_id(it.id()))
            && let Some(&marker) = cluster.fences.markers.get(&(sender, id))
        {
            return cluster.peers.awaits_marker(sender, marker);
        }
        false
    }
}

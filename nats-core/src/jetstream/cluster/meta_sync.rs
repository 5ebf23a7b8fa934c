//! Decides when a member that has started may act on its assignments: once it has all committed changes
//! of the meta group, or once its cluster counts as cut off.

use alloc::format;
use alloc::vec::Vec;
use core::time::Duration;

use super::Cluster;
use crate::jetstream::context::Context;
use crate::jetstream::replication::{Group, GroupId, MemberId, MetaRequest};
use crate::types::{Level, Time};

/// A member that has reached no meta leader for this long after its start may count as cut off.
const CUT_OFF_WAIT: Duration = Duration::from_secs(3);
/// The time between two attempts to learn how far the meta group's log is committed.
const READ_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(super) struct MetaSync {
    /// The number and the time of the last read of the meta group, and the index that it gave.
    read: Option<(u64, Time)>,
    awaited_index: Option<u64>,
    /// The meta leader that was last logged.
    leader: Option<MemberId>,
}

impl Cluster {
    /// Takes the response to a read of the meta group. Returns false if the number is another's.
    pub(in crate::jetstream) fn handle_own_response(
        &mut self,
        number: u64,
        index: Option<u64>,
    ) -> bool {
        let is_own = self.meta_sync.read.is_some_and(|(own, _)| own == number);
        if is_own && !self.is_meta_current {
            self.meta_sync.awaited_index = self.meta_sync.awaited_index.or(index);
        }
        is_own
    }

    /// Whether this member reaches a majority of its own cluster, and none of the meta group.
    fn is_cluster_cut_off(&self) -> bool {
        let is_live = |member| self.peers.is_live(member);
        let own = self.meta.cluster_of_member(self.peers.me);
        let local = self.meta.members().filter(|(_, it)| it.profile.cluster == own);
        let (live, others): (Vec<_>, Vec<_>) = local.partition(|&(id, _)| is_live(id));
        let has_quorum =
            |meta: &Group| meta.node().members().has_quorum(|it| is_live(MemberId::of(it)));
        self.meta.spans_clusters()
            && live.len() > others.len()
            && self.groups.get(&GroupId::META).is_some_and(|meta| !has_quorum(meta))
    }

    pub(super) fn log_meta_leader(&mut self, cx: &mut Context) {
        let leader = self.meta_leader();
        if core::mem::replace(&mut self.meta_sync.leader, leader) != leader {
            self.meta_sync.read = None;
            let name = |id| self.peers.get(id).map_or(&cx.server_name, |peer| &peer.name);
            let line = match leader.map(name) {
                Some(name) => format!("JetStream cluster new metadata leader: {name:?}"),
                None => "JetStream cluster no metadata leader".into(),
            };
            cx.output.log(Level::Info, line);
        }
    }

    fn start_serving_assignments(&mut self, cx: &Context) {
        self.unchecked.extend(self.streams.keys());
        self.requests.wake_all();
        self.announce_status(cx);
    }

    pub(super) fn await_current_meta(&mut self, cx: &mut Context) {
        let is_usable = self.groups.get(&GroupId::META).is_some_and(|meta| !meta.is_halted());
        let has_waited = cx.now - self.last_current >= CUT_OFF_WAIT;
        let is_settled = self.import.is_none() && !self.is_adopting();
        if !self.is_cut_off && is_usable && has_waited && is_settled && self.is_cluster_cut_off() {
            let line = "JetStream cannot reach a majority of the supercluster, and starts the streams \
                        that it knows";
            cx.output.log(Level::Warn, line.into());
            self.is_cut_off = true;
            self.start_serving_assignments(cx);
        }
        match self.meta_sync.awaited_index {
            Some(index) if is_usable && self.meta.index >= index => {
                (self.is_meta_current, self.meta_sync.awaited_index) = (true, None);
                self.start_serving_assignments(cx);
            }
            Some(_) if self.meta_leader().is_some() => {}
            _ if self.meta_leader().is_none() => self.meta_sync.awaited_index = None,
            _ if self.meta_sync.read.is_some_and(|(_, sent)| cx.now - sent < READ_INTERVAL) => {}
            _ => {
                let number =
                    self.meta_sync.read.map_or_else(|| self.requests.new_number(), |it| it.0);
                self.meta_sync.read = Some((number, cx.now));
                self.ask_meta_leader(number, MetaRequest::Read);
            }
        }
    }
}

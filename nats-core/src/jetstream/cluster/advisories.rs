//! The advisories about elections, lost quorums and the removal of this server.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;
use core::{iter, mem};

use super::Cluster;
use crate::jetstream::api::{
    AdvisoryType, DomainLeaderEvent, GroupEvent, PeerInfo, ServerRemovedEvent, peer_id,
};
use crate::jetstream::context::Context;
use crate::jetstream::held_output::Scope;
use crate::jetstream::keys::KeyMap;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{Group, GroupId};
use crate::jetstream::stream::stored_consumers;
use crate::types::{Level, Time};

/// A group that has had no leader for this long has lost its quorum. An election is much shorter.
const QUORUM_WAIT: Duration = Duration::from_secs(3);

/// A state of a group that is announced once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum News {
    /// This member has led since this time.
    Elected(Time),
    /// This member has known no leader since this time.
    QuorumLost(Time),
}

impl News {
    fn of(group: &Group, now: Time) -> Option<Self> {
        let lost = group.leaderless_since().filter(|&since| now >= since + QUORUM_WAIT);
        let elected = group.leader_since().filter(|_| group.is_serving());
        elected.map(Self::Elected).or(lost.map(Self::QuorumLost))
    }
}

#[derive(Debug, Default)]
pub(super) struct Announced {
    by_group: KeyMap<GroupId, News>,
    is_removed: bool,
}

impl JetStream {
    /// Announces a stream's new leader or lost quorum, for the stream and each of its consumers.
    pub(super) fn announce_stream(&mut self, id: GroupId) {
        let (Some(cluster), cx) = (&mut self.cluster, &mut self.cx) else { return };
        let news = (id != GroupId::META).then(|| cluster.take_news(id, cx.now));
        let Some(news) = news.flatten() else { return };
        let (Some(assignment), Some(stream)) = (cluster.meta.get(id), cluster.copy_of(id, cx))
        else {
            return;
        };
        let group = cluster.groups.get(&id).map(|group| &**group);
        let replicas = cluster.peer_infos(assignment.holders.iter(), group, cx);
        let (leader, types) = match news {
            News::Elected(_) => (
                cx.server_name.clone(),
                (AdvisoryType::STREAM_LEADER_ELECTED, AdvisoryType::CONSUMER_LEADER_ELECTED),
            ),
            News::QuorumLost(_) => {
                let line = format!("JetStream {} has no quorum", cx.describe_stream(stream));
                cx.output.log(Level::Warn, line);
                let types = (AdvisoryType::STREAM_QUORUM_LOST, AdvisoryType::CONSUMER_QUORUM_LOST);
                (String::new(), types)
            }
        };
        let consumers: Vec<_> = match self.keys.get(&stream).and_then(|key| self.streams.get(key)) {
            Some(running) => running.directory().listed().keys().cloned().collect(),
            None => stored_consumers(stream, cx).collect(),
        };
        let own = cx.accounts.by_name.get(&assignment.account).map(|&id| (id, ""));
        let system = cx.router.read(|router| router.system_account());
        cx.output.begin(Scope::Nothing);
        for (to, account) in own.into_iter().chain(system.map(|id| (id, &*assignment.account))) {
            let of_consumers = consumers.iter().map(|name| (types.1, name.as_str()));
            for (kind, consumer) in iter::once((types.0, "")).chain(of_consumers) {
                let event = GroupEvent { account, leader: &leader, replicas: &replicas };
                cx.send_advisory(to, kind, (&assignment.config.name, consumer), event);
            }
        }
    }
}

impl Cluster {
    /// Tells the system account that this member has become the meta leader, or has been removed.
    pub(super) fn announce_member(&mut self, cx: &mut Context) {
        let is_elected = matches!(self.take_news(GroupId::META, cx.now), Some(News::Elected(_)));
        let is_removed = self.is_removed();
        let was_removed = mem::replace(&mut self.announced.is_removed, is_removed);
        if !is_elected && is_removed == was_removed {
            return;
        }
        let (system, server_id) =
            cx.router.read(|router| (router.system_account(), String::from(router.id())));
        let cluster = cx.cluster_name();
        let (Some(system), server, cluster) = (system, &cx.server_name.clone(), &cluster) else {
            return;
        };
        cx.output.begin(Scope::Nothing);
        if is_removed {
            let event = ServerRemovedEvent { server, server_id: &server_id, cluster };
            cx.send_advisory(system, AdvisoryType::SERVER_REMOVED, ("", ""), event);
        } else if is_elected {
            let replicas: &[PeerInfo] = &self.meta_peers(cx);
            let event = DomainLeaderEvent { leader: &peer_id(server), replicas, cluster };
            cx.send_advisory(system, AdvisoryType::DOMAIN_LEADER_ELECTED, ("", ""), event);
        }
    }

    /// The state of a group, unless that has been announced.
    fn take_news(&mut self, id: GroupId, now: Time) -> Option<News> {
        let Some(news) = self.groups.get(&id).and_then(|group| News::of(group, now)) else {
            self.announced.by_group.remove(&id);
            return None;
        };
        (self.announced.by_group.insert(id, news) != Some(news)).then_some(news)
    }
}

//! JetStream as a member of a cluster. `docs/replication.md` has the design.
//!
//! The cluster's work is done at the end of each step, once the streams have had their turns. So a
//! leader's changes are all proposed before a message from another member can depose it.

mod account_waits;
mod adoption;
mod advisories;
mod candidates;
mod census;
mod decisions;
mod fences;
mod founding;
mod groups;
mod import;
mod import_choice;
mod info;
mod meta_leader;
mod meta_sync;
mod mirrors;
mod moves;
mod reconcile;
mod recovery;
mod relay;
mod replicas;
mod usage;
mod view;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use alloc::format;
use core::time::Duration;

use nats_raft::NodeId;

pub(crate) use self::census::ReplicaFault;
pub(super) use self::founding::{StoreRole, is_meta_stream};
use self::meta_leader::MetaLeader;
pub(crate) use self::view::ClusterView;
use super::api::Storage;
use super::budget;
use super::context::Context;
use super::held_output::Scope;
use super::keys::{KeyMap, StreamKey, SubscriptionTag};
use super::machine::JetStream;
use super::replication::{
    Group, GroupContext, GroupId, MemberId, Meta, MetaRequest, PeerEvent, PeerMessage, Peers,
    Profile, Status, Totals,
};
use super::request::ClusterRequests;
use super::run_queue::earliest;
use crate::internal::Inbound;
use crate::store::{StreamId, StreamMap};
use crate::types::Time;

/// A member whose commit has run for this long hands its leaderships over.
const STUCK_COMMIT: Duration = Duration::from_secs(5);
/// So does one that has been unable to start streams for this long, for lack of the meta state.
const STALE_META: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(super) struct Cluster {
    pub(super) peers: Peers,
    pub(super) meta: Meta,
    /// Whether `meta` has had all committed changes at some time since it was loaded. Until then no
    /// stream starts, since it may have been deleted or moved.
    pub(super) is_meta_current: bool,
    /// Whether streams start all the same, because this member's cluster cannot reach the others.
    is_cut_off: bool,
    /// The random id of the cluster, once this member has founded or joined one.
    pub(super) id: Option<u64>,
    /// The store's stream for each group that this member has, with one replica or several.
    pub(super) streams: BTreeMap<GroupId, StreamId>,
    group_ids: StreamMap<GroupId>,
    /// The Raft groups. One whose stream is being reloaded is missing.
    pub(super) groups: KeyMap<GroupId, Box<Group>>,
    totals: Totals,
    /// The groups that have to run, those that only have to be flushed, and those that may differ
    /// from their assignment.
    due: WorkQueue,
    unflushed: BTreeSet<GroupId>,
    unchecked: BTreeSet<GroupId>,
    /// The times at which groups run, and at which they are checked.
    run_timers: Timers,
    check_timers: Timers,
    /// The groups that have yet to run for this value of [`Peers::changes`]. They go after those
    /// that have input.
    peer_changes: u64,
    unswept: VecDeque<GroupId>,
    /// The groups that must take a new node id when their stream has been reloaded.
    must_forget: BTreeSet<GroupId>,
    /// For a group whose leadership was passed on for lack of its account: when to do so again, and
    /// the wait that led there. The wait grows, since no member may have the account.
    passed_on: BTreeMap<GroupId, (Time, Duration)>,
    /// The nodes that must never run again, in case a failed commit brings one back.
    retired: BTreeSet<(GroupId, NodeId)>,
    /// The groups for which this member has used its founding id.
    founded: BTreeSet<GroupId>,
    /// The last time at which the meta state was current, or the member had no cluster.
    last_current: Time,
    /// The reservations of the restores that are running here.
    pub(super) restores: BTreeSet<GroupId>,
    /// The last streams that were stopped for a handover. Their unhandled publishes are refused.
    pub(super) handed_over: VecDeque<StreamKey>,
    pub(super) commit_started: Option<Time>,
    fences: fences::Fences,
    founding: founding::Founding,
    adoption: adoption::Adoption,
    account_waits: account_waits::AccountWaits,
    import: Option<Box<import::MemberImport>>,
    meta_leader: MetaLeader,
    meta_sync: meta_sync::MetaSync,
    census: census::Census,
    usage: usage::SharedUsage,
    relay: relay::Relay,
    announced: advisories::Announced,
    pub(super) requests: ClusterRequests,
}

/// Groups in the order in which they became due, each at most once.
#[derive(Debug, Default)]
struct WorkQueue {
    order: VecDeque<GroupId>,
    members: KeyMap<GroupId, ()>,
}

impl WorkQueue {
    fn push(&mut self, group: GroupId) {
        match self.members.insert(group, ()) {
            None if group == GroupId::META => self.order.push_front(group),
            None => self.order.push_back(group),
            Some(()) => {}
        }
    }

    fn pop(&mut self) -> Option<GroupId> {
        self.order.pop_front().inspect(|group| _ = self.members.remove(group))
    }

    fn len(&self) -> usize {
        self.members.len()
    }
}

/// At most one timer per group. The earlier of two wins.
#[derive(Debug, Default)]
struct Timers {
    by_time: BTreeSet<(Time, GroupId)>,
    by_group: KeyMap<GroupId, Time>,
}

impl Timers {
    fn set(&mut self, group: GroupId, due: Option<Time>) {
        let earlier = self.by_group.get(&group).copied();
        if let Some(due) = due.filter(|&due| earlier.is_none_or(|earlier| due < earlier)) {
            earlier.into_iter().for_each(|earlier| _ = self.by_time.remove(&(earlier, group)));
            self.by_time.insert((due, group));
            self.by_group.insert(group, due);
        }
    }

    fn next(&self) -> Option<Time> {
        self.by_time.first().map(|&(due, _)| due)
    }

    fn pop(&mut self, now: Time) -> Option<GroupId> {
        self.next().filter(|&due| due <= now)?;
        let (_, group) = self.by_time.pop_first()?;
        self.by_group.remove(&group).map(|_| group)
    }
}

impl Cluster {
    pub(super) fn new(cx: &mut Context) -> Box<Self> {
        cx.output.queue().join_cluster();
        let peers = Peers::new(cx);
        Box::new(Self {
            requests: ClusterRequests::new(peers.boot),
            peers,
            meta: Meta::default(),
            is_meta_current: false,
            is_cut_off: false,
            id: None,
            streams: BTreeMap::new(),
            group_ids: StreamMap::default(),
            groups: KeyMap::default(),
            totals: Totals::default(),
            due: WorkQueue::default(),
            unflushed: BTreeSet::new(),
            unchecked: BTreeSet::new(),
            run_timers: Timers::default(),
            check_timers: Timers::default(),
            peer_changes: 0,
            unswept: VecDeque::new(),
            must_forget: BTreeSet::new(),
            passed_on: BTreeMap::new(),
            retired: BTreeSet::new(),
            founded: BTreeSet::new(),
            last_current: cx.now,
            restores: BTreeSet::new(),
            handed_over: VecDeque::new(),
            commit_started: None,
            fences: fences::Fences::default(),
            founding: founding::Founding::default(),
            adoption: adoption::Adoption::default(),
            account_waits: account_waits::AccountWaits::default(),
            import: import::MemberImport::load(&cx.store),
            meta_leader: MetaLeader::default(),
            meta_sync: meta_sync::MetaSync::default(),
            census: census::Census::default(),
            usage: usage::SharedUsage::default(),
            relay: relay::Relay::default(),
            announced: advisories::Announced::default(),
        })
    }

    /// The group of a stream in the store.
    pub(super) fn group_id(&self, stream: StreamId) -> Option<GroupId> {
        self.group_ids.get(&stream).copied()
    }

    /// The live member that leads the meta group, which may be this one.
    pub(super) fn meta_leader(&self) -> Option<MemberId> {
        self.groups.get(&GroupId::META)?.leader().filter(|&leader| self.peers.is_live(leader))
    }

    /// Whether this member may act on the assignments that it knows.
    pub(super) fn may_serve(&self) -> bool {
        self.is_meta_current || self.is_cut_off
    }

    /// Whether this member serves its own streams as a standalone server does, because the cluster
    /// has not adopted them.
    pub(super) fn is_adopting(&self) -> bool {
        self.adoption.is_needed
    }

    /// Reads the copies of an import again, after a failed commit may have brought one back.
    pub(super) fn reload_import(&mut self, cx: &Context) {
        self.import = import::MemberImport::load(&cx.store);
    }

    /// Whether a stream has yet to be brought in line with its assignment.
    pub(super) fn has_unchecked(&self) -> bool {
        !self.unchecked.is_empty()
    }

    /// Sends a request to the meta leader, if there is one. Number zero gets no response.
    pub(super) fn ask_meta_leader(&mut self, number: u64, request: MetaRequest) {
        if let Some(leader) = self.meta_leader() {
            self.peers.send(leader, PeerMessage::MetaRequest(number, Box::new(request)));
        }
    }

    /// Makes a group run, and checks its stream against its assignment.
    pub(super) fn wake(&mut self, group: GroupId) {
        self.due.push(group);
        self.unchecked.insert(group);
    }

    /// Calls `action` on a group if that exists, and makes the group run.
    pub(super) fn with_group<T>(
        &mut self,
        id: GroupId,
        cx: &mut Context,
        action: impl FnOnce(&mut Group, &mut GroupContext<'_>) -> T,
    ) -> Option<T> {
        let group = self.groups.get_mut(&id)?;
        self.due.push(id);
        Some(action(
            group,
            &mut GroupContext { cx, peers: &mut self.peers, totals: &mut self.totals },
        ))
    }

    pub(super) fn poll_timeout(&self, cx: &Context) -> Option<Time> {
        let can_check = self.may_serve() && !cx.store.is_reloading();
        let has_work = self.peers.has_events()
            || self.due.len() > 0
            || !self.unswept.is_empty()
            || can_check && !self.unchecked.is_empty()
            || self.requests.has_work()
            || self.can_decide(cx.now);
        earliest([
            has_work.then_some(Time::UNIX_EPOCH),
            Some(self.peers.next_heartbeat),
            self.run_timers.next(),
            self.check_timers.next(),
        ])
    }

    fn status(&self, cx: &Context) -> Status {
        let (tags, is_lame_duck, migrating) = cx.router.read(|router| {
            let migrating = router.migrating().iter().cloned().collect();
            (router.options().monitoring.tags.clone(), router.is_lame_duck(), migrating)
        });
        let is_stuck = self.commit_started.is_some_and(|since| cx.now - since > STUCK_COMMIT);
        let is_stale = !self.may_serve() && cx.now - self.last_current > STALE_META;
        let storages = [Storage::Memory, Storage::File];
        let meta = self.groups.get(&GroupId::META).filter(|meta| meta.leader().is_none());
        Status {
            cluster: self.id,
            has_streams: self.meta.has_had_streams(),
            may_found: self.id.is_none() && self.founding.is_ready(),
            avoids_leading: is_lame_duck || is_stuck || is_stale || cx.store.fault().is_some(),
            is_adopting: self.is_adopting(),
            is_importing: self.import.is_some(),
            leaderless_meta: meta.map(|meta| (meta.generation(), meta.node().last())),
            profile: Profile {
                cluster: cx.cluster_name(),
                tags,
                max_bytes: storages.map(|storage| cx.max_bytes(storage)),
                max_groups: cx.settings.max_ha_assets,
            },
            used: storages.map(|storage| cx.accounts.total[storage].used),
            migrating,
        }
    }

    fn announce_status(&mut self, cx: &Context) {
        self.peers.set_status(self.status(cx));
    }

    /// Subscribes for the members of other clusters, if the server has gateways. A reload or the
    /// resolver may replace the system account, so this is repeated.
    fn subscribe_to_other_clusters(&mut self, cx: &mut Context) {
        let system =
            cx.router.read(|it| it.system_account().filter(|_| it.options().has_gateways()));
        if let Some(system) = system.filter(|&it| self.peers.session_account() != Some(it)) {
            cx.output.begin(Scope::Nothing);
            let responses = format!("{}.>", relay::response_prefix(self.peers.me));
            cx.output.subscribe(system, &responses, SubscriptionTag::Relayed);
            self.peers.start_sessions(system, cx);
        }
    }
}

impl JetStream {
    /// The cluster's state, which must exist, and the context.
    pub(super) fn member(&mut self) -> (&mut Cluster, &mut Context) {
        (self.cluster.as_deref_mut().expect("the server is a member of a cluster"), &mut self.cx)
    }

    /// Takes an input about the route to another member.
    pub(super) fn handle_member_input(&mut self, input: Inbound<'_>) {
        let (Some(cluster), cx) = (&mut self.cluster, &mut self.cx) else { return };
        match input {
            Inbound::Peer { link, bytes } => cluster.peers.handle_frame(link, bytes, cx),
            Inbound::Member { link, present: true } => cluster.peers.handle_opened(link, cx),
            Inbound::Member { link, present: false } => cluster.peers.handle_closed(link),
            Inbound::Message { .. } | Inbound::Interest { .. } | Inbound::Account(_) => {}
        }
    }

    /// The cluster's part of a step.
    pub(super) fn run_cluster(&mut self) {
        self.propose_changes();
        let (cluster, cx) = self.member();
        let is_heartbeat = cx.now >= cluster.peers.next_heartbeat;
        if is_heartbeat {
            cluster.subscribe_to_other_clusters(cx);
            cluster.pass_on_late_responses(cx);
            cluster.peers.handle_heartbeat(cx);
            cluster.fences.expire(&cluster.peers);
        }
        if cluster.is_meta_current || cluster.id.is_none() {
            cluster.last_current = cx.now;
        }
        if is_heartbeat || cx.store.fault().is_some() && cluster.peers.may_lead(cluster.peers.me) {
            cluster.announce_status(cx);
        }
        for (from, message) in cluster.account_waits.take_ready(cx) {
            self.handle_peer_message(from, message);
        }
        let end = self.cx.total_work() + 2 * budget::STEP;
        while self.cx.total_work() < end
            && let Some(event) = self.member().0.peers.poll_event()
        {
            self.cx.spend(budget::RUN);
            self.handle_peer_event(event);
        }
        self.run_groups();

        // From here on streams may change again, and no group may lose its leadership.
        self.maintain_membership();
        self.reconcile_streams();
        self.run_adoption();
        if is_heartbeat {
            self.run_census();
            let (cluster, cx) = self.member();
            cluster.run_import(cx);
        }
        let (cluster, cx) = self.member();
        cluster.end_census_step();
        cluster.announce_member(cx);
        cluster.share_usage(is_heartbeat, cx);
        self.run_meta_leader(is_heartbeat);
        self.run_cluster_requests(is_heartbeat);
        self.propose_changes();
        self.flush_groups();
    }

    fn handle_peer_event(&mut self, event: PeerEvent) {
        let (from, message) = match event {
            PeerEvent::Message(from, message) => (from, message),
            PeerEvent::RolledBack(witness) => return self.handle_rollback(witness),
        };
        let (cluster, cx) = self.member();
        if let Some(message) = cluster.account_waits.hold_if_account_is_missing(from, message, cx) {
            self.handle_peer_message(from, message);
        }
    }

    fn handle_peer_message(&mut self, from: MemberId, message: PeerMessage) {
        let (cluster, cx) = self.member();
        match message {
            _ if !cluster.peers.is_live(from) => {}
            PeerMessage::Group { group, generation, message } => {
                self.handle_group_message(from, (group, generation), message);
            }
            PeerMessage::MetaRequest(number, request) => {
                cluster.queue_request(from, number, *request)
            }
            PeerMessage::MetaResponse(number, result) => self.handle_meta_response(number, result),
            PeerMessage::Forward(request) => self.handle_forwarded(from, *request),
            PeerMessage::Query { number, after, query } => {
                cluster.requests.queue_query(from, number, after, query);
            }
            PeerMessage::Answer(number, answer) => {
                cluster.requests.handle_answer(from, number, answer)
            }
            PeerMessage::Usage(report) => cluster.handle_usage(from, report, cx),
            PeerMessage::Hello(_) | PeerMessage::Status(_) => {}
        }
    }

    /// Sends the messages for other members, after all output that has been released so far.
    fn flush_peers(&mut self) {
        let (cluster, cx) = self.member();
        cx.output.begin(Scope::Nothing);
        cluster.send_markers();
        cluster.peers.flush(cx);
    }
}

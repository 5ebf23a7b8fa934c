//! Moves each request on, until it is forwarded, handled or out of time.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::time::Duration;

use bytes::Bytes;

use super::kind::Kind;
use super::pending::{MAX_WAIT, Pending, State};
use crate::internal::Inbound;
use crate::jetstream::api::{ApiError, ApiResult};
use crate::jetstream::budget;
use crate::jetstream::header;
use crate::jetstream::held_output::Scope;
use crate::jetstream::keys::SubscriptionTag;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{
    Forwarded, GroupId, MemberId, MetaRequest, PeerMessage, Source,
};
use crate::protocol::Message;
use crate::types::{AccountId, ConnectionId};

/// Members may disagree on who leads. A request that has been passed on this often waits instead.
const MAX_HOPS: u8 = 4;
/// How long a forwarded request waits for a subscriber to its reply subject.
const INTEREST_WAIT: Duration = Duration::from_millis(500);

/// Why a request is handled on a member that does not run its stream. The value is kept in the
/// number of the request's [`SubscriptionTag::Api`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::jetstream) enum Routed {
    NotFound = 1 << 20,
    NoLeader,
    StreamOffline,
    ConsumerOffline,
}

impl Routed {
    pub(in crate::jetstream) fn from_number(number: u32) -> Option<Self> {
        let all = [Self::NotFound, Self::NoLeader, Self::StreamOffline, Self::ConsumerOffline];
        all.into_iter().find(|&routed| routed as u32 == number)
    }

    /// The error for a request that needs the stream.
    pub(in crate::jetstream) fn error(self) -> ApiError {
        match self {
            Self::NotFound => ApiError::STREAM_NOT_FOUND,
            Self::NoLeader => ApiError::CLUSTER_UNAVAILABLE,
            Self::StreamOffline => ApiError::STREAM_OFFLINE,
            Self::ConsumerOffline => ApiError::CONSUMER_OFFLINE,
        }
    }
}

/// What becomes of a request after it has been looked at.
pub(super) enum Next {
    Done,
    /// It waits, and is looked at again when it is woken or at the next heartbeat.
    Wait,
    /// Its state has changed, so it is looked at again at once.
    Again,
}

/// Where a stream's requests are handled.
enum Place {
    Here(GroupId),
    Member(MemberId),
    /// The stream exists, and nobody serves it at the moment.
    Leaderless(GroupId),
    Nowhere(Routed),
}

impl JetStream {
    /// Takes a request that the cluster has to deal with. Returns false if the caller is to handle
    /// it as a standalone server would.
    pub(in crate::jetstream) fn take_for_cluster(
        &mut self,
        account: AccountId,
        message: Message<'_>,
    ) -> bool {
        if self.is_left_to_meta_leader(account) {
            return true;
        }
        let (is_system, Ok(subject)) =
            (self.is_system_account(account), str::from_utf8(message.subject))
        else {
            return false;
        };
        let is_enabled = self.cx.accounts.enabled.contains_key(&account);
        match Kind::of(subject, is_system) {
            None => return false,
            Some(_) if !is_enabled && !is_system || header::needs_newer_api(message.headers) => {
                return false;
            }
            Some(Kind::Stream(name) | Kind::Data(name))
                if self.find_stream(account, name).is_ok() =>
            {
                return false;
            }
            Some(_) => {}
        }
        let request = Forwarded {
            origin: self.member().0.peers.me,
            account: self.cx.router.read(|router| router.account_name(account).into()),
            subject: subject.into(),
            reply: message.reply.map(Bytes::copy_from_slice),
            headers: Bytes::copy_from_slice(message.headers),
            payload: Bytes::copy_from_slice(message.payload),
            permissions: self.cx.export_caller(message.reply).into(),
            after: 0,
            is_decided: false,
            hops: 0,
        };
        self.sender.inspect(|&sender| self.add_pending(account, sender, request)).is_some()
    }

    /// Whether the current request has come from a hub through an import. Every member has received
    /// such a request, so only the meta leader takes it.
    fn is_left_to_meta_leader(&mut self, account: AccountId) -> bool {
        let sender = self.sender;
        let (cluster, cx) = self.member();
        cluster.meta_leader() != Some(cluster.peers.me)
            && sender.is_some_and(|id| cx.router.read(|it| it.is_hub_of_other_account(id, account)))
    }

    pub(in crate::jetstream) fn handle_forwarded(&mut self, from: MemberId, request: Forwarded) {
        let account = self.cx.router.read(|router| router.account_id(&request.account));
        let peers = &self.member().0.peers;
        let link_to = |member| peers.get(member).and_then(|peer| peer.link());
        let link = link_to(request.origin).or(link_to(from));
        let is_literal = |subject: &[u8]| crate::subject::is_valid(subject);
        if let (Some(account), Some(link)) = (account, link)
            && is_literal(request.subject.as_bytes())
            && request.reply.as_deref().is_none_or(is_literal)
        {
            self.add_pending(account, link, request);
        }
    }

    pub(in crate::jetstream) fn handle_meta_response(
        &mut self,
        number: u64,
        result: ApiResult<u64>,
    ) {
        let result =
            result.map_err(
                |error| if error.as_retry().is_some() { ApiError::BAD_REQUEST } else { error },
            );
        if self.member().0.handle_own_response(number, result.as_ref().ok().copied())
            || self.handle_adoption_response(number, result.as_ref().err())
        {
            return;
        }
        let requests = &mut self.member().0.requests;
        let Some(mut pending) = requests.take(number) else { return };
        if let State::AskingMeta { request, is_repeated, .. } = &pending.state {
            let is_gone = |error: &ApiError| {
                *is_repeated
                    && matches!(**request, MetaRequest::Delete(..))
                    && *error == ApiError::STREAM_NOT_FOUND
            };
            match result {
                Ok(index) => pending.request.after = index,
                Err(error) if is_gone(&error) => {}
                Err(error) => return self.refuse_pending(&pending, error),
            }
            pending.request.is_decided |= !matches!(**request, MetaRequest::Read);
            (pending.state, pending.has_asked) = (State::Routing, true);
        }
        requests.insert(number, pending);
        requests.due.insert(number);
    }

    pub(in crate::jetstream) fn run_cluster_requests(&mut self, is_heartbeat: bool) {
        if is_heartbeat {
            self.member().0.requests.wake_all();
        }
        let end = self.cx.total_work() + budget::STEP;
        while self.cx.total_work() < end
            && let Some(number) = self.member().0.requests.due.pop_first()
        {
            let Some(mut pending) = self.member().0.requests.take(number) else { continue };
            self.cx.spend(budget::RUN);
            self.cx.set_budget(budget::TURN);
            loop {
                match self.advance(number, &mut pending) {
                    Next::Again => {}
                    Next::Done => break,
                    Next::Wait => break self.member().0.requests.insert(number, pending),
                }
            }
        }
        self.answer_queries();
    }

    fn add_pending(&mut self, account: AccountId, sender: ConnectionId, request: Forwarded) {
        let (cluster, cx) = self.member();
        let (deadline, state) = (cx.now + MAX_WAIT, State::Routing);
        let pending = Pending { request, account, sender, deadline, state, has_asked: false };
        if !cluster.requests.has_room(account) {
            return self.refuse_pending(&pending, ApiError::TOO_MANY_REQUESTS);
        }
        let number = cluster.requests.new_number();
        cluster.requests.insert(number, pending);
        cluster.requests.due.insert(number);
    }

    fn advance(&mut self, number: u64, pending: &mut Pending) -> Next {
        let subject = pending.request.subject.clone();
        let is_system = self.is_system_account(pending.account);
        let Some(kind) = Kind::of(&subject, is_system) else { return Next::Done };
        if !is_system && !self.cx.accounts.enabled.contains_key(&pending.account) {
            self.refuse_pending(pending, ApiError::NOT_ENABLED_FOR_ACCOUNT);
            return Next::Done;
        }
        if kind == Kind::Rescue {
            return self.respond_to_rescue(pending);
        }
        if self.awaits_interest(pending) {
            return Next::Wait;
        }
        let (cluster, cx) = self.member();
        let is_late = cx.now >= pending.deadline;
        match &mut pending.state {
            State::Gathering { awaited, answers } => {
                awaited.retain(|&member| cluster.peers.is_live(member));
                if !awaited.is_empty() && !is_late {
                    return Next::Wait;
                }
                let answers = core::mem::take(answers);
                self.respond_with_answers(kind, pending, &answers)
            }
            State::AskingMeta { .. } if is_late => self.give_up(kind, pending, Routed::NoLeader),
            State::AskingMeta { request, sent, is_repeated } => {
                let term = cluster.groups.get(&GroupId::META).map_or(0, |it| it.node().vote().term);
                let leader =
                    cluster.meta_leader().and_then(|it| Some((it, cluster.peers.epoch(it)?, term)));
                if leader.is_some() && leader != *sent {
                    *is_repeated |= core::mem::replace(sent, leader).is_some();
                    let request = match (&**request, *is_repeated) {
                        // A second attempt could delete streams that have been created since the first.
                        (MetaRequest::PurgeAccount(_) | MetaRequest::Delete(_, None), true) => {
                            return self.give_up(kind, pending, Routed::NoLeader);
                        }
                        // This member may not have heard of the latest stream with the name.
                        (MetaRequest::Delete(name, _), false) => {
                            MetaRequest::Delete(name.clone(), None)
                        }
                        (request, _) => request.clone(),
                    };
                    cluster.ask_meta_leader(number, request);
                }
                Next::Wait
            }
            State::Routing
                if cluster.may_serve()
                    && cluster.meta.index >= pending.request.after
                    && !cluster.awaits_import() =>
            {
                self.route(number, kind, pending)
            }
            State::Routing if is_late => self.give_up(kind, pending, Routed::NoLeader),
            State::Routing => {
                cluster
                    .requests
                    .await_index(number, pending.request.after.max(cluster.meta.index + 1));
                Next::Wait
            }
        }
    }

    /// Whether a forwarded request may have overtaken the interest in its reply subject. That
    /// comes on another connection, unless the client is on the member that forwarded the request.
    fn awaits_interest(&self, pending: &Pending) -> bool {
        let now = self.cx.now;
        let is_unknown = |reply| !self.cx.router.has_interest(pending.account, reply, now);
        pending.request.hops > 0
            && now + (MAX_WAIT - INTEREST_WAIT) < pending.deadline
            && pending.message().reply.is_some_and(is_unknown)
    }

    fn route(&mut self, number: u64, kind: Kind<'_>, pending: &mut Pending) -> Next {
        let is_decided = pending.request.is_decided;
        let (account, name) = match kind {
            Kind::Stream(name)
            | Kind::Data(name)
            | Kind::StepDown(name, _)
            | Kind::Update(name) => (None, name),
            Kind::Create(name) if is_decided => (None, name),
            Kind::Move { account, stream } if is_decided => (Some(account), stream),
            Kind::CancelMove { account, stream } if is_decided => (account, stream),
            Kind::Restore(name) if is_decided => return self.start_reserved_restore(name, pending),
            _ if is_decided || pending.has_asked => return self.gather(number, kind, pending),
            _ => return self.ask_meta(kind, pending),
        };
        let account = String::from(account.unwrap_or(&pending.request.account));
        let is_late = self.cx.now >= pending.deadline;
        let is_undecided_update = matches!(kind, Kind::Update(_)) && !is_decided;
        match self.find_place(&account, name, pending.request.hops) {
            Place::Member(member) => {
                let (cluster, _) = self.member();
                // With no meta leader, the other member might never get as far as this one.
                let after =
                    cluster.meta_leader().map_or(pending.request.after, |_| cluster.meta.index);
                let hops = pending.request.hops + 1;
                let request = Forwarded { after, hops, ..pending.request.clone() };
                cluster.peers.send(member, PeerMessage::Forward(Box::new(request)));
                Next::Done
            }
            // The stream may have been created just now.
            Place::Nowhere(Routed::NotFound) if !pending.has_asked => {
                pending.state = State::AskingMeta {
                    request: MetaRequest::Read.into(),
                    sent: None,
                    is_repeated: false,
                };
                Next::Again
            }
            // A stream with no leader can be scaled down, or moved.
            Place::Here(_) | Place::Nowhere(_) | Place::Leaderless(_) if is_undecided_update => {
                self.ask_meta(kind, pending)
            }
            Place::Here(group) => self.handle_here(kind, group, pending),
            Place::Leaderless(group) if !is_late => {
                self.member().0.requests.await_group(number, group);
                Next::Wait
            }
            Place::Leaderless(group) => self.respond_without_leader(kind, group, pending),
            Place::Nowhere(Routed::StreamOffline) if is_decided => {
                let found = self.member().0.meta.find(&account, name).map(|(group, _)| group);
                found.map_or(Next::Done, |group| self.respond_without_leader(kind, group, pending))
            }
            Place::Nowhere(Routed::StreamOffline)
                if pending.request.subject.starts_with("$JS.API.CONSUMER.") =>
            {
                self.give_up(kind, pending, Routed::ConsumerOffline)
            }
            Place::Nowhere(routed) => self.give_up(kind, pending, routed),
        }
    }

    fn find_place(&self, account: &str, name: &str, hops: u8) -> Place {
        let cluster = self.cluster.as_deref().expect("the server is a member of a cluster");
        let Some((id, assignment)) = cluster.meta.find(account, name) else {
            return Place::Nowhere(Routed::NotFound);
        };
        let (me, group) = (cluster.peers.me, cluster.groups.get(&id));
        let running = cluster.streams.get(&id).and_then(|it| self.streams.get(self.keys.get(it)?));
        if let Some(stream) = running {
            let is_ready = !stream.is_older_than(assignment.version, &assignment.config)
                && group.is_none_or(|group| !group.is_handing_over());
            return if is_ready { Place::Here(id) } else { Place::Leaderless(id) };
        }
        let holders = assignment.settled.iter().chain(&assignment.holders);
        let live = Vec::from_iter(holders.copied().filter(|&it| cluster.peers.is_live(it)));
        let next = match group {
            _ if assignment.source == Source::Restoring && cluster.restores.contains(&id) => {
                return Place::Nowhere(Routed::NotFound);
            }
            _ if live.is_empty() => return Place::Nowhere(Routed::StreamOffline),
            Some(group) if !group.is_joining() || group.leader().is_some() => group.leader(),
            // Each member that has nothing of the stream tries another holder.
            _ => live
                .get(usize::from(hops) % live.len())
                .copied()
                .filter(|_| assignment.settled != [me]),
        };
        match next
            .filter(|&member| member != me && hops < MAX_HOPS && cluster.peers.is_live(member))
        {
            Some(member) => Place::Member(member),
            None => Place::Leaderless(id),
        }
    }

    /// Responds that a request's stream cannot be reached.
    pub(super) fn give_up(&mut self, kind: Kind<'_>, pending: &Pending, routed: Routed) -> Next {
        match (kind, pending.message().reply) {
            (Kind::Stream(_), _) => {
                self.inject(pending, SubscriptionTag::Api(pending.account, routed as u32))
            }
            (Kind::Data(_), Some(reply)) => {
                self.cx.output.begin(Scope::Nothing);
                self.cx.output.status(pending.account, reply, "503");
            }
            _ => self.refuse_pending(pending, routed.error()),
        }
        Next::Done
    }

    /// Handles a request like one that has just arrived on the subscription `tag`.
    pub(super) fn inject(&mut self, pending: &Pending, tag: SubscriptionTag) {
        self.handle_inbound(Inbound::Message {
            tag: tag.into(),
            account: pending.account,
            sender: pending.sender,
            is_restricted: false,
            permissions: &pending.request.permissions,
            trace: None,
            message: pending.message(),
        });
    }
}

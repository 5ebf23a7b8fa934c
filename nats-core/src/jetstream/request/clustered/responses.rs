//! The requests that change the cluster: their checks, and their responses.

use alloc::string::String;

use serde::Serialize;

use super::kind::Kind;
use super::pending::{Pending, State};
use super::routing::{Next, Routed};
use crate::jetstream::api::{
    ApiError, ApiResult, Body, MetaRescued, MoveStream, RemovePeer, RemoveServer, RescueMeta,
    StepDown, StreamConfig, StreamCreated, StreamDetails, StreamInfo, Success, require,
};
use crate::jetstream::context::Caller;
use crate::jetstream::held_output::Scope;
use crate::jetstream::keys::SubscriptionTag;
use crate::jetstream::machine::JetStream;
use crate::jetstream::replication::{GroupId, MetaRequest, StreamName};
use crate::jetstream::request::streams::check_republish;
use crate::jetstream::request::{ApiCall, RequestKind, error_response};
use crate::jetstream::stream::stored_info;

impl JetStream {
    /// Checks a request as far as this member can, and makes it wait for the meta leader.
    pub(super) fn ask_meta(&mut self, kind: Kind<'_>, pending: &mut Pending) -> Next {
        let call = self.resume_call(pending);
        match self.meta_request(kind, call, &pending.request.account) {
            Ok(request) => {
                pending.state =
                    State::AskingMeta { request: request.into(), sent: None, is_repeated: false };
                Next::Again
            }
            Err(error) => self.finish::<Option<()>>(kind, pending, Err(error)),
        }
    }

    fn meta_request(
        &mut self,
        kind: Kind<'_>,
        call: ApiCall<'_>,
        own: &str,
    ) -> ApiResult<MetaRequest> {
        let account = String::from(own);
        let named =
            |account: &str, name: &str| StreamName { account: account.into(), name: name.into() };
        let require_body = || require(!call.body.is_empty(), ApiError::BAD_REQUEST);
        Ok(match kind {
            Kind::Create(name) => {
                let config = self.parse_new_stream(call, name)?;
                if self.member().0.meta.find(own, name).is_none() {
                    check_republish(&config, &self.cx)?;
                }
                let nearest =
                    self.cx.router.read(|it| it.nearest_clusters().map(String::from).collect());
                MetaRequest::Create { account, config, nearest }
            }
            Kind::Update(name) => {
                MetaRequest::Update { config: self.parse_update(call, own, name)?, account }
            }
            Kind::Restore(name) => {
                let config = self.parse_restore(call.account, name, call.body)?;
                MetaRequest::Restore { account, config }
            }
            Kind::Delete(name) => {
                require(call.body.is_empty(), ApiError::REQUEST_NOT_EMPTY)?;
                let known = self.member().0.meta.find(own, name).map(|(group, _)| group);
                MetaRequest::Delete(named(own, name), known)
            }
            Kind::PurgeAccount(name) => {
                require(!name.contains(['/', '\\']), ApiError::ACCOUNT_NAME_IS_PATH)?;
                MetaRequest::PurgeAccount(name.into())
            }
            Kind::RemovePeer { stream, is_graceful } => {
                require_body()?;
                let RemovePeer { peer: server } = call.body.parse()?;
                require(!server.is_empty(), ApiError::BAD_REQUEST)?;
                MetaRequest::MoveReplica { stream: named(own, stream), server, is_graceful }
            }
            Kind::Move { account, stream } => {
                let MoveStream { server, cluster, domain, tags } = call.body.parse()?;
                let is_here = domain.is_empty() || self.cx.settings.domain == Some(domain);
                let is_member = self.member().0.meta.members().any(|(_, it)| {
                    it.name == server && (cluster.is_empty() || it.profile.cluster == cluster)
                });
                let server = Some(server).filter(|name| !name.is_empty());
                require(server.is_none() || is_here && is_member, ApiError::SERVER_NOT_MEMBER)?;
                MetaRequest::MoveStream { stream: named(account, stream), server, tags }
            }
            Kind::CancelMove { account, stream } => {
                MetaRequest::CancelMove(named(account.unwrap_or(own), stream))
            }
            Kind::RemoveServer { is_graceful } => {
                require_body()?;
                let request: RemoveServer = call.body.parse()?;
                let found =
                    self.member().0.meta.members().find(|(_, it)| request.matches(&it.name));
                MetaRequest::RemoveServer {
                    server: found.ok_or(ApiError::SERVER_NOT_MEMBER)?.0,
                    is_graceful,
                }
            }
            Kind::MetaStepDown => {
                MetaRequest::StepDown(call.body.parse_optional::<StepDown>()?.placement)
            }
            Kind::AccountInfo
            | Kind::Names
            | Kind::List
            | Kind::Stream(_)
            | Kind::Data(_)
            | Kind::StepDown(..)
            | Kind::Rescue => MetaRequest::Read,
        })
    }

    /// The config of an update. Only the stream's leader can check it against the consumers.
    fn parse_update(
        &mut self,
        call: ApiCall<'_>,
        account: &str,
        name: &str,
    ) -> ApiResult<StreamConfig> {
        let mut config: StreamConfig = call.body.parse()?;
        self.normalize_stream(call.account, &mut config)?;
        require(config.name == name, ApiError::STREAM_NAME_MISMATCH)?;
        let (cluster, cx) = self.member();
        let (_, old) = cluster.meta.find(account, name).ok_or(ApiError::STREAM_NOT_FOUND)?;
        config.check_update(&old.config)?;
        if config.republish != old.config.republish {
            check_republish(&config, cx)?;
        }
        if let Ok((stream, cx)) = self.stream(call, name) {
            stream.check_consumers_fit(&config, cx)?;
        }
        Ok(config)
    }

    /// Handles a request whose stream runs on this member.
    pub(super) fn handle_here(
        &mut self,
        kind: Kind<'_>,
        group: GroupId,
        pending: &Pending,
    ) -> Next {
        let id = self.member().0.streams[&group];
        let stream = &self.streams[&self.keys[&id]];
        match kind {
            Kind::Stream(_) => self.inject(pending, SubscriptionTag::Api(pending.account, 0)),
            Kind::Data(_) => self.inject(pending, SubscriptionTag::Domain(pending.account)),
            Kind::StepDown(_, consumer) => {
                let found = consumer.map(|name| stream.find_consumer(name)).transpose();
                let request =
                    found.and(self.resume_call(pending).body.parse_optional::<StepDown>());
                let (cluster, cx) = self.member();
                let result = request.and_then(|StepDown { placement }| {
                    match cluster.groups.contains_key(&group) {
                        true => cluster.step_down(group, &placement, cx),
                        false => Ok(()),
                    }
                });
                self.respond_in(
                    Scope::Stream(id),
                    kind,
                    pending,
                    result.map(|()| Success { success: true }),
                );
            }
            // The response shows what new limits have removed.
            _ if stream.has_tasks() && self.cx.now < pending.deadline => return Next::Wait,
            _ => {
                let info = StreamInfo { cluster: self.cluster_info(id), ..stream.info(&self.cx) };
                self.respond_with_info(Scope::Stream(id), kind, pending, info);
            }
        }
        Next::Done
    }

    /// Responds for a stream that has had no leader for as long as the request could wait.
    pub(super) fn respond_without_leader(
        &mut self,
        kind: Kind<'_>,
        group: GroupId,
        pending: &Pending,
    ) -> Next {
        let (cluster, cx) = self.member();
        let is_info = pending.request.subject.starts_with("$JS.API.STREAM.INFO.");
        let stream = cluster.groups.get(&group).filter(|it| !it.is_joining()).map(|it| it.stream());
        // A new stream that has no leader is of no use, but any other change has been made.
        let is_made = pending.request.is_decided && !matches!(kind, Kind::Create(_));
        let Some(assignment) =
            cluster.meta.get(group).filter(|_| is_made || is_info && stream.is_some())
        else {
            return self.give_up(kind, pending, Routed::NoLeader);
        };
        let info = stored_info(stream, (&assignment.config, assignment.created), cx);
        let info = StreamInfo { cluster: cluster.stream_info(group, cx), ..info };
        self.respond_with_info(Scope::Nothing, kind, pending, info);
        Next::Done
    }

    /// Starts a restore for which the meta leader has reserved the stream.
    pub(super) fn start_reserved_restore(&mut self, name: &str, pending: &Pending) -> Next {
        let call = self.resume_call(pending);
        self.cx.output.begin(Scope::Nothing);
        let group =
            self.member().0.meta.find(&pending.request.account, name).map(|(group, _)| group);
        let result = self.start_restore(call.account, name, call.body, group.map(|it| it.0));
        let (cluster, _) = self.member();
        cluster.restores.extend(group.filter(|_| result.is_ok()));

        group.into_iter().for_each(|group| cluster.wake(group));
        self.finish(Kind::Restore(name), pending, result)
    }

    pub(super) fn respond_to_rescue(&mut self, pending: &Pending) -> Next {
        let request = self.resume_call(pending).body.parse::<RescueMeta>();
        let result = request.and_then(|RescueMeta { quorum_needed }| {
            require(quorum_needed > 0, ApiError::BAD_REQUEST)?;
            let voters = self.rescue_meta()?;
            let server_id = self.cx.router.read(|router| router.id().into());
            let server = self.cx.server_name.clone();
            Ok(MetaRescued { server, server_id, prev_quorum: voters / 2 + 1, new_quorum: 1 })
        });
        self.finish(Kind::Rescue, pending, result)
    }

    /// Responds with an error.
    pub(super) fn refuse_pending(&mut self, pending: &Pending, error: ApiError) {
        match (
            Kind::of(&pending.request.subject, self.is_system_account(pending.account)),
            pending.message().reply,
        ) {
            (Some(kind), _) if kind.schema().is_some() => {
                _ = self.finish::<Option<()>>(kind, pending, Err(error))
            }
            (Some(Kind::Data(_)), Some(reply)) => {
                self.cx.output.begin(Scope::Nothing);
                self.cx.output.status(pending.account, reply, "503");
            }
            (_, Some(reply)) => {
                self.cx.output.begin(Scope::Nothing);
                self.cx.output.reply(pending.account, reply, &[&error_response(&error)], None);
            }
            (_, None) => {}
        }
    }

    /// Sends a response that waits for nothing.
    pub(super) fn finish<T: Serialize + Default>(
        &mut self,
        kind: Kind<'_>,
        pending: &Pending,
        result: ApiResult<T>,
    ) -> Next {
        self.respond_in(Scope::Nothing, kind, pending, result);
        Next::Done
    }

    /// Makes the sender of a waiting request the caller again.
    pub(super) fn resume_call<'a>(&mut self, pending: &'a Pending) -> ApiCall<'a> {
        self.sender = Some(pending.sender);
        match &pending.request.permissions[..] {
            [] => self.cx.caller = Caller::Unrestricted,
            permissions => self.cx.set_remote_caller(permissions),
        }
        let (message, strict) = (pending.message(), self.cx.settings.strict);
        ApiCall {
            account: pending.account,
            message,
            body: Body { bytes: message.payload, strict },
            response_headers: b"",
            routed: None,
        }
    }

    fn respond_with_info(
        &mut self,
        scope: Scope,
        kind: Kind<'_>,
        pending: &Pending,
        mut info: StreamInfo,
    ) {
        info.config.metadata.add_server_metadata();
        match kind {
            Kind::Create(_) => {
                let created = StreamCreated {
                    info: Some(StreamInfo { domain: None, ..info }),
                    did_create: true,
                };
                self.respond_in(scope, kind, pending, Ok(created));
            }
            Kind::Stream(_) => {
                let (call, details) = (
                    self.resume_call(pending),
                    StreamDetails { info: Some(info), ..Default::default() },
                );
                self.cx.output.begin(scope);
                self.respond(call, "stream_info", RequestKind::Query, Ok(details));
            }
            _ => self.respond_in(scope, kind, pending, Ok(Some(info))),
        }
    }

    fn respond_in<T: Serialize + Default>(
        &mut self,
        scope: Scope,
        kind: Kind<'_>,
        pending: &Pending,
        result: ApiResult<T>,
    ) {
        let call = self.resume_call(pending);
        self.cx.output.begin(scope);
        self.respond(call, kind.schema().unwrap_or("system"), RequestKind::Update, result);
    }
}

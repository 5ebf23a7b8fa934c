//! Executes `$SYS` requests, and sends their responses.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::endpoint::{Endpoint, EndpointScope, SystemRequestKind};
use super::messages::{ServerFilter, Statsz};
use super::user::UserInfo;
use crate::events::Advisory;
use crate::internal::SendQueue;
use crate::monitor::{
    AccountInfo, AccstatzOptions, ConnzOptions, HealthzOptions, JszOptions, LeafzOptions, Query,
    QueryError, QueryKind, RaftzOptions, Report, ReportBuilder, RuntimeStats, SubszOptions,
};
use crate::output::Outbox;
use crate::protocol::{Info, Message, ServerOp, json};
use crate::router::{Peer, Router, ServerId, ServerInfo};
use crate::state::ServerState;
use crate::subject;
use crate::types::{AccountId, CloseReason, ConnectionId, Time};

/// A `$SYS` request that has not been executed yet.
#[derive(Debug)]
pub struct SystemRequest {
    endpoint: &'static Endpoint,
    account: AccountId,
    sender: ConnectionId,
    subject: Vec<u8>,
    reply: Option<Vec<u8>>,
    body: Vec<u8>,
}

/// The slow part of a [`SystemRequest`], which the driver runs with no lock held.
#[derive(Debug)]
pub enum SystemJob {
    /// Finish the report, and pass it to [`Responder::send_report`].
    Report(ReportBuilder, Responder),
    /// Reload the configuration, and pass the result to [`Responder::send_result`].
    Reload(Responder),
}

/// The next step for a request that has been dispatched.
enum NextStep {
    /// Publish this payload as the response.
    Respond(Vec<u8>),
    /// This server does not respond.
    Ignore,
    Report(ReportBuilder),
    Reload,
}

#[derive(Debug, thiserror::Error)]
enum RequestError {
    #[error("the request is not a JSON object with the right types of fields")]
    Malformed,
    #[error(transparent)]
    Query(#[from] QueryError),
    #[error("account {0:?} not jetstream enabled")]
    NoJetStream(String),
    #[error("{0}")]
    Refused(&'static str),
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct ClientSelector {
    cid: u64,
}

impl SystemRequest {
    pub(super) fn new(
        endpoint: &'static Endpoint,
        account: AccountId,
        sender: ConnectionId,
        message: Message<'_>,
    ) -> Self {
        let Message { subject, reply, payload, .. } = message;
        let (subject, reply, body) = (subject.into(), reply.map(Into::into), payload.into());
        Self { endpoint, account, sender, subject, reply, body }
    }

    /// The query to send to JetStream for this request's [`RuntimeStats`], if one is needed.
    pub fn jetstream_query(&self) -> Option<Query> {
        let jsz_options = match (self.endpoint.kind, self.endpoint.scope) {
            (SystemRequestKind::Statsz | SystemRequestKind::Varz, _) => Some(JszOptions::default()),
            (SystemRequestKind::Raftz, _) => {
                Some(self.options::<RaftzOptions>().ok()?.jsz_options())
            }
            (SystemRequestKind::Healthz, _) => self.options::<HealthzOptions>().ok()?.jsz_options(),
            (
                SystemRequestKind::Jsz | SystemRequestKind::AccountInfo,
                EndpointScope::NamedAccount,
            ) => Some(JszOptions { account: self.named_account(), ..self.options().ok()? }),
            (SystemRequestKind::Jsz | SystemRequestKind::Accountz, _) => self.options().ok(),
            _ => None,
        };
        jsz_options.map(|options| Query(QueryKind::Jsz(options)))
    }

    /// Executes the request. Returns a job if the request needs slow work.
    pub fn execute(
        self,
        state: &ServerState,
        runtime_stats: &RuntimeStats,
        out: &mut Outbox,
        send_queue: &mut SendQueue,
        now: Time,
    ) -> Option<SystemJob> {
        let router = &state.router;
        let Some(subject) = self.reply.clone() else {
            // Servers announce themselves with a `PING` request that has no reply subject.
            if self.endpoint.kind == SystemRequestKind::Statsz {
                super::heartbeat::publish_statsz(state, runtime_stats, send_queue, now);
            }
            return None;
        };
        if !router.may_respond_to(self.sender, self.account, &subject, now) {
            return None;
        }
        let account = self.account;
        let responder =
            |subject| Responder { account, subject, server: ServerInfo::next(router, now) };
        match self.dispatch(state, runtime_stats, out, now) {
            Ok(NextStep::Respond(payload)) => {
                send_queue.publish(account, Message::new(&subject, &payload))
            }
            Ok(NextStep::Ignore) | Err(RequestError::Query(QueryError::NotLeader)) => {}
            Ok(NextStep::Report(builder)) => {
                return Some(SystemJob::Report(builder, responder(subject)));
            }
            Ok(NextStep::Reload) => return Some(SystemJob::Reload(responder(subject))),
            Err(error) => {
                let code = if matches!(error, RequestError::Malformed) { 400 } else { 500 };
                let error = SystemApiError { code, description: error.to_string() };
                responder(subject).send(None::<()>, Some(error), send_queue);
            }
        }
        None
    }

    fn dispatch(
        &self,
        state: &ServerState,
        runtime_stats: &RuntimeStats,
        out: &mut Outbox,
        now: Time,
    ) -> Result<NextStep, RequestError> {
        let router = &state.router;
        let target_account = self.target_account(router);
        // `ACCOUNT.PING.STATZ` also matches `ACCOUNT.*.STATZ`, but is answered by its own
        // subscription.
        let is_ping_wildcard_match = self.endpoint.kind == SystemRequestKind::Accstatz
            && self.endpoint.scope == EndpointScope::NamedAccount
            && target_account.as_deref() == Some("PING");
        // A Go server in the cluster also forwards this request in the system account.
        let is_go_duplicate = self.endpoint.scope == EndpointScope::OwnAccount
            && state.cluster.mesh.is_route_to_go_server(self.sender);
        if is_ping_wildcard_match
            || is_go_duplicate
            || !self.options::<ServerFilter>()?.matches(router)
        {
            return Ok(NextStep::Ignore);
        }
        let kind = match self.endpoint.kind {
            SystemRequestKind::Idz => return Ok(respond_raw(&ServerId::new(router))),
            SystemRequestKind::Statsz => {
                return Ok(respond_raw(&Statsz::new(state, runtime_stats, now)));
            }
            SystemRequestKind::AccountInfo => {
                let info = AccountInfo::new(
                    &target_account.unwrap_or_default(),
                    state,
                    runtime_stats,
                    router.date(now),
                )?;
                return Ok(respond(Some(info), router, now));
            }
            SystemRequestKind::AccountConns => {
                let account = target_account.and_then(|name| router.account_id(&name));
                let in_use = account.filter(|&id| router.account_state(id).is_in_use());
                let advisory = in_use.map(|id| Advisory::of_account(id, router, now));
                return Ok(advisory.as_ref().map_or(NextStep::Ignore, respond_raw));
            }
            SystemRequestKind::UserInfo => return Ok(self.user_info(state, now)),
            SystemRequestKind::Kick => return self.kick(state, out, now),
            SystemRequestKind::LameDuck => return self.send_lame_duck_info(state, out, now),
            SystemRequestKind::Reload => return Ok(NextStep::Reload),
            SystemRequestKind::Accstatz => {
                let mut options: AccstatzOptions = self.options()?;
                options.accounts = target_account.map_or(options.accounts, |name| [name].into());
                if !options.include_unused && !router.accounts().any(|it| options.covers(it)) {
                    return Ok(NextStep::Ignore);
                }
                QueryKind::Accstatz(options)
            }
            SystemRequestKind::Connz => {
                let mut options: ConnzOptions = self.options()?;
                options.acc = target_account.unwrap_or(options.acc);
                QueryKind::Connz(options)
            }
            SystemRequestKind::Subsz => {
                let mut options: SubszOptions = self.options()?;
                options.subscriptions |= target_account.is_some();
                options.account = target_account.unwrap_or(options.account);
                QueryKind::Subsz(options)
            }
            SystemRequestKind::Jsz if let Some(name) = &target_account => {
                let report = runtime_stats
                    .jetstream
                    .as_ref()
                    .ok_or(RequestError::Refused("jetstream not enabled"))?;
                let detail =
                    report.account(name).ok_or_else(|| RequestError::NoJetStream(name.clone()))?;
                return Ok(respond(Some(detail), router, now));
            }
            SystemRequestKind::Jsz => QueryKind::Jsz(self.options()?),
            SystemRequestKind::Raftz => QueryKind::Raftz(self.options()?),
            SystemRequestKind::Varz => QueryKind::Varz,
            SystemRequestKind::Accountz => QueryKind::Accountz(self.options()?),
            SystemRequestKind::Routez => QueryKind::Routez(self.options()?),
            SystemRequestKind::Leafz => {
                let mut options: LeafzOptions = self.options()?;
                options.account = target_account.unwrap_or(options.account);
                QueryKind::Leafz(options)
            }
            SystemRequestKind::Gatewayz => QueryKind::Gatewayz(self.options()?),
            SystemRequestKind::Healthz => QueryKind::Healthz(self.options()?),
        };
        Ok(NextStep::Report(ReportBuilder::start(Query(kind), state, runtime_stats, now)?))
    }

    /// The account that the request is restricted to, regardless of its body. The name is never
    /// empty.
    fn target_account(&self, router: &Router) -> Option<String> {
        match self.endpoint.scope {
            EndpointScope::Server => None,
            EndpointScope::OwnAccount => Some(router.account_name(self.account).into()),
            EndpointScope::NamedAccount => Some(self.named_account()),
        }
    }

    fn named_account(&self) -> String {
        String::from_utf8_lossy(subject::tokens(&self.subject).nth(3).unwrap_or(b"*")).into()
    }

    fn options<T: DeserializeOwned + Default>(&self) -> Result<T, RequestError> {
        match self.body.is_empty() {
            true => Ok(T::default()),
            false => json::from_object(&self.body).ok_or(RequestError::Malformed),
        }
    }

    /// Answers `USER.INFO`. Only the server that the client is connected to responds.
    fn user_info(&self, state: &ServerState, now: Time) -> NextStep {
        let router = &state.router;
        let sender = router.peer_if_open(self.sender);
        match sender.filter(|peer| peer.is_client() && peer.account == self.account) {
            Some(peer) => respond(Some(UserInfo::new(peer, state, now)), router, now),
            None => NextStep::Ignore,
        }
    }

    fn target_client<'r>(
        &self,
        state: &'r ServerState,
        not_found: &'static str,
    ) -> Result<&'r Peer, RequestError> {
        let router = &state.router;
        let ClientSelector { cid } = self.options()?;
        router
            .clients()
            .chain(state.cluster.leaf_links(router))
            .find(|peer| peer.id.cid() == cid)
            .ok_or(RequestError::Refused(not_found))
    }

    fn kick(
        &self,
        state: &ServerState,
        out: &mut Outbox,
        now: Time,
    ) -> Result<NextStep, RequestError> {
        let router = &state.router;
        let client = self.target_client(state, "no such client or leafnode id")?;
        out.close(client.id, CloseReason::Kicked);
        Ok(respond(None::<()>, router, now))
    }

    /// Sends one client an INFO with `ldm` set, so that it reconnects to another server.
    fn send_lame_duck_info(
        &self,
        state: &ServerState,
        out: &mut Outbox,
        now: Time,
    ) -> Result<NextStep, RequestError> {
        let router = &state.router;
        let client = self.target_client(state, "no such client id")?;
        if !client.accepts_info.load(Relaxed) {
            return Err(RequestError::Refused(
                "client does not support Lame Duck Mode or is not ready to receive the notification",
            ));
        }
        let info = Info { lame_duck: true, client_id: client.id.cid(), ..state.info() };
        out.send(client.id, ServerOp::Info(&info.to_json()));
        Ok(respond(None::<()>, router, now))
    }
}

fn respond_raw(response: &impl Serialize) -> NextStep {
    NextStep::Respond(json::to_vec(response))
}

fn respond(data: Option<impl Serialize>, router: &Router, now: Time) -> NextStep {
    respond_raw(&Response { server: ServerInfo::next(router, now), data, error: None })
}

#[derive(Debug, Serialize)]
struct Response<Data> {
    server: ServerInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    data: Option<Data>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<SystemApiError>,
}

#[derive(Debug, Serialize)]
struct SystemApiError {
    code: u16,
    description: String,
}

/// Sends the response to the request that started a [`SystemJob`].
#[derive(Debug)]
pub struct Responder {
    account: AccountId,
    subject: Vec<u8>,
    server: ServerInfo,
}

impl Responder {
    /// Responds with a report.
    pub fn send_report(self, report: &Report, send_queue: &mut SendQueue) {
        self.send(Some(report), None, send_queue);
    }

    /// Responds with the job's success or error.
    pub fn send_result(self, result: Result<(), String>, send_queue: &mut SendQueue) {
        let error = result.err().map(|description| SystemApiError { code: 500, description });
        self.send(None::<()>, error, send_queue);
    }

    fn send(
        self,
        data: Option<impl Serialize>,
        error: Option<SystemApiError>,
        send_queue: &mut SendQueue,
    ) {
        let payload = json::to_vec(&Response { server: self.server, data, error });
        send_queue.publish(self.account, Message::new(&self.subject, &payload));
    }
}

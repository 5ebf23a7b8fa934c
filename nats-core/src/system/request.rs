//! Carrying out a request, and answering it.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::endpoint::{Action, Endpoint, Scope};
use super::messages::{ServerFilter, Statsz};
use super::user::UserInfo;
use crate::events::Advisory;
use crate::internal::SendQueue;
use crate::monitor::{
    AccountInfo, AccstatzOptions, ConnzOptions, HealthzOptions, JetStreamScope, LeafzOptions,
    Query, QueryError, Report, SubszOptions, Survey, Topic, Vitals,
};
use crate::output::Outbox;
use crate::protocol::{Info, Message, ServerOp, json};
use crate::router::{Peer, Router, ServerId, ServerInfo};
use crate::state::ServerState;
use crate::subject;
use crate::types::{AccountId, CloseReason, ConnectionId, Time};

/// A `$SYS` request that waits for its turn.
#[derive(Debug)]
pub struct SystemRequest {
    endpoint: &'static Endpoint,
    account: AccountId,
    sender: ConnectionId,
    subject: Vec<u8>,
    reply: Option<Vec<u8>>,
    body: Vec<u8>,
}

/// The slow part of a [`SystemRequest`], for the driver to do with the router let go.
#[derive(Debug)]
pub enum SystemJob {
    /// Complete the survey, and give its report to [`Reply::send_report`].
    Survey(Survey, Reply),
    /// Read the configuration again, and tell [`Reply::send_outcome`] how that went.
    Reload(Reply),
}

/// How far a request has come.
enum Outcome {
    /// The whole answer.
    Answer(Vec<u8>),
    /// It is for other servers to answer.
    Silence,
    Survey(Survey),
    Reload,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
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
struct ClientChoice {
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

    /// What JetStream must be asked for the [`Vitals`] of this request, if anything.
    pub fn for_jetstream(&self) -> Option<Query> {
        let scope = match (self.endpoint.action, self.endpoint.scope) {
            (Action::Statsz | Action::Varz, _) => Some(JetStreamScope::default()),
            (Action::Healthz, _) => self.options::<HealthzOptions>().ok()?.jetstream_scope(),
            (Action::Jsz | Action::AccountInfo, Scope::NamedAccount) => {
                Some(JetStreamScope { account: self.named_account(), ..self.options().ok()? })
            }
            (Action::Jsz | Action::Accountz, _) => self.options().ok(),
            _ => None,
        };
        scope.map(|scope| Query(Topic::Jsz(scope)))
    }

    /// Does what can be done at once, and returns what is left.
    pub fn carry_out(
        self,
        state: &ServerState,
        vitals: &Vitals,
        out: &mut Outbox,
        mail: &mut SendQueue,
        now: Time,
    ) -> Option<SystemJob> {
        let router = &state.router;
        let Some(subject) = self.reply.clone() else {
            // Servers introduce themselves with a PING that has no reply subject.
            if self.endpoint.action == Action::Statsz {
                super::heartbeat::publish_statsz(state, vitals, mail, now);
            }
            return None;
        };
        if !router.may_respond_to(self.sender, self.account, &subject, now) {
            return None;
        }
        let account = self.account;
        let reply = |subject| Reply { account, subject, server: ServerInfo::next(router, now) };
        match self.act(state, vitals, out, now) {
            Ok(Outcome::Answer(answer)) => mail.publish(account, Message::new(&subject, &answer)),
            Ok(Outcome::Silence) => {}
            Ok(Outcome::Survey(survey)) => return Some(SystemJob::Survey(survey, reply(subject))),
            Ok(Outcome::Reload) => return Some(SystemJob::Reload(reply(subject))),
            Err(failure) => {
                let code = if matches!(failure, Failure::Malformed) { 400 } else { 500 };
                let error = ApiError { code, description: failure.to_string() };
                reply(subject).send(None::<()>, Some(error), mail);
            }
        }
        None
    }

    fn act(
        &self,
        state: &ServerState,
        vitals: &Vitals,
        out: &mut Outbox,
        now: Time,
    ) -> Result<Outcome, Failure> {
        let router = &state.router;
        let about = self.subject_account(router);
        // The subject with `PING` in the place of an account has a subscription of its own.
        let is_twin = self.endpoint.action == Action::Accstatz
            && self.endpoint.scope == Scope::NamedAccount
            && about.as_deref() == Some("PING");
        // A Go member sends such a request on in the system account as well.
        let is_repeated = self.endpoint.scope == Scope::OwnAccount
            && state.cluster.mesh.is_route_to_go_server(self.sender);
        if is_twin || is_repeated || !self.options::<ServerFilter>()?.picks(router) {
            return Ok(Outcome::Silence);
        }
        let topic = match self.endpoint.action {
            Action::Idz => return Ok(answer(&ServerId::new(router))),
            Action::Statsz => return Ok(answer(&Statsz::new(state, vitals, now))),
            Action::AccountInfo => {
                let info =
                    AccountInfo::new(&about.unwrap_or_default(), state, vitals, router.date(now))?;
                return Ok(respond(Some(info), router, now));
            }
            Action::AccountConns => {
                let account = about.and_then(|name| router.account_id(&name));
                let in_use = account.filter(|&id| router.account_state(id).is_in_use());
                let advisory = in_use.map(|id| Advisory::of_account(id, router, now));
                return Ok(advisory.as_ref().map_or(Outcome::Silence, answer));
            }
            Action::UserInfo => return Ok(self.describe_sender(state, now)),
            Action::Kick => return self.kick(state, out, now),
            Action::LameDuck => return self.send_away(state, out, now),
            Action::Reload => return Ok(Outcome::Reload),
            Action::Accstatz => {
                let mut options: AccstatzOptions = self.options()?;
                options.accounts = about.map_or(options.accounts, |name| [name].into());
                if !options.include_unused && !router.accounts().any(|it| options.covers(it)) {
                    return Ok(Outcome::Silence);
                }
                Topic::Accstatz(options)
            }
            Action::Connz => {
                let mut options: ConnzOptions = self.options()?;
                options.acc = about.unwrap_or(options.acc);
                Topic::Connz(options)
            }
            Action::Subsz => {
                let mut options: SubszOptions = self.options()?;
                options.subscriptions |= about.is_some();
                options.account = about.unwrap_or(options.account);
                Topic::Subsz(options)
            }
            Action::Jsz if let Some(name) = &about => {
                let report =
                    vitals.jetstream.as_ref().ok_or(Failure::Refused("jetstream not enabled"))?;
                let detail =
                    report.account(name).ok_or_else(|| Failure::NoJetStream(name.clone()))?;
                return Ok(respond(Some(detail), router, now));
            }
            Action::Jsz => Topic::Jsz(self.options()?),
            Action::Varz => Topic::Varz,
            Action::Accountz => Topic::Accountz(self.options()?),
            Action::Routez => Topic::Routez(self.options()?),
            Action::Leafz => {
                let mut options: LeafzOptions = self.options()?;
                options.account = about.unwrap_or(options.account);
                Topic::Leafz(options)
            }
            Action::Gatewayz => Topic::Gatewayz,
            Action::Healthz => Topic::Healthz(self.options()?),
        };
        Ok(Outcome::Survey(Survey::start(Query(topic), state, vitals, now)?))
    }

    /// The account that the request is confined to, whatever its body says. It is never empty.
    fn subject_account(&self, router: &Router) -> Option<String> {
        match self.endpoint.scope {
            Scope::Server => None,
            Scope::OwnAccount => Some(router.account_name(self.account).into()),
            Scope::NamedAccount => Some(self.named_account()),
        }
    }

    fn named_account(&self) -> String {
        String::from_utf8_lossy(subject::tokens(&self.subject).nth(3).unwrap_or(b"*")).into()
    }

    fn options<T: DeserializeOwned + Default>(&self) -> Result<T, Failure> {
        match self.body.is_empty() {
            true => Ok(T::default()),
            false => json::from_object(&self.body).ok_or(Failure::Malformed),
        }
    }

    /// Only the server that a user is connected to knows it.
    fn describe_sender(&self, state: &ServerState, now: Time) -> Outcome {
        let router = &state.router;
        let sender = router.peer_if_open(self.sender);
        match sender.filter(|peer| peer.is_client() && peer.account == self.account) {
            Some(peer) => respond(Some(UserInfo::new(peer, state, now)), router, now),
            None => Outcome::Silence,
        }
    }

    fn chosen_client<'r>(
        &self,
        state: &'r ServerState,
        unknown: &'static str,
    ) -> Result<&'r Peer, Failure> {
        let router = &state.router;
        let ClientChoice { cid } = self.options()?;
        router
            .clients()
            .chain(state.cluster.leaf_links(router))
            .find(|peer| peer.id.cid() == cid)
            .ok_or(Failure::Refused(unknown))
    }

    fn kick(&self, state: &ServerState, out: &mut Outbox, now: Time) -> Result<Outcome, Failure> {
        let router = &state.router;
        let client = self.chosen_client(state, "no such client or leafnode id")?;
        out.close(client.id, CloseReason::Kicked);
        Ok(respond(None::<()>, router, now))
    }

    /// Tells one client that the server is in lame duck mode, so that it moves to another.
    fn send_away(
        &self,
        state: &ServerState,
        out: &mut Outbox,
        now: Time,
    ) -> Result<Outcome, Failure> {
        let router = &state.router;
        let client = self.chosen_client(state, "no such client id")?;
        if !client.accepts_info.load(Relaxed) {
            return Err(Failure::Refused(
                "client does not support Lame Duck Mode or is not ready to receive the notification",
            ));
        }
        let info = Info { lame_duck: true, client_id: client.id.cid(), ..state.info() };
        out.send(client.id, ServerOp::Info(&info.to_json()));
        Ok(respond(None::<()>, router, now))
    }
}

fn answer(whole: &impl Serialize) -> Outcome {
    Outcome::Answer(json::to_vec(whole))
}

fn respond(data: Option<impl Serialize>, router: &Router, now: Time) -> Outcome {
    answer(&Response { server: ServerInfo::next(router, now), data, error: None })
}

#[derive(Debug, Serialize)]
struct Response<Data> {
    server: ServerInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    data: Option<Data>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<ApiError>,
}

#[derive(Debug, Serialize)]
struct ApiError {
    code: u16,
    description: String,
}

/// The way back to whoever asked for a [`SystemJob`].
#[derive(Debug)]
pub struct Reply {
    account: AccountId,
    subject: Vec<u8>,
    server: ServerInfo,
}

impl Reply {
    /// Answers with a report.
    pub fn send_report(self, report: &Report, mail: &mut SendQueue) {
        self.send(Some(report), None, mail);
    }

    /// Answers that the job is done, or why it is not.
    pub fn send_outcome(self, outcome: Result<(), String>, mail: &mut SendQueue) {
        let error = outcome.err().map(|description| ApiError { code: 500, description });
        self.send(None::<()>, error, mail);
    }

    fn send(self, data: Option<impl Serialize>, error: Option<ApiError>, mail: &mut SendQueue) {
        let payload = json::to_vec(&Response { server: self.server, data, error });
        mail.publish(self.account, Message::new(&self.subject, &payload));
    }
}

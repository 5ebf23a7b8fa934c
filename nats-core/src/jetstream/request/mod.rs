//! The JSON API under `$JS.API`: dispatch by subject, response encoding, and audit advisories.

mod account;
mod backup;
mod clustered;
mod consumers;
mod domain;
mod listings;
mod sourcing;
mod streams;
mod system;

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;

pub(super) use self::clustered::{ClusterRequests, Routed};
use super::api::{
    AdvisoryType, ApiError, ApiResult, Audit, AuditedClient, Body, ClusterInfo, Response, require,
};
use super::budget;
use super::context::Context;
use super::header;
use super::held_output::Scope;
use super::keys::{StreamKey, SubscriptionTag};
use super::machine::JetStream;
use super::replication::MemberId;
use super::stream::Stream;
use crate::events::ClientInfo;
use crate::protocol::{API_SUBJECTS, Message, SYSTEM_API_SUBJECTS, json};
use crate::router::Router;
use crate::store::Flush;
use crate::subject;
use crate::types::AccountId;

/// Updates an account's API subscriptions. An account without JetStream is subscribed too, so that
/// it gets a "not enabled" error, unless another JetStream serves it.
pub(super) fn subscribe_to_api(id: AccountId, cx: &mut Context) {
    let is_enabled = cx.accounts.enabled.contains_key(&id);
    for (subject, number) in API_SUBJECTS.into_iter().chain(SYSTEM_API_SUBJECTS).zip(0..) {
        let (pattern, tag) = (format!("$JS.API.{subject}"), SubscriptionTag::Api(id, number));
        let subscribes = cx.router.read(|router| match SYSTEM_API_SUBJECTS.contains(&subject) {
            true => router.system_account() == Some(id),
            false => {
                is_enabled
                    || router.account(id).is_some() && !is_served_elsewhere(router, id, &pattern)
            }
        });
        match subscribes {
            true => cx.output.subscribe(id, &pattern, tag),
            false => cx.output.unsubscribe(tag),
        }
    }
    cx.output.unsubscribe(SubscriptionTag::Domain(id));
    if let Some(domain) = cx.settings.domain.as_ref().filter(|_| is_enabled) {
        cx.output.subscribe(id, &format!("$JS.{domain}.API.>"), SubscriptionTag::Domain(id));
    }
}

/// Whether a default domain or a service import sends requests on `pattern` to another JetStream.
fn is_served_elsewhere(router: &Router, id: AccountId, pattern: &str) -> bool {
    router.options().default_js_domain.contains_key(router.account_name(id))
        || router.imports_service(id, pattern.as_bytes())
}

/// The name of the stream that a request concerns, if it concerns a single one. The API's own
/// tokens come after `prefix_tokens` others.
pub(super) fn stream_named_by(subject: &[u8], prefix_tokens: usize) -> Option<&str> {
    let mut tokens = subject::tokens(subject).skip(prefix_tokens);
    let before_name = match (tokens.next()?, tokens.next()?) {
        (b"STREAM" | b"CONSUMER", b"LEADER" | b"PEER") => return None,
        (b"STREAM", b"MSG") | (b"CONSUMER", b"MSG" | b"DURABLE") => 1,
        (b"STREAM" | b"CONSUMER" | b"DIRECT", _) => 0,
        _ => return None,
    };
    str::from_utf8(tokens.nth(before_name)?).ok()
}

/// The response to a request that is refused before its kind is known.
pub(super) fn error_response(error: &ApiError) -> Vec<u8> {
    let schema = "io.nats.jetstream.api.v1.system_response".into();
    json::to_vec(&Response { schema, error: Some(error.clone()), body: None::<()> })
}

/// An API request that is being handled.
#[derive(Debug, Clone, Copy)]
struct ApiCall<'a> {
    account: AccountId,
    message: Message<'a>,
    body: Body<'a>,
    response_headers: &'a [u8],
    routed: Option<Routed>,
}

/// Decides whether a request is audited, and whether its response waits for a sync.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum RequestKind {
    /// A message get. These are frequent, so successful ones are neither counted nor audited.
    Fetch,
    /// Audited, and responded to without a sync.
    Query,
    /// Audited, and a successful response waits for a sync.
    Update,
}

impl JetStream {
    /// `routed` is set if the cluster has found that no member can handle the request.
    pub(super) fn handle_request(
        &mut self,
        account: AccountId,
        routed: Option<Routed>,
        message: Message<'_>,
    ) {
        use RequestKind::{Fetch, Query, Update};

        let Some(Ok(subject)) = message.subject.strip_prefix(b"$JS.API.").map(str::from_utf8)
        else {
            return;
        };
        self.cx.spend(budget::REQUEST + budget::json(message.payload.len()));
        let call = ApiCall {
            account,
            message,
            body: Body { bytes: message.payload, strict: self.cx.settings.strict },
            response_headers: b"",
            routed,
        };
        let is_for_cluster = self.cx.settings.is_clustered() && routed.is_none();
        if is_for_cluster
            && !(self.is_system_account(account) && self.may_be_forwarded(call))
            && self.take_for_cluster(account, message)
        {
            return;
        }
        match subject.split('.').collect::<Vec<_>>()[..] {
            ref tokens if self.is_system_account(account) => {
                self.handle_system_request(call, tokens)
            }
            ["INFO"] => self.handle_call(call, "account_info", Query, |js| js.account_info(call)),
            ["STREAM", "NAMES"] => {
                self.handle_call(call, "stream_names", Query, |js| js.stream_names(call))
            }
            ["STREAM", "LIST"] => {
                self.handle_call(call, "stream_list", Query, |js| js.stream_list(call))
            }
            ["STREAM", "INFO", name] => {
                self.handle_call(call, "stream_info", Query, |js| js.stream_info(call, name))
            }
            ["STREAM", "CREATE", name] => {
                self.handle_call(call, "stream_create", Update, |js| js.create_stream(call, name))
            }
            ["STREAM", "UPDATE", name] => {
                self.handle_call(call, "stream_update", Update, |js| js.update_stream(call, name))
            }
            ["STREAM", "DELETE", name] => {
                self.handle_call(call, "stream_delete", Update, |js| js.delete_stream(call, name))
            }
            ["STREAM", "PURGE", name] => {
                self.handle_call(call, "stream_purge", Update, |js| js.purge_stream(call, name))
            }
            ["STREAM", "MSG", "GET", name] => {
                self.handle_call(call, "stream_msg_get", Fetch, |js| js.get_message(call, name))
            }
            ["STREAM", "MSG", "DELETE", name] => {
                self.handle_call(call, "stream_msg_delete", Update, |js| {
                    js.delete_message(call, name)
                })
            }
            ["STREAM", "SNAPSHOT", name] => {
                self.handle_call(call, "stream_snapshot", Query, |js| {
                    js.start_snapshot(account, name, call.body)
                })
            }
            ["STREAM", "RESTORE", name] => self.handle_call(call, "stream_restore", Query, |js| {
                js.start_restore(account, name, call.body, None)
            }),
            ["STREAM", "LEADER", "STEPDOWN", _] => {
                self.respond_with_error(call, "stream_leader_stepdown", ApiError::CLUSTER_REQUIRED)
            }
            ["STREAM", "CANCEL_MOVE", _] => {
                self.respond_with_error(call, "stream_cancel_move", ApiError::CLUSTER_REQUIRED)
            }
            ["STREAM", "PEER", "EVACUATE", _] => {
                self.respond_with_error(call, "stream_evacuate_peer", ApiError::CLUSTER_REQUIRED)
            }
            ["STREAM", "PEER", "REMOVE", _] => {
                self.respond_with_error(call, "stream_remove_peer", ApiError::CLUSTER_REQUIRED)
            }
            ["CONSUMER", "LEADER", "STEPDOWN", _, _] => self.respond_with_error(
                call,
                "consumer_leader_stepdown",
                ApiError::CLUSTER_REQUIRED,
            ),
            ["CONSUMER", "NAMES", stream] => {
                self.handle_call(call, "consumer_names", Query, |js| {
                    js.consumer_names(call, stream)
                })
            }
            ["CONSUMER", "LIST", stream] => {
                self.handle_call(call, "consumer_list", Query, |js| js.consumer_list(call, stream))
            }
            ["CONSUMER", "INFO", stream, name] => {
                self.handle_call(call, "consumer_info", Query, |js| {
                    js.consumer_info(call, stream, name)
                })
            }
            ["CONSUMER", "DELETE", stream, name] => {
                self.handle_call(call, "consumer_delete", Update, |js| {
                    js.delete_consumer(call, stream, name)
                })
            }
            ["CONSUMER", "PAUSE", stream, name] => {
                self.handle_call(call, "consumer_pause", Update, |js| {
                    js.pause_consumer(call, stream, name)
                })
            }
            ["CONSUMER", "UNPIN", stream, name] => {
                self.handle_call(call, "consumer_unpin", Query, |js| {
                    js.unpin_consumer(call, stream, name)
                })
            }
            ["CONSUMER", "RESET", stream, name] => {
                let response_headers = &self.identity_headers(account, stream, message);
                self.handle_call(
                    ApiCall { response_headers, ..call },
                    "consumer_reset",
                    Update,
                    |js| js.reset_consumer(call, stream, name),
                )
            }
            ref other => match consumers::CreateSubject::parse(other) {
                Some(target) => {
                    let response_headers = &self.identity_headers(account, target.stream, message);
                    self.handle_call(
                        ApiCall { response_headers, ..call },
                        "consumer_create",
                        Update,
                        |js| js.create_consumer(call, target),
                    )
                }
                None => self.respond_with_error(call, "system", ApiError::BAD_REQUEST),
            },
        }
    }

    fn respond_with_error(&mut self, call: ApiCall<'_>, name: &str, error: ApiError) {
        self.respond::<Option<()>>(call, name, RequestKind::Query, Err(error));
    }

    /// Checks the required API level and that the account has JetStream, then responds with the
    /// result of `handler`.
    fn handle_call<T: Serialize + Default>(
        &mut self,
        call: ApiCall<'_>,
        name: &str,
        kind: RequestKind,
        handler: impl FnOnce(&mut Self) -> ApiResult<T>,
    ) {
        let is_enabled = self.cx.accounts.enabled.contains_key(&call.account);
        let result =
            require(!header::needs_newer_api(call.message.headers), ApiError::API_LEVEL_TOO_LOW)
                .and(require(is_enabled, ApiError::NOT_ENABLED_FOR_ACCOUNT))
                .and_then(|()| handler(self));
        // A stream whose deletion was undone is missing until it has been reloaded.
        let result = result.map_err(|error| match call.routed {
            _ if error != ApiError::STREAM_NOT_FOUND => error,
            Some(routed) => routed.error(),
            None if self.cx.store.is_reloading() => ApiError::NOT_SAVED,
            None => error,
        });
        self.respond(call, name, kind, result);
    }

    /// Sends the response for `result`. An error response has the default of `T` as its body.
    fn respond<T: Serialize + Default>(
        &mut self,
        ApiCall { account, message, response_headers, .. }: ApiCall<'_>,
        name: &str,
        kind: RequestKind,
        result: ApiResult<T>,
    ) {
        let encode = |error, body| {
            json::to_vec(&Response {
                schema: format!("io.nats.jetstream.api.v1.{name}_response"),
                error,
                body,
            })
        };
        let (response, failed) = match result {
            Ok(body) => (encode(None, body), false),
            Err(error) => match self.cx.unless_retry(error) {
                Some(error) => (encode(Some(error), T::default()), true),
                None => return,
            },
        };
        self.cx.spend(budget::json(response.len()));
        match (kind, self.cx.output.scope) {
            (RequestKind::Update, Scope::Stream(id)) if !failed => self.cx.await_sync(id),
            // A response may show acks and removals that nothing else waits for.
            (RequestKind::Update | RequestKind::Query, Scope::Stream(id)) => {
                self.cx.store.hold(id, Flush::Write);
            }
            _ => {}
        }
        if let Some(reply) = message.reply {
            // Even a read-only response may reflect changes that a failed commit undoes.
            let not_saved = encode(Some(ApiError::NOT_SAVED), T::default());
            let origin = self.remote_origin().filter(|_| kind == RequestKind::Update && !failed);
            let relayed = origin.zip(self.cluster.as_mut()).and_then(|(origin, cluster)| {
                cluster.relay_through(origin, (account, reply), &mut self.cx)
            });
            let (account, reply) = relayed.as_ref().map_or((account, reply), |(id, to)| (*id, to));
            let message = Message::new(reply, &response).with_headers(response_headers);
            self.cx.output.respond(account, message, not_saved);
        }
        if kind != RequestKind::Fetch || failed {
            self.audit(account, message, &response, failed);
        }
    }

    /// The member that took the current request from its client, if that is in another cluster.
    fn remote_origin(&self) -> Option<MemberId> {
        self.sender.and_then(MemberId::of_session)
    }

    fn audit(&mut self, account: AccountId, request: Message<'_>, response: &[u8], failed: bool) {
        let cx = &mut self.cx;
        cx.accounts.count_request(account, failed);
        if let Some(name) = cx.accounts.enabled.get(&account).map(|account| account.name.clone()) {
            let connection = cx.router.read(|router| {
                let peer = router
                    .peer_if_open(self.sender?)
                    .filter(|peer| peer.account == account && peer.is_client())?;
                Some(AuditedClient::Connection(Box::new(ClientInfo::new(
                    &router.report(peer),
                    router,
                ))))
            });
            let audit = Audit {
                server: &cx.server_name.clone(),
                client: connection.unwrap_or(AuditedClient::InAccount { acc: &name }),
                subject: String::from_utf8_lossy(request.subject),
                request: String::from_utf8_lossy(request.payload),
                response: String::from_utf8_lossy(response),
            };
            cx.send_advisory(account, AdvisoryType::API, ("", ""), audit);
        }
    }

    pub(super) fn find_stream(&self, account: AccountId, name: &str) -> ApiResult<StreamKey> {
        let streams = self.cx.accounts.enabled.get(&account).map(|account| &account.streams);
        streams.and_then(|streams| streams.get(name)).copied().ok_or(ApiError::STREAM_NOT_FOUND)
    }

    /// The `cluster` field for a running stream of the caller's account, and for its consumers.
    fn cluster_info_of(&self, call: ApiCall<'_>, name: &str) -> Option<ClusterInfo> {
        self.cluster_info(self.streams[&self.find_stream(call.account, name).ok()?].id())
    }

    /// Looks up a stream in the caller's account, and borrows the context with it.
    fn stream(&mut self, call: ApiCall<'_>, name: &str) -> ApiResult<(&mut Stream, &mut Context)> {
        let key = self.find_stream(call.account, name)?;
        Ok((self.streams.get_mut(&key).ok_or(ApiError::STREAM_NOT_FOUND)?, &mut self.cx))
    }
}

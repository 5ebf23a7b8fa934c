//! The JSON API under `$JS.API`: which subject means what, and what is around every answer.

mod account;
mod backup;
mod consumers;
mod domain;
mod sourcing;
mod streams;
mod system;

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;

use super::address::{StreamKey, Tag};
use super::api::{ApiError, ApiResult, Audit, AuditedClient, Body, Response, Topic, require};
use super::context::Context;
use super::stream::Stream;
use super::{JetStream, header};
use crate::protocol::{Message, json};
use crate::router::{Kind, Router};
use crate::system::ClientInfo;
use crate::types::AccountId;

/// What follows `$JS.API.` in the requests that an account gets answers to. Pulls and direct gets
/// are left to each consumer and stream, so that a client hears at once if there is none.
const SUBJECTS: [&str; 12] = [
    "INFO",
    "STREAM.>",
    "CONSUMER.CREATE.>",
    "CONSUMER.DURABLE.>",
    "CONSUMER.NAMES.*",
    "CONSUMER.LIST.*",
    "CONSUMER.INFO.*.*",
    "CONSUMER.DELETE.*.*",
    "CONSUMER.PAUSE.*.*",
    "CONSUMER.UNPIN.*.*",
    "CONSUMER.RESET.*.*",
    "CONSUMER.LEADER.>",
];

/// The most names, and the most descriptions, in one reply.
const NAMES_PAGE: usize = 1024;
const LIST_PAGE: usize = 256;

/// Subscribes to an account's requests. One without JetStream is told so, unless another answers.
pub(super) fn listen(id: AccountId, cx: &mut Context) {
    let is_enabled = cx.accounts.enabled.contains_key(&id);
    for (subject, number) in SUBJECTS.into_iter().chain(system::SUBJECTS).zip(0..) {
        let (pattern, tag) = (format!("$JS.API.{subject}"), Tag::Api(id, number));
        let listens = cx.router.read(|router| match system::SUBJECTS.contains(&subject) {
            true => router.system_account() == Some(id),
            false => {
                is_enabled
                    || router.account(id).is_some() && !is_served_elsewhere(router, id, &pattern)
            }
        });
        match listens {
            true => cx.post.subscribe(id, &pattern, tag),
            false => cx.post.unsubscribe(tag),
        }
    }
    cx.post.unsubscribe(Tag::Domain(id));
    if let Some(domain) = cx.settings.domain.as_ref().filter(|_| is_enabled) {
        cx.post.subscribe(id, &format!("$JS.{domain}.API.>"), Tag::Domain(id));
    }
}

/// Whether a default domain or an import takes such requests to another JetStream.
fn is_served_elsewhere(router: &Router, id: AccountId, pattern: &str) -> bool {
    router.options().default_js_domain.contains_key(router.account_name(id))
        || router.imports_service(id, pattern.as_bytes())
}

/// A request that is being answered.
#[derive(Debug, Clone, Copy)]
struct Call<'a> {
    account: AccountId,
    message: Message<'a>,
    body: Body<'a>,
    /// The headers of its answer.
    answer_headers: &'a [u8],
}

/// What a request does, beside giving an answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Effect {
    /// Nothing. As it is so common, it is neither counted nor audited.
    Fetches,
    Describes,
    /// Its answer waits for the disk.
    Changes,
}

impl JetStream {
    pub(super) fn handle_request(&mut self, account: AccountId, message: Message<'_>) {
        use Effect::{Changes, Describes, Fetches};

        let Some(Ok(subject)) = message.subject.strip_prefix(b"$JS.API.").map(str::from_utf8)
        else {
            return;
        };
        let call = Call {
            account,
            message,
            body: Body { bytes: message.payload, strict: self.cx.settings.strict },
            answer_headers: b"",
        };
        match subject.split('.').collect::<Vec<_>>()[..] {
            ref tokens if self.is_system_account(account) => self.serve_operator(call, tokens),
            ["INFO"] => self.answer(call, "account_info", Describes, |js| js.account_info(call)),
            ["STREAM", "NAMES"] => {
                self.answer(call, "stream_names", Describes, |js| js.stream_names(call))
            }
            ["STREAM", "LIST"] => {
                self.answer(call, "stream_list", Describes, |js| js.stream_list(call))
            }
            ["STREAM", "INFO", name] => {
                self.answer(call, "stream_info", Describes, |js| js.stream_info(call, name))
            }
            ["STREAM", "CREATE", name] => {
                self.answer(call, "stream_create", Changes, |js| js.create_stream(call, name))
            }
            ["STREAM", "UPDATE", name] => {
                self.answer(call, "stream_update", Changes, |js| js.update_stream(call, name))
            }
            ["STREAM", "DELETE", name] => {
                self.answer(call, "stream_delete", Changes, |js| js.delete_stream(call, name))
            }
            ["STREAM", "PURGE", name] => {
                self.answer(call, "stream_purge", Changes, |js| js.purge_stream(call, name))
            }
            ["STREAM", "MSG", "GET", name] => {
                self.answer(call, "stream_msg_get", Fetches, |js| js.get_message(call, name))
            }
            ["STREAM", "MSG", "DELETE", name] => {
                self.answer(call, "stream_msg_delete", Changes, |js| js.delete_message(call, name))
            }
            ["STREAM", "SNAPSHOT", name] => self.answer(call, "stream_snapshot", Describes, |js| {
                js.start_snapshot(account, name, call.body)
            }),
            ["STREAM", "RESTORE", name] => self.answer(call, "stream_restore", Describes, |js| {
                js.start_restore(account, name, call.body)
            }),
            ["STREAM", "LEADER", "STEPDOWN", _] => {
                self.refuse(call, "stream_leader_stepdown", ApiError::CLUSTER_REQUIRED)
            }
            ["STREAM", "CANCEL_MOVE", _] => {
                self.refuse(call, "stream_cancel_move", ApiError::CLUSTER_REQUIRED)
            }
            ["STREAM", "PEER", "EVACUATE", _] => {
                self.refuse(call, "stream_evacuate_peer", ApiError::CLUSTER_REQUIRED)
            }
            ["STREAM", "PEER", "REMOVE", _] => {
                self.refuse(call, "stream_remove_peer", ApiError::CLUSTER_REQUIRED)
            }
            ["CONSUMER", "LEADER", "STEPDOWN", _, _] => {
                self.refuse(call, "consumer_leader_stepdown", ApiError::CLUSTER_REQUIRED)
            }
            ["CONSUMER", "NAMES", stream] => {
                self.answer(call, "consumer_names", Describes, |js| js.consumer_names(call, stream))
            }
            ["CONSUMER", "LIST", stream] => {
                self.answer(call, "consumer_list", Describes, |js| js.consumer_list(call, stream))
            }
            ["CONSUMER", "INFO", stream, name] => {
                self.answer(call, "consumer_info", Describes, |js| {
                    js.consumer_info(call, stream, name)
                })
            }
            ["CONSUMER", "DELETE", stream, name] => {
                self.answer(call, "consumer_delete", Changes, |js| {
                    js.delete_consumer(call, stream, name)
                })
            }
            ["CONSUMER", "PAUSE", stream, name] => {
                self.answer(call, "consumer_pause", Changes, |js| {
                    js.pause_consumer(call, stream, name)
                })
            }
            ["CONSUMER", "UNPIN", stream, name] => {
                self.answer(call, "consumer_unpin", Describes, |js| {
                    js.unpin_consumer(call, stream, name)
                })
            }
            ["CONSUMER", "RESET", stream, name] => {
                let answer_headers = &self.identify_origin(account, stream, message);
                self.answer(Call { answer_headers, ..call }, "consumer_reset", Changes, |js| {
                    js.reset_consumer(call, stream, name)
                })
            }
            ref other => match consumers::Target::parse(other) {
                Some(target) => {
                    let answer_headers = &self.identify_origin(account, target.stream, message);
                    self.answer(Call { answer_headers, ..call }, "consumer_create", Changes, |js| {
                        js.create_consumer(call, target)
                    })
                }
                None => self.refuse(call, "system", ApiError::BAD_REQUEST),
            },
        }
    }

    fn refuse(&mut self, call: Call<'_>, name: &str, error: ApiError) {
        self.respond::<Option<()>>(call, name, Effect::Describes, Err(error));
    }

    /// Answers with what `handler` returns, if the account and the server can take the request.
    fn answer<T: Serialize + Default>(
        &mut self,
        call: Call<'_>,
        name: &str,
        effect: Effect,
        handler: impl FnOnce(&mut Self) -> ApiResult<T>,
    ) {
        let is_enabled = self.cx.accounts.enabled.contains_key(&call.account);
        let outcome =
            require(!header::needs_newer_api(call.message.headers), ApiError::API_LEVEL_TOO_LOW)
                .and(require(is_enabled, ApiError::NOT_ENABLED_FOR_ACCOUNT))
                .and_then(|()| handler(self));
        self.respond(call, name, effect, outcome);
    }

    /// Sends `outcome`. Beside an error goes the default of `T`.
    fn respond<T: Serialize + Default>(
        &mut self,
        Call { account, message, answer_headers, .. }: Call<'_>,
        name: &str,
        effect: Effect,
        outcome: ApiResult<T>,
    ) {
        let encode = |error, body| {
            json::to_vec(&Response {
                schema: format!("io.nats.jetstream.api.v1.{name}_response"),
                error,
                body,
            })
        };
        let (response, failed) = match outcome {
            Ok(body) => (encode(None, body), false),
            Err(error) => (encode(Some(error), T::default()), true),
        };
        self.cx.post.awaits_sync |= effect == Effect::Changes && !failed;
        if let Some(reply) = message.reply {
            // Even a description may tell of what this step has changed.
            let not_saved = encode(Some(ApiError::NOT_SAVED), T::default());
            let answer = Message::new(reply, &response).with_headers(answer_headers);
            self.cx.post.mail.publish(account, answer);
            self.cx.post.fallback.publish(account, Message::new(reply, &not_saved));
        }
        if effect != Effect::Fetches || failed {
            self.audit(account, message, &response, failed);
        }
    }

    fn audit(&mut self, account: AccountId, request: Message<'_>, response: &[u8], failed: bool) {
        let cx = &mut self.cx;
        cx.accounts.count_request(account, failed);
        if let Some(name) = cx.accounts.enabled.get(&account).map(|account| account.name.clone()) {
            let connection = cx.router.read(|router| {
                let peer = router
                    .peer_if_open(self.sender?)
                    .filter(|peer| peer.account == account && peer.kind == Kind::Client)?;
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
            cx.advise(account, Topic::API, ("", ""), audit);
        }
    }

    pub(super) fn find_stream(&self, account: AccountId, name: &str) -> ApiResult<StreamKey> {
        let streams = self.cx.accounts.enabled.get(&account).map(|account| &account.streams);
        streams.and_then(|streams| streams.get(name)).copied().ok_or(ApiError::STREAM_NOT_FOUND)
    }

    /// A stream of the caller's account, beside what it needs to act.
    fn stream(&mut self, call: Call<'_>, name: &str) -> ApiResult<(&mut Stream, &mut Context)> {
        let key = self.find_stream(call.account, name)?;
        Ok((self.streams.get_mut(&key).ok_or(ApiError::STREAM_NOT_FOUND)?, &mut self.cx))
    }

    /// The streams of an account, by name.
    pub(super) fn streams_of(&self, account: AccountId) -> impl Iterator<Item = &Stream> {
        self.cx.accounts[account].streams.values().map(|key| &self.streams[key])
    }
}

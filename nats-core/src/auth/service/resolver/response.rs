//! The resolver's responses to requests in the system account.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use serde::Serialize;

use crate::auth::service::StepContext;
use crate::internal::SendQueue;
use crate::protocol::{Message, json};
use crate::router::{Router, ServerInfo};
use crate::types::{Level, Time};

/// The reply subject of a request, if it has one.
pub(super) type ReplySubject = Option<Vec<u8>>;

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum ResponseBody<'a> {
    Data {
        #[serde(skip_serializing_if = "str::is_empty")]
        account: &'a str,
        code: u16,
        message: &'a str,
    },
    Error {
        #[serde(skip_serializing_if = "str::is_empty")]
        account: &'a str,
        code: u16,
        description: String,
    },
    #[serde(rename = "data")]
    Keys(Vec<&'a str>),
}

#[derive(Serialize)]
struct Response<'a> {
    server: ServerInfo,
    #[serde(flatten)]
    body: ResponseBody<'a>,
}

impl StepContext<'_> {
    pub(super) fn respond_ok(&mut self, reply: &ReplySubject, account: &str, message: &str) {
        let body = ResponseBody::Data { account, code: 200, message };
        respond(self.cx.router, self.send_queue, reply, body, self.cx.now);
    }

    /// Responds with the JWT of the account `key`, or with no payload if it is not loaded.
    pub(super) fn send_jwt(&mut self, key: &str, reply: &ReplySubject) {
        let jwt = self.auth.verified_account(key).map_or("", |verified| &verified.jwt);
        send(self.cx.router, self.send_queue, reply, jwt.as_bytes());
    }

    pub(super) fn respond_error(
        &mut self,
        reply: &ReplySubject,
        account: &str,
        summary: &str,
        error: &str,
    ) {
        let parts: Vec<_> =
            [summary, account, error].into_iter().filter(|part| !part.is_empty()).collect();
        self.cx.out.log(Level::Error, parts.join(" - ").escape_debug().to_string());
        let body =
            ResponseBody::Error { account, code: 500, description: format!("{summary} - {error}") };
        respond(self.cx.router, self.send_queue, reply, body, self.cx.now);
    }
}

pub(super) fn respond(
    router: &Router,
    send_queue: &mut SendQueue,
    reply: &ReplySubject,
    body: ResponseBody<'_>,
    now: Time,
) {
    let response = Response { server: ServerInfo::next(router, now), body };
    send(router, send_queue, reply, &json::to_vec(&response));
}

pub(super) fn send(
    router: &Router,
    send_queue: &mut SendQueue,
    reply: &ReplySubject,
    payload: &[u8],
) {
    if let (Some(system), Some(subject)) = (router.system_account(), reply) {
        send_queue.publish(system, Message { subject, reply: None, headers: b"", payload });
    }
}

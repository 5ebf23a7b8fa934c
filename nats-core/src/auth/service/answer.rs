//! The resolver's responses to requests in the system account.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use serde::Serialize;

use super::Turn;
use crate::internal::SendQueue;
use crate::protocol::{Message, json};
use crate::router::{Router, ServerInfo};
use crate::types::{Level, Time};

/// The reply subject of a request, if it has one.
pub(super) type Reply = Option<Vec<u8>>;

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Answer<'a> {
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
    answer: Answer<'a>,
}

impl Turn<'_> {
    pub(super) fn succeed(&mut self, reply: &Reply, account: &str, message: &str) {
        let answer = Answer::Data { account, code: 200, message };
        respond(self.cx.router, self.mail, reply, answer, self.cx.now);
    }

    pub(super) fn fail(&mut self, reply: &Reply, account: &str, what: &str, why: &str) {
        let parts: Vec<_> =
            [what, account, why].into_iter().filter(|part| !part.is_empty()).collect();
        self.cx.out.log(Level::Error, parts.join(" - ").escape_debug().to_string());
        let answer = Answer::Error { account, code: 500, description: format!("{what} - {why}") };
        respond(self.cx.router, self.mail, reply, answer, self.cx.now);
    }
}

pub(super) fn respond(
    router: &Router,
    mail: &mut SendQueue,
    reply: &Reply,
    answer: Answer<'_>,
    now: Time,
) {
    let response = Response { server: ServerInfo::next(router, now), answer };
    send(router, mail, reply, &json::to_vec(&response));
}

pub(super) fn send(router: &Router, mail: &mut SendQueue, reply: &Reply, payload: &[u8]) {
    if let (Some(system), Some(subject)) = (router.system_account(), reply) {
        mail.publish(system, Message { subject, reply: None, headers: b"", payload });
    }
}

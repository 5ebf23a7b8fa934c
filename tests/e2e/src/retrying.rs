//! A raw client for a cluster, in which a request may be lost while leaders change.

use std::time::{Duration, Instant};

use serde_json::Value;

use crate::wait::poll;
use crate::{Api, Client, Message};

/// How long one attempt waits for its reply.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);

/// The `err_code` of "JetStream system temporarily unavailable".
const UNAVAILABLE: u64 = 10008;

/// A connection that repeats each request until it is answered, so a request may take effect more
/// than once. Messages on other subscriptions of the connection are discarded.
#[derive(Debug)]
pub struct RetryingClient {
    client: Client,
    inbox: String,
    attempts: u64,
}

impl RetryingClient {
    /// Wraps a connection that has headers and no-responders on.
    #[track_caller]
    pub fn new(mut client: Client) -> Self {
        let inbox = format!("_INBOX.{:x}", fastrand::u64(..));
        client.subscribe(&format!("{inbox}.* retrying"));
        Self { client, inbox, attempts: 0 }
    }

    /// Sends a request once. Returns `None` after no reply for two seconds, a no-responders status,
    /// or the error 10008.
    #[track_caller]
    pub fn try_request(
        &mut self,
        subject: &str,
        headers: &[(&str, &str)],
        payload: impl AsRef<[u8]>,
    ) -> Option<Message> {
        self.attempts += 1;
        let reply_subject = format!("{}.{}", self.inbox, self.attempts);
        self.client.publish_with(&format!("{subject} {reply_subject}"), headers, payload);
        let deadline = Instant::now() + ATTEMPT_TIMEOUT;
        let reply = loop {
            let message = self.client.message_before(deadline)?;
            // A pulled message has the subject that it was published to.
            if message.subject == reply_subject || message.reply.is_some() {
                break message;
            }
        };
        let json = serde_json::from_slice(&reply.payload).unwrap_or(Value::Null);
        let unavailable =
            reply.headers.starts_with("NATS/1.0 503") || json["error"]["err_code"] == UNAVAILABLE;
        (!unavailable).then_some(reply)
    }

    /// Repeats [`Self::try_request`] until it returns a reply.
    #[track_caller]
    pub fn request(
        &mut self,
        subject: &str,
        headers: &[(&str, &str)],
        payload: impl AsRef<[u8]>,
    ) -> Message {
        let reply = poll(|| self.try_request(subject, headers, &payload));
        let Some(reply) = reply else { panic!("no answer on {subject}") };
        reply
    }

    /// Publishes with a new `Nats-Msg-Id`, so that a stream stores the message once however often
    /// it is sent. Returns the message's sequence.
    #[track_caller]
    pub fn store(&mut self, subject: &str, payload: impl AsRef<[u8]>) -> u64 {
        let id = format!("{}.{}", self.inbox, self.attempts);
        let ack = self.request(subject, &[("Nats-Msg-Id", &id)], payload).json();
        assert_eq!(ack["error"], Value::Null, "{subject}");
        ack["seq"].as_u64().expect("an acknowledgement has a sequence")
    }
}

impl Api for RetryingClient {
    #[track_caller]
    fn call(&mut self, subject: &str, request: Value) -> Value {
        let body = if request.is_null() { String::new() } else { request.to_string() };
        self.request(&format!("$JS.API.{subject}"), &[], body).json()
    }
}

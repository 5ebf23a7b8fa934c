//! A JetStream client that connects again whenever its connection closes.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use super::workload::Workload;
use crate::client::preview;
use crate::{Client, Message};

/// The error of a change that the disk did not take, or of a read that failed.
const STORE_FAILED: u64 = 10077;

/// How long a client waits for a reply that a failed commit may have dropped.
const PATIENCE: Duration = Duration::from_secs(1);

/// Longer than any answer takes, however slow the disk.
const ANSWER_TIME: Duration = Duration::from_secs(60);

pub(super) struct Session {
    workload: Rc<Workload>,
    user: &'static str,
    rng: Rng,
    client: Option<Client>,
    /// The start of the server that the last connection was made to.
    start: u32,
    /// Each connection has its own inbox, and so gets no reply to a request on an earlier one.
    inbox: String,
    requests: u64,
}

/// The response to an API request or a publish: its JSON, or the `err_code` of its error.
pub(super) type Response = Result<Value, u64>;

impl Session {
    pub(super) fn new(workload: &Rc<Workload>, user: &'static str) -> Self {
        let (rng, inbox) = (workload.sim.rng(), String::new());
        Self { workload: workload.clone(), user, rng, client: None, start: 0, inbox, requests: 0 }
    }

    /// Connects unless there is a connection, and returns which start of the server it is to.
    pub(super) async fn connect(&mut self) -> u32 {
        while self.client.is_none() {
            let Workload { clients, machine, .. } = &*self.workload;
            self.client = Client::try_log_in(clients, machine.address(), self.user, "p").await;
            self.start = machine.starts();
            self.inbox = format!("_INBOX.{:x}", self.rng.u64(..));
            match &mut self.client {
                Some(client) => client.send(format!("SUB {}.* 1\r\n", self.inbox)).await,
                None => self.back_off().await,
            }
        }
        self.start
    }

    /// Closes the connection, so that no late reply is taken for that of a later request.
    pub(super) fn disconnect(&mut self) {
        self.client = None;
    }

    pub(super) async fn back_off(&mut self) {
        self.workload.sim.sleep(Duration::from_millis(self.rng.u64(20..500))).await;
    }

    /// Sends a request, and returns its reply subject.
    pub(super) async fn send(&mut self, subject: &str, headers: &str, payload: &[u8]) -> String {
        self.connect().await;
        self.requests += 1;
        let reply = format!("{}.{}", self.inbox, self.requests);
        self.publish(&format!("{subject} {reply}"), headers, payload).await;
        reply
    }

    /// Publishes to a subject, which a reply subject may follow.
    pub(super) async fn publish(&mut self, subjects: &str, headers: &str, payload: &[u8]) {
        self.connect().await;
        log::debug!("{} sends {subjects} {headers:?} {}", self.user, preview(payload));
        let line = match headers.len() {
            0 => format!("PUB {subjects} {}\r\n", payload.len()),
            len => format!("HPUB {subjects} {len} {}\r\n{headers}", len + payload.len()),
        };
        let client = self.client.as_mut().expect("the session has connected");
        client.send([line.as_bytes(), payload, b"\r\n"].concat()).await;
    }

    /// The next message, or `None` if the connection has closed. Panics if neither comes.
    pub(super) async fn receive(&mut self) -> Option<Message> {
        let (sim, inbox) = (self.workload.sim.clone(), self.inbox.clone());
        let received = sim.within(ANSWER_TIME, self.next_message()).await;
        received.unwrap_or_else(|| panic!("the request {inbox}.{} got no answer", self.requests))
    }

    /// As [`receive`](Self::receive), for the replies to pulls and acks, which a failed commit
    /// drops. After a disk failure, this waits only briefly, and then closes the connection.
    pub(super) async fn receive_unless_dropped(&mut self) -> Option<Message> {
        let workload = self.workload.clone();
        let (sim, start) = (&workload.sim, workload.sim.elapsed());
        while sim.elapsed() < start + ANSWER_TIME {
            if let Some(received) = sim.within(PATIENCE, self.next_message()).await {
                return received;
            }
            if workload.may_have_had_fault_since(start) {
                self.disconnect();
                return None;
            }
        }
        panic!("the request {}.{} got no answer, on a disk that works", self.inbox, self.requests);
    }

    /// Makes one request. `None` means that it may or may not have taken effect.
    pub(super) async fn request(
        &mut self,
        subject: &str,
        headers: &str,
        payload: &[u8],
    ) -> Option<Response> {
        let reply = self.send(subject, headers, payload).await;
        let message = self.receive().await?;
        assert_eq!(message.subject, reply, "{subject} got the answer of another request");
        self.parse(&message)
    }

    /// Repeats a request until its outcome is known.
    pub(super) async fn repeat(&mut self, subject: &str, payload: &[u8]) -> Response {
        loop {
            match self.request(subject, "", payload).await {
                Some(response) => return response,
                None => self.back_off().await,
            }
        }
    }

    /// [Repeats](Self::repeat) an API request.
    pub(super) async fn call(&mut self, operation: &str, body: &Value) -> Response {
        self.repeat(&format!("$JS.API.{operation}"), &to_payload(body)).await
    }

    /// The response in `message`, or `None` if that reports a disk failure.
    pub(super) fn parse(&self, message: &Message) -> Option<Response> {
        let json: Value = serde_json::from_slice(&message.payload)
            .unwrap_or_else(|_| panic!("the response is not JSON: {message:?}"));
        match json["error"]["err_code"].as_u64() {
            Some(STORE_FAILED) => {
                self.expect_disk_failure();
                None
            }
            Some(code) => Some(Err(code)),
            None => Some(Ok(json)),
        }
    }

    /// Notes that the server has refused a request because of its disk.
    pub(super) fn expect_disk_failure(&self) {
        let last_failure = self.workload.machine.node.disk().last_failure();
        assert!(last_failure.is_some(), "a request was refused on a disk that has never failed");
        self.workload.count("requests refused by the store");
    }

    async fn next_message(&mut self) -> Option<Message> {
        let message = self.client.as_mut()?.logged_message(self.user).await;
        if message.is_none() {
            self.disconnect();
        }
        message
    }
}

/// The payload of an API request. `null` stands for none.
pub(crate) fn to_payload(body: &Value) -> Vec<u8> {
    if body.is_null() { Vec::new() } else { body.to_string().into() }
}

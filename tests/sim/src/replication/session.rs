//! A client that has a timeout for each request, and moves to another member when one fails it.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use serde_json::Value;

use super::cluster::Member;
use super::world::World;
use crate::client::preview;
use crate::jetstream::to_payload;
use crate::{Client, Message};

const TIMEOUT: Duration = Duration::from_secs(2);

/// The errors that say that the cluster cannot serve a request now: no meta leader, no resources,
/// a failed store, an offline stream or consumer, and too many requests.
const UNAVAILABLE: [u64; 6] = [10008, 10023, 10077, 10118, 10119, 10167];

const PUSH_SID: &str = "push";

/// An error in the response to an API request or a publish.
#[derive(Debug, Clone)]
pub(super) struct Refusal {
    pub(super) code: u64,
    pub(super) description: String,
}

pub(super) type Response = Result<Value, Refusal>;

pub(super) struct Session {
    world: Rc<World>,
    user: &'static str,
    rng: Rng,
    /// The only member to connect to, if there is one.
    pinned: Option<Rc<Member>>,
    /// A subject to subscribe to on each connection, for a push consumer.
    subscription: Option<String>,
    pushed: VecDeque<Message>,
    client: Option<Client>,
    /// The user and the member of the connection, for the log.
    label: String,
    /// The prefix of reply subjects, and the sid of their subscription.
    inbox: String,
    requests: u64,
}

impl Session {
    pub(super) fn new(world: &Rc<World>, user: &'static str) -> Self {
        let mut rng = world.sim.rng();
        let inbox = new_inbox(&mut rng);
        let (pinned, subscription, pushed, client, label, requests) = Default::default();
        let world = world.clone();
        Self { world, user, rng, pinned, subscription, pushed, client, label, inbox, requests }
    }

    pub(super) fn pinned_to(self, member: &Rc<Member>) -> Self {
        Self { pinned: Some(member.clone()), ..self }
    }

    pub(super) fn subscribed_to(self, subject: String) -> Self {
        Self { subscription: Some(subject), ..self }
    }

    pub(super) fn disconnect(&mut self) {
        self.client = None;
    }

    pub(super) async fn back_off(&mut self) {
        self.world.sleep(self.rng.u64(20..400)).await;
    }

    /// Makes one attempt to connect, unless there is a connection.
    async fn connect(&mut self) -> Option<()> {
        if self.client.is_none() {
            let World { sim, cluster, clients, known_member, .. } = &*self.world;
            let member = self.pinned.clone().or_else(|| known_member.borrow().clone());
            let member = member.or_else(|| self.rng.choice(cluster.members()))?;
            let log_in = async {
                let mut client =
                    Client::try_log_in(clients, member.address(), self.user, "p").await?;
                client.send(format!("SUB {0}.* {0}\r\n", self.inbox)).await;
                if let Some(subject) = &self.subscription {
                    client.send(format!("SUB {subject} {PUSH_SID}\r\n")).await;
                }
                Some(client)
            };
            self.client = Some(sim.within(TIMEOUT, log_in).await??);
            self.label = format!("{}@{}", self.user, member.name);
        }
        Some(())
    }

    /// Changes the inbox, so that nothing more is received for earlier requests.
    pub(super) async fn renew_inbox(&mut self) {
        let old = std::mem::replace(&mut self.inbox, new_inbox(&mut self.rng));
        self.write(format!("UNSUB {old}\r\nSUB {0}.* {0}\r\n", self.inbox).into()).await;
    }

    /// Sends a request, and returns its reply subject. `None` means that it may not have been sent.
    pub(super) async fn send(
        &mut self,
        subject: &str,
        headers: &str,
        payload: &[u8],
    ) -> Option<String> {
        self.requests += 1;
        let reply = format!("{}.{}", self.inbox, self.requests);
        self.publish(&format!("{subject} {reply}"), headers, payload).await?;
        Some(reply)
    }

    /// Publishes to a subject, which a reply subject may follow. `headers` has whole lines.
    pub(super) async fn publish(
        &mut self,
        subjects: &str,
        headers: &str,
        payload: &[u8],
    ) -> Option<()> {
        self.connect().await?;
        log::debug!("{} sends {subjects} {headers:?} {}", self.label, preview(payload));
        let line = match headers {
            "" => format!("PUB {subjects} {}\r\n", payload.len()),
            _ => {
                let block = format!("NATS/1.0\r\n{headers}\r\n");
                format!(
                    "HPUB {subjects} {} {}\r\n{block}",
                    block.len(),
                    block.len() + payload.len()
                )
            }
        };
        self.write([line.as_bytes(), payload, b"\r\n"].concat()).await
    }

    /// Drops the connection after a timeout, since half a frame may have been written.
    async fn write(&mut self, bytes: Vec<u8>) -> Option<()> {
        let mut client = self.client.take()?;
        self.world.sim.within(TIMEOUT, client.send(bytes)).await?;
        self.client = Some(client);
        Some(())
    }

    /// The next message on the inbox that is `wanted`. `None` after a timeout or a close.
    pub(super) async fn receive(&mut self, wanted: impl Fn(&Message) -> bool) -> Option<Message> {
        let sim = self.world.sim.clone();
        let next = async {
            loop {
                match self.next_message().await? {
                    message if message.sid == PUSH_SID => self.pushed.push_back(message),
                    message if message.sid == self.inbox && wanted(&message) => {
                        return Some(message);
                    }
                    _ => {}
                }
            }
        };
        let received = sim.within(TIMEOUT, next).await;
        if received.is_none() {
            log::debug!("{} times out on {}.{}", self.label, self.inbox, self.requests);
            self.world.count("requests that timed out");
            if self.rng.bool() {
                self.disconnect();
            }
        }
        received.flatten()
    }

    /// The messages that have come on the subscription. Waits briefly if there is none.
    pub(super) async fn receive_pushed(&mut self) -> Vec<Message> {
        let sim = self.world.sim.clone();
        self.connect().await;
        let patience = |is_idle| Duration::from_millis(if is_idle { 300 } else { 1 });
        while let Some(Some(message)) =
            sim.within(patience(self.pushed.is_empty()), self.next_message()).await
        {
            self.pushed.extend(Some(message).filter(|message| message.sid == PUSH_SID));
        }
        self.pushed.drain(..).collect()
    }

    /// Makes one request. `None` means that it may take effect, even much later, or not.
    pub(super) async fn request(
        &mut self,
        subject: &str,
        headers: &str,
        payload: &[u8],
    ) -> Option<Message> {
        let reply = self.send(subject, headers, payload).await?;
        self.receive(|message| message.subject == reply).await
    }

    /// One [`request`](Self::request) to the API.
    pub(super) async fn call(&mut self, operation: &str, body: &Value) -> Option<Response> {
        parse(&self.request(&format!("$JS.API.{operation}"), "", &to_payload(body)).await?)
    }

    /// Repeats an API request until it gets a response.
    pub(super) async fn repeat(&mut self, operation: &str, body: &Value) -> Response {
        loop {
            match self.call(operation, body).await {
                Some(response) => return response,
                None => self.back_off().await,
            }
        }
    }

    async fn next_message(&mut self) -> Option<Message> {
        let message = self.client.as_mut()?.logged_message(&self.label).await;
        if message.is_none() {
            self.disconnect();
        }
        message
    }
}

fn new_inbox(rng: &mut Rng) -> String {
    format!("_INBOX.{:010x}", rng.u64(..1 << 40))
}

/// The response in `message`, or `None` if the cluster could not serve the request.
pub(super) fn parse(message: &Message) -> Option<Response> {
    if matches!(message.status(), Some(429 | 503)) {
        return None;
    }
    let json: Value = serde_json::from_slice(&message.payload)
        .unwrap_or_else(|_| panic!("the response is not JSON: {message:?}"));
    let description = json["error"]["description"].as_str().unwrap_or_default().into();
    match json["error"]["err_code"].as_u64() {
        Some(code) if UNAVAILABLE.contains(&code) => None,
        Some(code) => Some(Err(Refusal { code, description })),
        None => Some(Ok(json)),
    }
}

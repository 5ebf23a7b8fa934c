//! A minimal model of a server: no index, no buffers, one operation at a time.
//!
//! A real server is free to choose a queue group's member, and the order among the copies of one
//! message. So the model does not generate output. Instead it is given the frames that the clients
//! received, removes the frames that each operation requires, and panics if those are not next.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use nats_core::Traffic;
use nats_core::config::Options;

use crate::frame::{Frame, Message};
use crate::session::{CLIENTS, Op, Profile};

/// The state that a server should be in.
#[derive(Debug, Default)]
pub struct Model {
    options: Options,
    clients: BTreeMap<usize, Client>,
    /// For each client, the received frames that no operation has accounted for yet.
    pub unchecked_frames: [VecDeque<Frame>; CLIENTS],
    /// Connections ever opened.
    pub total_connections: u64,
    /// Connections closed as stale.
    pub stale_connections: u64,
    /// Messages and bytes published.
    pub received: Traffic,
    /// Messages and bytes delivered.
    pub sent: Traffic,
}

#[derive(Debug)]
struct Client {
    profile: Profile,
    subscriptions: BTreeMap<String, Subscription>,
    idle_for: Duration,
}

#[derive(Debug)]
struct Subscription {
    pattern: String,
    queue: Option<&'static str>,
    delivered: u32,
    max: Option<u32>,
}

/// A plain subscription or a queue group, which must receive exactly one copy of a message.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Recipient {
    Plain(usize, String),
    Group(&'static str),
}

impl Subscription {
    fn recipient(&self, client: usize, sid: &str) -> Recipient {
        self.queue.map_or_else(|| Recipient::Plain(client, sid.into()), Recipient::Group)
    }

    fn has_reached_max(&self) -> bool {
        self.max.is_some_and(|max| self.delivered >= max)
    }
}

impl Model {
    /// A server with no clients.
    pub fn new(options: Options) -> Self {
        Self { options, ..Self::default() }
    }

    /// Whether `client` has a connection.
    pub fn is_open(&self, client: usize) -> bool {
        self.clients.contains_key(&client)
    }

    /// How many subscriptions there are.
    pub fn subscriptions(&self) -> usize {
        self.clients.values().map(|client| client.subscriptions.len()).sum()
    }

    /// `client` opens a connection, and sends CONNECT.
    pub fn open(&mut self, client: usize, profile: Profile) {
        self.total_connections += 1;
        self.expect(client, Frame::Info);
        self.connect(client, profile);
    }

    /// Closes the connection of `client`.
    pub fn close(&mut self, client: usize) {
        self.clients.remove(&client);
    }

    /// `client` sends `op`. The operation is ignored if the server has already closed the
    /// connection.
    pub fn send(&mut self, client: usize, op: &Op) {
        let Some(sender) = self.clients.get_mut(&client) else {
            return;
        };
        sender.idle_for = Duration::ZERO;
        match op {
            Op::Connect(profile) => self.connect(client, *profile),
            Op::Sub { pattern, queue, sid } => self.subscribe(client, pattern, *queue, sid),
            Op::Unsub { sid, max } => {
                if let Some(subscription) = sender.subscriptions.get_mut(sid) {
                    subscription.max = Some(max.unwrap_or(0));
                }
                self.expect_ok(client);
            }
            Op::Pub(message) => self.publish(client, message),
            Op::Ping => self.expect(client, Frame::Pong),
            Op::Pong => {}
            Op::Garbage => self.expect_error_and_close(client, "Unknown Protocol Operation"),
        }
        for client in self.clients.values_mut() {
            client.subscriptions.retain(|_, subscription| !subscription.has_reached_max());
        }
    }

    /// Advances time. A client is sent a PING after each whole idle `ping_interval`, and is closed
    /// as stale one interval after the last of `ping_max` PINGs.
    pub fn wait(&mut self, span: Duration) {
        let (interval, ping_max) = (self.options.ping_interval, self.options.ping_max);
        for client in Vec::from_iter(self.clients.keys().copied()) {
            let before = self.client(client).idle_for;
            self.client(client).idle_for += span;
            let reached = |count| before < interval * count && interval * count <= before + span;
            for _ in (1..=ping_max).filter(|&count| reached(count)) {
                self.expect(client, Frame::Ping);
            }
            if reached(ping_max + 1) {
                self.stale_connections += 1;
                self.expect_error_and_close(client, "Stale Connection");
            }
        }
    }

    /// Every CONNECT resets the client's options and subscriptions.
    fn connect(&mut self, client: usize, profile: Profile) {
        let fresh = Client { profile, subscriptions: BTreeMap::new(), idle_for: Duration::ZERO };
        self.clients.insert(client, fresh);
        self.expect_ok(client);
    }

    fn subscribe(&mut self, client: usize, pattern: &str, queue: Option<&'static str>, sid: &str) {
        let limit = self.options.max_subscriptions;
        let own = &mut self.client(client).subscriptions;
        if Some(own.len()) == limit {
            return self.expect_error(client, "maximum subscriptions exceeded");
        }
        if !own.contains_key(sid) {
            if !is_pattern(pattern) {
                return self.expect_error(client, "Invalid Subject");
            }
            let pattern = pattern.into();
            own.insert(sid.into(), Subscription { pattern, queue, delivered: 0, max: None });
        }
        self.expect_ok(client);
    }

    fn publish(&mut self, from: usize, message: &Message) {
        let profile = self.client(from).profile;
        if !message.headers.is_empty() && !profile.headers {
            return self.expect_error_and_close(from, "message headers not supported");
        }
        if message.as_protocol_message().size() > self.options.max_payload {
            return self.expect_error_and_close(from, "Maximum Payload Violation");
        }
        self.received += traffic(message);
        if profile.pedantic && !is_literal(&message.subject) {
            return self.expect_error(from, "Invalid Publish Subject");
        }
        self.expect_ok(from);

        let mut expected = BTreeSet::new();
        let mut reached = Vec::new();
        for to in Vec::from_iter(self.clients.keys().copied()) {
            if to != from || profile.echo {
                let matching = self.matching(to, &message.subject);
                expected
                    .extend(matching.map(|(sid, subscription)| subscription.recipient(to, sid)));
                reached.extend(self.take_copies(to, message));
            }
        }
        reached.sort();
        assert_eq!(
            reached,
            Vec::from_iter(expected),
            "{message:?}; left: {:?}",
            self.unchecked_frames
        );

        if let Some(reply) = &message.reply
            && reached.is_empty()
            && profile.no_responders
        {
            self.expect_no_responders(from, &message.subject, reply);
        }
    }

    /// Removes the copies of `message` at the front of `client`'s frames, and returns their
    /// recipients.
    fn take_copies(&mut self, client: usize, message: &Message) -> Vec<Recipient> {
        let mut copy = message.clone();
        if !self.client(client).profile.headers {
            copy.headers.clear();
        }
        let is_copy =
            |frame: &mut Frame| matches!(frame, Frame::Msg { message, .. } if *message == copy);
        let mut reached = Vec::new();
        while let Some(Frame::Msg { sid, .. }) = self.unchecked_frames[client].pop_front_if(is_copy)
        {
            self.sent += traffic(&copy);
            let subscription = (self.client(client).subscriptions.get_mut(&sid))
                .filter(|subscription| matches(&subscription.pattern, &copy.subject))
                .unwrap_or_else(|| {
                    panic!("sid {sid} of client {client} has no subscription that matches {copy:?}")
                });
            subscription.delivered += 1;
            reached.push(subscription.recipient(client, &sid));
        }
        reached
    }

    /// Expects a no-responders status on one of the client's plain subscriptions that match
    /// `reply`. The status does not count as a delivery.
    fn expect_no_responders(&mut self, client: usize, subject: &str, reply: &str) {
        let status = Message {
            subject: reply.into(),
            reply: None,
            headers: format!("NATS/1.0 503\r\nNats-Subject: {subject}\r\n\r\n"),
            payload: String::new(),
        };
        let allowed: Vec<_> = (self.matching(client, reply))
            .filter(|(_, subscription)| subscription.queue.is_none())
            .map(|(sid, _)| Some(Frame::Msg { sid: sid.clone(), message: status.clone() }))
            .collect();
        if !allowed.is_empty() {
            let next = self.unchecked_frames[client].pop_front();
            assert!(allowed.contains(&next), "client {client} received {next:?}, not {status:?}");
        }
    }

    fn matching(
        &self,
        client: usize,
        subject: &str,
    ) -> impl Iterator<Item = (&String, &Subscription)> {
        let own = self.clients[&client].subscriptions.iter();
        own.filter(|(_, subscription)| matches(&subscription.pattern, subject))
    }

    fn client(&mut self, client: usize) -> &mut Client {
        self.clients.get_mut(&client).expect("the client is connected")
    }

    fn expect_ok(&mut self, client: usize) {
        if self.client(client).profile.verbose {
            self.expect(client, Frame::Ok);
        }
    }

    fn expect_error(&mut self, client: usize, error: &str) {
        self.expect(client, Frame::Err(error.into()));
    }

    fn expect_error_and_close(&mut self, client: usize, error: &str) {
        self.expect_error(client, error);
        self.close(client);
    }

    fn expect(&mut self, client: usize, frame: Frame) {
        assert_eq!(
            self.unchecked_frames[client].pop_front(),
            Some(frame),
            "next for client {client}"
        );
    }
}

fn traffic(message: &Message) -> Traffic {
    let mut traffic = Traffic::default();
    traffic.messages = 1;
    traffic.bytes = (message.headers.len() + message.payload.len()) as u64;
    traffic
}

/// Whether a pedantic client may publish to `subject`.
pub fn is_literal(subject: &str) -> bool {
    subject.split('.').all(|token| !["", "*", ">"].contains(&token))
}

fn is_pattern(pattern: &str) -> bool {
    let mut tokens = pattern.split('.');
    tokens.next_back() != Some("") && tokens.all(|token| !["", ">"].contains(&token))
}

/// A naive subject matcher.
pub fn matches(pattern: &str, subject: &str) -> bool {
    fn tokens_match(pattern: &[&str], subject: &[&str]) -> bool {
        match (pattern, subject) {
            ([], []) | ([">"], [_, ..]) => true,
            ([pattern_token, pattern @ ..], [subject_token, subject @ ..]) => {
                (*pattern_token == "*" || pattern_token == subject_token)
                    && tokens_match(pattern, subject)
            }
            _ => false,
        }
    }
    let [pattern, subject] = [pattern, subject].map(|text| Vec::from_iter(text.split('.')));
    !subject.contains(&"") && tokens_match(&pattern, &subject)
}

//! The client of a session: turns actions into requests, and remembers what it has been told.

use std::collections::BTreeMap;

use nats_core::ConnectionId;
use nats_core::protocol::{ClientOp, Limits, Parsed, ServerOp};
use nats_core::testing::TestServer;

use crate::reply::Reply;
use crate::request::*;
use crate::session::{Action, Setup};
use crate::wire;

#[derive(Debug, Default)]
pub(crate) struct Client {
    connection: Option<ConnectionId>,
    /// Indexed by [`RequestId`].
    pub(crate) requests: Vec<Request>,
    /// The pulls whose inboxes the client is subscribed to.
    pulls: Vec<RequestId>,
    /// The consumer, sequence and ack subject of each delivery. They outlive a restart.
    deliveries: Vec<(Name, u64, String)>,
    last_seq: u64,
    /// The last sequence that the client wrote to each subject or key, and whether that deleted it.
    last_writes: BTreeMap<Name, (u64, bool)>,
}

impl Client {
    pub(crate) fn connect(&mut self, server: &mut TestServer) {
        self.connection = Some(server.connect());
        self.write(
            server,
            b"CONNECT {\"verbose\":false,\"headers\":true,\"no_responders\":true}\r\n",
        );
    }

    pub(crate) fn requests_for(&self, action: &Action, setup: &Setup) -> Vec<Request> {
        let last_write = |name| self.last_writes.get(name).copied().unwrap_or_default();
        let request = match action.clone() {
            Action::Send(request) => request,
            Action::CreateStream => return setup.stream_requests(),
            Action::CreateConsumer(name, config) => setup.create_consumer(name, config),
            Action::UpdateLimits(limits) => {
                Request::Stream(StreamRequest::Update(StreamConfig { limits, ..setup.stream }))
            }
            Action::Publish { publish, expected } => {
                let expected = expected.map(|(scope, less)| match scope {
                    Scope::Stream => (scope, self.last_seq.saturating_sub(less)),
                    Scope::Subject => (scope, last_write(publish.subject).0.saturating_sub(less)),
                });
                Request::Stream(StreamRequest::Publish(Publish { expected, ..publish }))
            }
            Action::DeleteMessage { age, erase } => {
                let seq = self.last_seq.saturating_sub(age).max(1);
                Request::Stream(StreamRequest::DeleteMessage { seq, erase })
            }
            Action::Ack { age, kind, confirm } => {
                let Some((name, seq, subject)) =
                    self.deliveries.iter().rev().cycle().nth(age).cloned()
                else {
                    return Vec::new();
                };
                Request::Consumer(name, ConsumerRequest::Ack { subject, seq, kind, confirm })
            }
            // A deleted key has a marker as its last revision, which a create has to expect.
            Action::CreateKey(key, value) => {
                let (revision, is_marker) = last_write(key);
                let revision = if is_marker { revision } else { 0 };
                Request::Bucket(BucketRequest::Write(key, KeyValue::Put(value), Some(revision)))
            }
            Action::UpdateKey(key, value, less) => {
                let revision = last_write(key).0.saturating_sub(less);
                Request::Bucket(BucketRequest::Write(key, value, Some(revision)))
            }
        };
        vec![request]
    }

    pub(crate) fn send(&mut self, server: &mut TestServer, request: Request) -> RequestId {
        let (id, mut bytes) = (self.requests.len(), Vec::new());
        wire::encode(id, &request, &mut bytes);
        self.write(server, &bytes);
        // An ack subject means nothing to another consumer of the same name.
        match request {
            Request::Stream(StreamRequest::Delete) => self.deliveries.clear(),
            Request::Consumer(name, ConsumerRequest::Delete) => {
                self.deliveries.retain(|delivery| delivery.0 != name);
            }
            Request::Consumer(_, ConsumerRequest::Pull { .. }) => self.pulls.push(id),
            _ => {}
        }
        self.requests.push(request);
        id
    }

    /// Unsubscribes from the inboxes of all pulls, which ends those that still wait.
    pub(crate) fn cancel_pulls(&mut self, server: &mut TestServer) {
        let mut bytes = Vec::new();
        for id in self.pulls.drain(..) {
            ClientOp::Unsub { sid: id.to_string().as_bytes(), max: None }.encode(&mut bytes);
        }
        self.write(server, &bytes);
    }

    pub(crate) fn receive(&mut self, server: &mut TestServer) -> Vec<(RequestId, Reply)> {
        let (output, mut replies) = (server.receive(self.connection.unwrap()), Vec::new());
        let mut rest = &output[..];
        while let Parsed::Complete { op, len } = ServerOp::parse(rest, &Limits::default()).unwrap()
        {
            match op {
                ServerOp::Msg { sid, message } => {
                    let id: RequestId = str::from_utf8(sid).unwrap().parse().unwrap();
                    let reply = Reply::decode(&self.requests[id], message);
                    self.remember(id, &reply, message.reply);
                    replies.push((id, reply));
                }
                ServerOp::Info(_) | ServerOp::Ping => {}
                other => panic!("unexpected {other:?}"),
            }
            rest = &rest[len..];
        }
        replies
    }

    fn remember(&mut self, id: RequestId, reply: &Reply, ack_subject: Option<&[u8]>) {
        match (&self.requests[id], reply) {
            (Request::Consumer(name, _), Reply::Delivery(delivery)) => {
                let ack_subject = String::from_utf8_lossy(ack_subject.unwrap()).into();
                self.deliveries.push((name, delivery.seq, ack_subject));
            }
            (Request::Stream(StreamRequest::Publish(publish)), &Reply::Stored { seq, .. }) => {
                self.last_writes.insert(publish.subject, (seq, false));
            }
            (Request::Bucket(BucketRequest::Write(key, value, _)), &Reply::Stored { seq, .. }) => {
                self.last_writes.insert(key, (seq, !matches!(value, KeyValue::Put(_))));
            }
            (_, &Reply::Stream { last_seq, .. }) => self.last_seq = last_seq,
            (_, Reply::Consumers(infos)) => {
                self.deliveries.retain(|delivery| infos.iter().any(|info| info.name == delivery.0));
            }
            (_, &Reply::STREAM_NOT_FOUND) => self.deliveries.clear(),
            _ => {}
        }
    }

    fn write(&self, server: &mut TestServer, bytes: &[u8]) {
        server.send(self.connection.unwrap(), bytes);
    }
}

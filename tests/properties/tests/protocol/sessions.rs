//! Whole sessions agree with the model.

use nats_core::config::Options;
use nats_core::testing::TestServer;
use nats_core::testing::strategy::{pattern, subject};
use nats_core::{ConnectionId, subject};
use natsd_properties::frame::Frame;
use natsd_properties::model::{self, Model};
use natsd_properties::seeded;
use natsd_properties::session::{CLIENTS, CONFIG, Op, Session, Step, routing_session, session};
use proptest::prelude::*;

/// A server and its model, which run each step in lockstep.
struct Lockstep {
    server: TestServer,
    model: Model,
    connections: [Option<ConnectionId>; CLIENTS],
}

impl Lockstep {
    fn run_step(&mut self, step: &Step, session: &Session) {
        match *step {
            Step::Send(client, ref ops, ref cuts) => {
                let id = self.connections[client].unwrap_or_else(|| self.open(client, session));
                let mut bytes = Vec::new();
                ops.iter().for_each(|op| op.encode(&mut bytes));
                cuts.split(&bytes).for_each(|piece| self.server.send(id, piece));
                self.collect_output();
                ops.iter().for_each(|op| self.model.send(client, op));
            }
            Step::HangUp(client) => {
                self.connections[client].inspect(|&id| self.server.hang_up(id));
                self.collect_output();
                self.model.close(client);
            }
            Step::Wait(span) => {
                self.server.advance(span);
                self.collect_output();
                self.model.wait(span);
            }
        }
        self.assert_agree();
    }

    fn open(&mut self, client: usize, session: &Session) -> ConnectionId {
        let (id, profile) = (self.server.connect(), session.profiles[client]);
        self.connections[client] = Some(id);
        let mut bytes = Vec::new();
        Op::Connect(profile).encode(&mut bytes);
        self.server.send(id, &bytes);
        self.collect_output();
        self.model.open(client, profile);
        id
    }

    fn collect_output(&mut self) {
        for (connection, unchecked_frames) in
            self.connections.iter_mut().zip(&mut self.model.unchecked_frames)
        {
            if let Some(id) = *connection {
                unchecked_frames.extend(Frame::all(&self.server.receive(id)));
                connection.take_if(|_| !self.server.is_open(id));
            }
        }
    }

    fn assert_agree(&self) {
        let Self { server, model, connections } = self;
        for (client, connection) in connections.iter().enumerate() {
            assert_eq!(
                model.unchecked_frames[client],
                [],
                "client {client} received unexpected frames"
            );
            assert_eq!(connection.is_some(), model.is_open(client), "client {client} is open");
        }
        let stats = server.stats();
        assert_eq!(stats.connections, connections.iter().flatten().count());
        assert_eq!(stats.total_connections, model.total_connections);
        assert_eq!(stats.stale_connections, model.stale_connections);
        assert_eq!(stats.subscriptions, model.subscriptions());
        assert_eq!((stats.received, stats.sent), (model.received, model.sent));
    }
}

/// Runs `session`, and then disconnects every client.
fn run_session(session: &Session, options: Options) {
    let server = TestServer::new(options.clone()).unwrap();
    let mut lockstep =
        Lockstep { server, model: Model::new(options), connections: [None; CLIENTS] };
    session.steps.iter().for_each(|step| lockstep.run_step(step, session));
    (0..CLIENTS).for_each(|client| lockstep.run_step(&Step::HangUp(client), session));
    let stats = lockstep.server.stats();
    assert_eq!((stats.connections, stats.subscriptions), (0, 0));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn whole_sessions_agree_with_the_model(session in session()) {
        run_session(&session, CONFIG.parse()?);
    }

    #[test]
    fn the_router_agrees_with_a_naive_matcher_and_ends_empty(session in routing_session()) {
        run_session(&session, Options::default());
    }

    #[test]
    fn subject_matching_agrees_with_a_naive_matcher(pattern in pattern(), subject in subject()) {
        let found = subject::matches(pattern.as_bytes(), subject.as_bytes());
        prop_assert_eq!(found, model::matches(&pattern, &subject));
    }
}

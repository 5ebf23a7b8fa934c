//! Differential test: generated client sessions give the same transcripts on natsd and on the Go
//! server.

use std::net::Shutdown;

use natsd_e2e::{Client, Process, Target};
use natsd_properties::frame::{Frame, Message};
use natsd_properties::model::is_literal;
use natsd_properties::seeded;
use natsd_properties::session::{CLIENTS, CONFIG, Op, Profile, Session, Step, group_of, session};
use proptest::prelude::*;

#[test]
#[ignore = "needs nats-server"]
fn generated_session_transcripts_match_go_server() {
    let servers = [Target::Tokio, Target::Reference].map(|target| target.config(CONFIG).start());
    proptest!(seeded(), |(session in session())| {
        let [mut natsd, mut go] = servers.each_ref().map(|server| Runner::new(server, &session));
        // A real process has no virtual clock, and keepalive differs on purpose.
        for step in session.steps.iter().filter(|step| !matches!(step, Step::Wait(_))) {
            prop_assert_eq!(natsd.run_step(step), go.run_step(step), "natsd and Go after {:?}", step);
        }
    });
}

/// Whether both servers should behave the same for `op` from a client with `profile`.
fn is_comparable(op: &Op, profile: Profile) -> bool {
    match op {
        // The Go server reports an invalid subject, but still routes the message.
        Op::Pub(message) if profile.pedantic && !is_literal(&message.subject) => false,
        // The Go server closes the connection without an `-ERR`.
        Op::Pub(message) if !profile.headers && !message.headers.is_empty() => false,
        // When a queue member reaches its maximum depends on each server's random choices.
        Op::Unsub { sid, max: Some(1..) } => group_of(sid).is_none(),
        _ => true,
    }
}

/// The output of one step, without the details that a server is free to choose.
#[derive(Debug, Default, PartialEq)]
struct Transcript {
    /// The frames that each client received. Consecutive messages are sorted by sid.
    frames: [Vec<Frame>; CLIENTS],
    /// The messages that queue groups received, sorted. Headers are removed, because whether they
    /// are delivered depends on the chosen member.
    queue_messages: Vec<(&'static str, Message)>,
    open: [bool; CLIENTS],
}

impl Transcript {
    fn record(&mut self, client: usize, mut frame: Frame) {
        if let Frame::Msg { sid, message } = &mut frame {
            if let Some(group) = group_of(sid) {
                let headers = String::new();
                return self.queue_messages.push((group, Message { headers, ..message.clone() }));
            }
            // Any one of the subscriptions that match the reply subject may receive the 503 status.
            if message.headers.starts_with("NATS/1.0 503") {
                sid.clear();
            }
        }
        self.frames[client].push(frame);
    }

    fn sorted(mut self) -> Self {
        fn sid(frame: &Frame) -> Option<String> {
            if let Frame::Msg { sid, .. } = frame { Some(sid.clone()) } else { None }
        }
        for frames in &mut self.frames {
            frames.split_mut(|frame| sid(frame).is_none()).for_each(|run| run.sort_by_key(sid));
        }
        self.queue_messages.sort();
        self
    }
}

/// The clients of one session on one server.
struct Runner<'a> {
    server: &'a Process,
    session: &'a Session,
    clients: [Option<(Client, Profile)>; CLIENTS],
    transcript: Transcript,
}

impl<'a> Runner<'a> {
    fn new(server: &'a Process, session: &'a Session) -> Self {
        Self { server, session, clients: Default::default(), transcript: Transcript::default() }
    }

    fn run_step(&mut self, step: &Step) -> Transcript {
        match *step {
            Step::Send(client, ref ops, _) => {
                self.send(client, ops);
                self.read_from_others(client);
            }
            Step::HangUp(client) => self.disconnect(client),
            Step::Wait(_) => {}
        }
        self.transcript.open = self.clients.each_ref().map(Option::is_some);
        std::mem::take(&mut self.transcript).sorted()
    }

    fn send(&mut self, client: usize, ops: &[Op]) {
        let mut bytes = Vec::new();
        let (connection, profile) = self.clients[client].get_or_insert_with(|| {
            let profile = self.session.profiles[client];
            Op::Connect(profile).encode(&mut bytes);
            (self.server.dial(), profile)
        });
        let mut pings = 0;
        for op in ops.iter().chain([&Op::Ping]) {
            match op {
                Op::Connect(new) => *profile = *new,
                Op::Ping => pings += 1,
                _ if !is_comparable(op, *profile) => continue,
                _ => {}
            }
            op.encode(&mut bytes);
        }
        connection.send(bytes);
        self.read_until_pongs(client, pings);
    }

    /// Reads the other clients' output. Once the sender has its PONG, the messages that it
    /// published reach each other client before that client's own PONG.
    fn read_from_others(&mut self, sender: usize) {
        let others = || (0..CLIENTS).filter(|&client| client != sender);
        for client in others() {
            if let Some((connection, _)) = &mut self.clients[client] {
                connection.send("PING\r\n");
            }
        }
        others().for_each(|client| self.read_until_pongs(client, 1));
    }

    fn disconnect(&mut self, client: usize) {
        if let Some((connection, _)) = &self.clients[client] {
            // The shutdown fails if the server closed first. The next read detects that.
            let _ = connection.stream().shutdown(Shutdown::Write);
            self.read_until_pongs(client, usize::MAX);
        }
    }

    /// Records frames until `pongs` PONGs have arrived or the connection closes.
    fn read_until_pongs(&mut self, client: usize, mut pongs: usize) {
        while let (1.., Some((connection, _))) = (pongs, &mut self.clients[client]) {
            let Some(bytes) = connection.frame() else {
                self.clients[client] = None;
                break;
            };
            for frame in Frame::all(&bytes) {
                pongs -= usize::from(frame == Frame::Pong);
                self.transcript.record(client, frame);
            }
        }
    }
}

/// Closes all clients, because the next session reuses the server and must find no subscriptions.
impl Drop for Runner<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            (0..CLIENTS).for_each(|client| self.disconnect(client));
        }
    }
}

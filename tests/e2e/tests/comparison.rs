//! Generated sessions give the same transcripts on natsd and on the Go server.

use std::net::Shutdown;

use natsd_e2e::{Client, Process, Target};
use natsd_properties::frame::{Frame, Message};
use natsd_properties::model::is_literal;
use natsd_properties::seeded;
use natsd_properties::session::{CLIENTS, CONFIG, Op, Profile, Session, Step, group_of, session};
use proptest::prelude::*;

#[test]
#[ignore = "needs nats-server"]
fn generated_sessions_give_the_same_transcripts_as_on_the_go_server() {
    let servers = [Target::Tokio, Target::Reference].map(|target| target.config(CONFIG).start());
    proptest!(seeded(), |(session in session())| {
        let [mut natsd, mut go] = servers.each_ref().map(|server| Player::new(server, &session));
        // Time cannot be made to pass for a process, and keepalive differs on purpose.
        for step in session.steps.iter().filter(|step| !matches!(step, Step::Wait(_))) {
            prop_assert_eq!(natsd.take(step), go.take(step), "natsd and Go after {:?}", step);
        }
    });
}

/// Whether both servers should do the same with `op` from a client with `profile`.
fn is_comparable(op: &Op, profile: Profile) -> bool {
    match op {
        // The Go server routes what it has called invalid.
        Op::Pub(message) if profile.pedantic && !is_literal(&message.subject) => false,
        // It closes without a word.
        Op::Pub(message) if !profile.headers && !message.headers.is_empty() => false,
        // When such a member leaves depends on each server's dice.
        Op::Unsub { sid, max: Some(1..) } => group_of(sid).is_none(),
        _ => true,
    }
}

/// What one step brought about, less what a server is free to choose.
#[derive(Debug, Default, PartialEq)]
struct Transcript {
    /// By client. Each run of messages is grouped by sid.
    frames: [Vec<Frame>; CLIENTS],
    /// What the queue groups got, sorted. Whether headers come along depends on the member.
    shared: Vec<(&'static str, Message)>,
    open: [bool; CLIENTS],
}

impl Transcript {
    fn note(&mut self, client: usize, mut frame: Frame) {
        if let Frame::Msg { sid, message } = &mut frame {
            if let Some(group) = group_of(sid) {
                let headers = String::new();
                return self.shared.push((group, Message { headers, ..message.clone() }));
            }
            // Any one of the subscriptions to the reply subject may get this.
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
        self.shared.sort();
        self
    }
}

/// The clients of one session on one server.
struct Player<'a> {
    server: &'a Process,
    session: &'a Session,
    clients: [Option<(Client, Profile)>; CLIENTS],
    transcript: Transcript,
}

impl<'a> Player<'a> {
    fn new(server: &'a Process, session: &'a Session) -> Self {
        Self { server, session, clients: Default::default(), transcript: Transcript::default() }
    }

    fn take(&mut self, step: &Step) -> Transcript {
        match *step {
            Step::Send(client, ref ops, _) => {
                self.send(client, ops);
                self.hear_out_all_but(client);
            }
            Step::HangUp(client) => self.hang_up(client),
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
        self.hear(client, pings);
    }

    /// Whatever the sender's PONG vouches for reaches the others before their own PONG.
    fn hear_out_all_but(&mut self, sender: usize) {
        let others = || (0..CLIENTS).filter(|&client| client != sender);
        for client in others() {
            if let Some((connection, _)) = &mut self.clients[client] {
                connection.send("PING\r\n");
            }
        }
        others().for_each(|client| self.hear(client, 1));
    }

    fn hang_up(&mut self, client: usize) {
        if let Some((connection, _)) = &self.clients[client] {
            // If the server was first to close, the next read tells.
            let _ = connection.stream().shutdown(Shutdown::Write);
            self.hear(client, usize::MAX);
        }
    }

    /// Reads up to so many PONGs, or to the close.
    fn hear(&mut self, client: usize, mut pongs: usize) {
        while let (1.., Some((connection, _))) = (pongs, &mut self.clients[client]) {
            let Some(bytes) = connection.frame() else {
                self.clients[client] = None;
                break;
            };
            for frame in Frame::all(&bytes) {
                pongs -= usize::from(frame == Frame::Pong);
                self.transcript.note(client, frame);
            }
        }
    }
}

/// The next session shares the server, and must find no subscription on it.
impl Drop for Player<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            (0..CLIENTS).for_each(|client| self.hang_up(client));
        }
    }
}

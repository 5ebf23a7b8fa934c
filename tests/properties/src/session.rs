//! The steps of a session, and the proptest strategies that generate them.

use std::time::Duration;

use nats_core::protocol::{ClientOp, Connect};
use nats_core::testing::strategy::{self, Cuts, cuts};
use proptest::bool::weighted;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::frame::Message;

/// The number of clients in a session. A client whose connection has closed reconnects to send.
pub const CLIENTS: usize = 4;

/// The server configuration for [`session`], whose sessions exceed both limits.
pub const CONFIG: &str = "max_subscriptions: 6, max_payload: 9000";

const GROUPS: [&str; 2] = ["q", "r"];

/// The queue group of the subscription `sid`. A member's sid starts with its group's name.
pub fn group_of(sid: &str) -> Option<&'static str> {
    GROUPS.into_iter().find(|group| sid.starts_with(group))
}

/// The clients' options and a sequence of steps.
#[derive(Debug, Clone)]
pub struct Session {
    /// The CONNECT options that each client sends when it opens a connection.
    pub profiles: [Profile; CLIENTS],
    /// The steps, each of which completes before the next begins.
    pub steps: Vec<Step>,
}

/// The options of a CONNECT. The fields are those of [`Connect`].
#[derive(Debug, Clone, Copy)]
#[expect(missing_docs)]
pub struct Profile {
    pub verbose: bool,
    pub pedantic: bool,
    pub echo: bool,
    pub headers: bool,
    pub no_responders: bool,
}

/// One step of a session.
#[derive(Debug, Clone)]
pub enum Step {
    /// A client sends pipelined operations. No two messages in one step are equal.
    Send(usize, Vec<Op>, Cuts),
    /// A client closes its connection.
    HangUp(usize),
    /// Time passes.
    Wait(Duration),
}

/// A client operation. The fields are those of [`ClientOp`].
#[derive(Debug, Clone)]
#[expect(missing_docs)]
pub enum Op {
    Connect(Profile),
    Sub { pattern: String, queue: Option<&'static str>, sid: String },
    Unsub { sid: String, max: Option<u32> },
    Pub(Message),
    Ping,
    Pong,
    Garbage,
}

impl Op {
    /// Appends the operation to `out`.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Connect(profile) => {
                let mut connect = Connect::default();
                connect.verbose = profile.verbose;
                connect.pedantic = profile.pedantic;
                connect.echo = profile.echo;
                connect.headers = profile.headers;
                connect.no_responders = profile.no_responders;
                ClientOp::Connect(&connect.to_json()).encode(out);
            }
            Self::Sub { pattern, queue, sid } => {
                let (subject, queue) = (pattern.as_bytes(), queue.map(str::as_bytes));
                ClientOp::Sub { subject, queue, sid: sid.as_bytes() }.encode(out);
            }
            Self::Unsub { sid, max } => {
                ClientOp::Unsub { sid: sid.as_bytes(), max: *max }.encode(out);
            }
            Self::Pub(message) => ClientOp::Pub(message.as_protocol_message()).encode(out),
            Self::Ping => ClientOp::Ping.encode(out),
            Self::Pong => ClientOp::Pong.encode(out),
            Self::Garbage => out.extend_from_slice(b"PUSH\r\n"),
        }
    }
}

/// Sessions with every kind of operation, valid and invalid, on a few subjects.
pub fn session() -> impl Strategy<Value = Session> {
    let subject = || {
        prop_oneof![
            12 => select(&["a", "b", "a.a", "a.b", "a.b.a"]).prop_map(String::from),
            2 => strategy::subject(),
            1 => select(&["a.*", "a.>", ">", "a..b", "a.", ".a"]).prop_map(String::from),
        ]
    };
    let pattern = prop_oneof![
        12 => select(&["a", "b", "a.b", "*", "a.*", "*.b", "a.>", ">"]).prop_map(String::from),
        2 => strategy::pattern(),
        1 => select(&["a..b", "a.", ".", ">.a"]).prop_map(String::from),
    ];
    let max = option::weighted(0.7, 0..5u32);
    let op = prop_oneof![
        6 => Just(Op::Ping),
        2 => Just(Op::Pong),
        30 => subscribe(pattern, 3),
        16 => (queue_and_sid(3), max).prop_map(|((_, sid), max)| Op::Unsub { sid, max }),
        44 => message(subject(), option::weighted(0.4, subject())).prop_map(Op::Pub),
        1 => profile().prop_map(Op::Connect),
        1 => Just(Op::Garbage),
    ];
    // Quarters of the default `ping_interval`, so that waits often end right on a deadline.
    let wait = (1..10u32).prop_map(|quarters| Step::Wait(Duration::from_secs(30) * quarters));
    of_steps(prop_oneof![20 => send(op, 8), 1 => hang_up(), 2 => wait])
}

/// Sessions that only subscribe, unsubscribe, publish and disconnect, with many subscriptions.
pub fn routing_session() -> impl Strategy<Value = Session> {
    let op = prop_oneof![
        4 => subscribe(strategy::pattern(), 12),
        3 => queue_and_sid(12).prop_map(|(_, sid)| Op::Unsub { sid, max: None }),
        3 => strategy::subject().prop_map(|subject| {
            Op::Pub(Message { subject, reply: None, headers: "".into(), payload: "".into() })
        }),
    ];
    of_steps(prop_oneof![12 => send(op, 20), 1 => hang_up()])
}

fn of_steps(step: impl Strategy<Value = Step>) -> impl Strategy<Value = Session> {
    (proptest::array::uniform(profile()), vec(step, 1..32))
        .prop_map(|(profiles, steps)| Session { profiles, steps })
}

fn profile() -> impl Strategy<Value = Profile> {
    (weighted(0.3), weighted(0.3), weighted(0.75), weighted(0.8), weighted(0.6)).prop_map(
        |(verbose, pedantic, echo, headers, no_responders)| Profile {
            verbose,
            pedantic,
            echo,
            headers,
            no_responders: no_responders && headers,
        },
    )
}

fn send(op: impl Strategy<Value = Op>, max_ops: usize) -> impl Strategy<Value = Step> {
    (0..CLIENTS, vec(op, 1..=max_ops), cuts()).prop_map(|(client, mut ops, cuts)| {
        for (position, op) in ops.iter_mut().enumerate().skip(1) {
            if let Op::Pub(message) = op {
                message.payload += &format!("#{position}");
            }
        }
        Step::Send(client, ops, cuts)
    })
}

fn hang_up() -> impl Strategy<Value = Step> {
    (0..CLIENTS).prop_map(Step::HangUp)
}

/// An optional queue group, and one of `sids` sids for that group.
fn queue_and_sid(sids: u8) -> impl Strategy<Value = (Option<&'static str>, String)> {
    (option::weighted(0.4, select(&GROUPS)), 0..sids)
        .prop_map(|(queue, number)| (queue, format!("{}{number}", queue.unwrap_or_default())))
}

fn subscribe(pattern: impl Strategy<Value = String>, sids: u8) -> impl Strategy<Value = Op> {
    (pattern, queue_and_sid(sids)).prop_map(|(pattern, (queue, sid))| Op::Sub {
        pattern,
        queue,
        sid,
    })
}

fn message(
    subject: impl Strategy<Value = String>,
    reply: impl Strategy<Value = Option<String>>,
) -> impl Strategy<Value = Message> {
    let headers = prop_oneof![6 => Just(""), 1 => Just("NATS/1.0\r\nKey: value\r\n\r\n")];
    let payload = prop_oneof![
        40 => select(&["", "hi", "\r\nPING\r\n"]).prop_map(String::from),
        // Sizes around `max_payload`, which are large enough for subscribers to share one buffer.
        1 => select(&[8500, 8998, 9000, 9001]).prop_map(|size| "x".repeat(size)),
    ];
    (subject, reply, headers, payload).prop_map(|(subject, reply, headers, payload)| Message {
        subject,
        reply,
        headers: headers.into(),
        payload,
    })
}

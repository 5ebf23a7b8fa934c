//! Strategies for subjects, headers, well-formed operations, and ways to split a byte stream into
//! reads.
//!
//! The values that a strategy yields for a given seed may change between releases.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::{fmt, iter};

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::protocol::{ClientOp, Connect, HeaderBlock, Info, Message, ServerOp};

/// Few tokens, with repeats, so that patterns often match. `a*` and `>b` are literals, not
/// wildcards.
const TOKENS: &[&str] =
    &["a", "a", "a", "a", "a", "b", "b", "b", "b", "A", "7", "a*", ">b", "é", "a-longer_token"];

/// A subject that can be published to.
pub fn subject() -> impl Strategy<Value = String> {
    vec(select(TOKENS), 1..=3).prop_map(|tokens| tokens.join("."))
}

/// A subject that can be subscribed to. It often matches a [`subject`].
pub fn pattern() -> impl Strategy<Value = String> {
    let token = prop_oneof![3 => select(TOKENS), 2 => Just("*")];
    let last = prop_oneof![3 => token.clone(), 1 => Just(">")];
    (vec(token, 0..=2), last).prop_map(|(mut tokens, last)| {
        tokens.push(last);
        tokens.join(".")
    })
}

/// A header block, with or without a status. Names often repeat or differ only in case, and values
/// may be empty or not UTF-8. Shrinks toward the empty block.
pub fn headers() -> impl Strategy<Value = HeaderBlock> {
    let status = (100..=999u16, select(&["", "No Messages", "Exceeded MaxWaiting: 1"]));
    let name = select(&["Key", "Key", "key", "X-Trace_Id.1", "NATS/1.0"]);
    let value = prop_oneof![
        3 => select(&["", "value", "a: b", "é", "trailing "]).prop_map(Vec::from),
        1 => vec(b'!'..=u8::MAX, 0..24),
    ];
    (option::weighted(0.3, status), vec((name, value), 0..5)).prop_map(|(status, fields)| {
        let mut block = status.map_or_else(HeaderBlock::new, |(code, description)| {
            HeaderBlock::with_status(code, description).expect("the status is valid")
        });
        for (name, value) in fields {
            block.append(name, value).expect("the field is valid");
        }
        block
    })
}

/// An operation that a client may send.
pub fn client_frame() -> impl Strategy<Value = ClientFrame> {
    let sub = (pattern(), option::of(select(TOKENS)), sid());
    let max = option::of(prop_oneof![0..4u32, 0..=999_999_999u32]);
    prop_oneof![
        1 => Just(ClientParts::Ping),
        1 => Just(ClientParts::Pong),
        1 => connect().prop_map(|connect| ClientParts::Connect(connect.to_json())),
        8 => message().prop_map(ClientParts::Pub),
        5 => sub.prop_map(|(pattern, queue, sid)| ClientParts::Sub { pattern, queue, sid }),
        2 => (sid(), max).prop_map(|(sid, max)| ClientParts::Unsub { sid, max }),
    ]
    .prop_map(ClientFrame)
}

/// An operation that a server may send.
pub fn server_frame() -> impl Strategy<Value = ServerFrame> {
    let errors = &["Stale Connection", "Permissions Violation for Publish to \"it's\""];
    prop_oneof![
        1 => Just(ServerParts::Ping),
        1 => Just(ServerParts::Pong),
        1 => Just(ServerParts::Ok),
        1 => select(errors).prop_map(ServerParts::Err),
        1 => info().prop_map(|info| ServerParts::Info(info.to_json())),
        8 => (sid(), message()).prop_map(|(sid, message)| ServerParts::Msg { sid, message }),
    ]
    .prop_map(ServerFrame)
}

/// A way to split a byte stream into reads. Shrinks toward a single read.
pub fn cuts() -> impl Strategy<Value = Cuts> {
    vec(prop_oneof![1..4usize, 1..40usize, 1..2000usize], 0..5).prop_map(Cuts)
}

/// A [`ClientOp`] that owns its bytes.
#[derive(Clone)]
pub struct ClientFrame(ClientParts);

#[derive(Debug, Clone)]
enum ClientParts {
    Connect(Vec<u8>),
    Pub(OwnedMessage),
    Sub { pattern: String, queue: Option<&'static str>, sid: String },
    Unsub { sid: String, max: Option<u32> },
    Ping,
    Pong,
}

impl ClientFrame {
    /// The frame as a parsed operation.
    pub fn op(&self) -> ClientOp<'_> {
        match &self.0 {
            ClientParts::Connect(json) => ClientOp::Connect(json),
            ClientParts::Pub(message) => ClientOp::Pub(message.borrow()),
            ClientParts::Sub { pattern, queue, sid } => ClientOp::Sub {
                subject: pattern.as_bytes(),
                queue: queue.map(str::as_bytes),
                sid: sid.as_bytes(),
            },
            ClientParts::Unsub { sid, max } => ClientOp::Unsub { sid: sid.as_bytes(), max: *max },
            ClientParts::Ping => ClientOp::Ping,
            ClientParts::Pong => ClientOp::Pong,
        }
    }

    /// The frame's bytes on the wire.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.op().encode(&mut bytes);
        bytes
    }
}

impl fmt::Debug for ClientFrame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.to_bytes().escape_ascii())
    }
}

/// A [`ServerOp`] that owns its bytes.
#[derive(Clone)]
pub struct ServerFrame(ServerParts);

#[derive(Debug, Clone)]
enum ServerParts {
    Info(Vec<u8>),
    Msg { sid: String, message: OwnedMessage },
    Ok,
    Err(&'static str),
    Ping,
    Pong,
}

impl ServerFrame {
    /// The frame as a parsed operation.
    pub fn op(&self) -> ServerOp<'_> {
        match &self.0 {
            ServerParts::Info(json) => ServerOp::Info(json),
            ServerParts::Msg { sid, message } => {
                ServerOp::Msg { sid: sid.as_bytes(), message: message.borrow() }
            }
            ServerParts::Ok => ServerOp::Ok,
            ServerParts::Err(text) => ServerOp::Err(text.as_bytes()),
            ServerParts::Ping => ServerOp::Ping,
            ServerParts::Pong => ServerOp::Pong,
        }
    }

    /// The frame's bytes on the wire.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.op().encode(&mut bytes);
        bytes
    }
}

impl fmt::Debug for ServerFrame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.to_bytes().escape_ascii())
    }
}

/// A list of read sizes, for splitting a byte stream as a network might.
///
/// [`split`](Self::split) cycles through the sizes until the bytes run out. An empty list yields
/// all bytes in one read. Generate values with [`cuts`].
#[derive(Debug, Clone)]
pub struct Cuts(Vec<usize>);

impl Cuts {
    /// Splits `bytes` into consecutive, non-empty reads.
    pub fn split<'a>(&self, mut bytes: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let mut lengths = self.0.iter().cycle();
        iter::from_fn(move || {
            let length = lengths.next().map_or(bytes.len(), |&length| length.min(bytes.len()));
            bytes.split_off(..length).filter(|piece| !piece.is_empty())
        })
    }
}

#[derive(Debug, Clone)]
struct OwnedMessage {
    subject: String,
    reply: Option<String>,
    headers: Vec<u8>,
    payload: Vec<u8>,
}

impl OwnedMessage {
    fn borrow(&self) -> Message<'_> {
        Message {
            subject: self.subject.as_bytes(),
            reply: self.reply.as_deref().map(str::as_bytes),
            headers: &self.headers,
            payload: &self.payload,
        }
    }
}

fn message() -> impl Strategy<Value = OwnedMessage> {
    let lookalikes: &[&[u8]] = &[b"", b"\r", b"\r\n", b"\r\nPING\r\n", b"NATS/1.0\r\n\r\n"];
    let payload = prop_oneof![
        2 => select(lookalikes).prop_map(Vec::from),
        7 => vec(any::<u8>(), 0..24),
        1 => (any::<u8>(), 0..20_000usize).prop_map(|(byte, size)| alloc::vec![byte; size]),
    ];
    // Clients also send these blocks, which `HeaderBlock` does not write.
    let unusual = select(&["NATS/1.0\r\n\r\n", "NATS/1.0\r\nkey:tight\r\n\r\n"]);
    let headers = prop_oneof![
        14 => Just(Vec::new()),
        5 => headers().prop_map(|block| block.as_bytes().to_vec()),
        1 => unusual.prop_map(Vec::from),
    ];
    (subject(), option::of(subject()), headers, payload).prop_map(
        |(subject, reply, headers, payload)| OwnedMessage { subject, reply, headers, payload },
    )
}

fn sid() -> impl Strategy<Value = String> {
    prop_oneof![9 => 1..6u64, 1 => any::<u64>()].prop_map(|sid| sid.to_string())
}

fn name() -> impl Strategy<Value = String> {
    vec(any::<char>(), 0..6).prop_map(String::from_iter)
}

fn connect() -> impl Strategy<Value = Connect> {
    (any::<[bool; 4]>(), 0..=1i64, name()).prop_map(
        |([verbose, pedantic, echo, no_responders], protocol, name)| Connect {
            verbose,
            pedantic,
            echo,
            headers: true,
            no_responders,
            protocol,
            name,
            ..Connect::default()
        },
    )
}

fn info() -> impl Strategy<Value = Info> {
    (name(), any::<u16>(), any::<bool>(), 1..=i64::from(i32::MAX)).prop_map(
        |(server_name, port, headers, max_payload)| Info {
            server_name,
            port,
            headers,
            max_payload,
            ..Info::default()
        },
    )
}

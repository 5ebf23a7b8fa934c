//! The NATS client protocol: an incremental, borrowing parser and an encoder for each direction.
//!
//! The parsers are stateless. Given the bytes so far, a parser returns the first operation and its
//! length, or reports that the operation is incomplete and consumes nothing. The result never
//! depends on how the input was split into reads.
//!
//! A message's header block stays bytes until it is needed: [`Headers`] reads one, and
//! [`HeaderBlock`] writes one. The `Debug` output of messages and operations shows text as text.
//!
//! ```
//! use nats_core::protocol::{ClientOp, Limits, Message, Parsed};
//!
//! let op = ClientOp::Pub(Message::new(b"greet", b"hi").with_reply(b"inbox"));
//! let mut wire = Vec::new();
//! op.encode(&mut wire);
//! assert_eq!(wire, b"PUB greet inbox 2\r\nhi\r\n");
//!
//! let limits = Limits::default();
//! assert_eq!(ClientOp::parse(&wire, &limits)?, Parsed::Complete { op, len: wire.len() });
//! assert!(matches!(ClientOp::parse(&wire[..20], &limits)?, Parsed::Incomplete { .. }));
//! # Ok::<(), nats_core::protocol::ParseError>(())
//! ```

mod client_op;
mod connect;
mod error;
pub(crate) mod hash;
pub(crate) mod header;
mod info;
mod jetstream_api;
pub(crate) mod json;
mod line;
mod link_op;
mod message;
mod nanos;
mod plain_pub;
mod server_op;
#[cfg(test)]
mod tests;
mod text;
mod verb;

pub use client_op::ClientOp;
pub use connect::Connect;
pub use error::ParseError;
pub use header::{HeaderBlock, HeaderError, Headers};
pub use info::Info;
pub(crate) use jetstream_api::{
    API_SUBJECTS, MEMBER_VERSIONS, SYSTEM_API_SUBJECTS, have_common_version,
};
pub use line::{Limits, Parsed};
pub(crate) use link_op::{Dialect, LinkOp, LinkScope, MAX_MEMBER_DATA, Queues};
pub use message::Message;
pub(crate) use nanos::Nanos;
pub(crate) use plain_pub::{FramePrefix, PlainPub};
pub use server_op::ServerOp;
pub use verb::Verb;
pub(crate) use verb::Verbs;

pub(crate) const CRLF: &[u8] = b"\r\n";

/// What a link's messages may have above the payload limit, for headers that servers add, such as
/// `Nats-Request-Info`.
pub(crate) const HEADER_ALLOWANCE: usize = 64 << 10;

/// The version of the protocol between servers that has message tracing, which is the latest.
pub(crate) const MSG_TRACE_PROTOCOL: u32 = 3;

/// The subject on which the server sends auth callout requests.
pub(crate) const AUTH_CALLOUT_SUBJECT: &str = "$SYS.REQ.USER.AUTH";

/// The suffix of the reply subjects of a JetStream fast batch.
pub(crate) const FAST_BATCH_SUFFIX: &[u8] = b".$FI";

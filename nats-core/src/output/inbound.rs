//! The inputs of internal clients, and their encoding in queues. The encoding never leaves the
//! process.

use alloc::vec::Vec;
use core::num::NonZeroU32;

use bytes::{Buf, BufMut};

use crate::protocol::Message;
use crate::types::{AccountId, ConnectionId};

const MESSAGE: u8 = 0;
const INTEREST: u8 = 1;
const ACCOUNT: u8 = 2;
const MEMBER: u8 = 3;
const PEER: u8 = 4;

/// The fixed part of a message: kind, tag, account, sender, a flag, a trace and five lengths.
const MESSAGE_HEAD: usize = 1 + 8 + 4 + 12 + 1 + 4 + 5 * 4;

/// Identifies the trace of a message on its way to a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct TraceId(NonZeroU32);

impl TraceId {
    /// The two highest bits of `number` are lost.
    pub(crate) fn new(number: u32, is_trace_only: bool) -> Self {
        Self(NonZeroU32::MIN | number << 2 | u32::from(is_trace_only) << 1)
    }

    /// Whether the stream must only report what it would do with the message.
    #[cfg(feature = "jetstream")]
    pub(crate) fn is_trace_only(self) -> bool {
        self.0.get() & 2 != 0
    }
}

/// One input to an internal client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inbound<'a> {
    /// A message matched one of the internal client's subscriptions.
    Message {
        /// The tag of the subscription.
        tag: u64,
        /// The account of the subscription.
        account: AccountId,
        /// The connection that the message came in on, which may have closed since.
        sender: ConnectionId,
        /// Whether the sender is restricted by permissions.
        is_restricted: bool,
        /// The permissions of a publisher on another member of the JetStream cluster, as far as
        /// the message needs them. Unless they are empty, they apply instead of the sender's.
        permissions: &'a [u8],
        /// Set if the message is for a stream, and a trace waits for the outcome.
        trace: Option<TraceId>,
        /// The message.
        message: Message<'a>,
    },
    /// A watched subject has gained its first subscriber, or lost its last. Also sent when a watch
    /// starts.
    Interest {
        /// The tag of the watch.
        tag: u64,
        /// Whether the subject has a subscriber.
        present: bool,
    },
    /// An account was added, changed or removed. Look it up in the router to see which.
    Account(AccountId),
    /// The route to another member of the JetStream cluster has opened or closed. A route that is
    /// replaced closes before the new one opens.
    Member {
        /// The route.
        link: ConnectionId,
        /// Whether the route has opened.
        present: bool,
    },
    /// Another member of the JetStream cluster has sent data. It arrives only between the two
    /// [`Member`](Self::Member) inputs of its route.
    Peer {
        /// The route to that member.
        link: ConnectionId,
        /// The data.
        bytes: &'a [u8],
    },
}

impl Inbound<'_> {
    /// Appends the encoding that [`InboundIter`] decodes.
    #[inline]
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        match *self {
            Self::Message {
                tag,
                account,
                sender,
                is_restricted,
                permissions,
                trace,
                ref message,
            } => {
                let sender = (sender, is_restricted, permissions);
                encode_message(&tag.to_le_bytes(), account, sender, (message, trace), out);
            }
            Self::Interest { tag, present } => encode_interest(tag, present, out),
            Self::Account(account) => encode_account(account, out),
            Self::Member { link, present } => {
                out.put_u8(MEMBER);
                put_connection(link, out);
                out.put_u8(present.into());
            }
            Self::Peer { link, bytes } => {
                out.put_u8(PEER);
                put_connection(link, out);
                out.put_u32_le(bytes.len() as u32);
                out.extend_from_slice(bytes);
            }
        }
    }
}

/// Decodes one slice of a [`Write`](super::Write) from an internal client's queue.
#[derive(Debug, Clone)]
pub struct InboundIter<'a>(&'a [u8]);

impl<'a> InboundIter<'a> {
    /// Decodes `slice`. Iterating may panic if `slice` is not from an internal client's queue.
    pub fn new(slice: &'a [u8]) -> Self {
        Self(slice)
    }

    /// The number of bytes that have not been decoded yet.
    pub fn bytes_left(&self) -> usize {
        self.0.len()
    }
}

impl<'a> Iterator for InboundIter<'a> {
    type Item = Inbound<'a>;

    #[inline]
    fn next(&mut self) -> Option<Inbound<'a>> {
        let rest = &mut self.0;
        Some(match *rest.split_off_first()? {
            MESSAGE => {
                let (tag, account) = (rest.get_u64_le(), AccountId(rest.get_u32_le()));
                let sender = get_connection(rest);
                let is_restricted = rest.get_u8() != 0;
                let trace = NonZeroU32::new(rest.get_u32_le()).map(TraceId);
                let lens = [(); 5].map(|()| rest.get_u32_le() as usize);
                let [subject, reply, headers, payload, permissions] = lens.map(|len| {
                    rest.split_off(..len).expect("an inbound message is never split across slices")
                });
                let reply = (!reply.is_empty()).then_some(reply);
                Inbound::Message {
                    tag,
                    account,
                    sender,
                    is_restricted,
                    permissions,
                    trace,
                    message: Message { subject, reply, headers, payload },
                }
            }
            INTEREST => Inbound::Interest { tag: rest.get_u64_le(), present: rest.get_u8() != 0 },
            MEMBER => Inbound::Member { link: get_connection(rest), present: rest.get_u8() != 0 },
            PEER => {
                let (link, len) = (get_connection(rest), rest.get_u32_le() as usize);
                let bytes = rest.split_off(..len).expect("an input is never split across slices");
                Inbound::Peer { link, bytes }
            }
            _ => Inbound::Account(AccountId(rest.get_u32_le())),
        })
    }
}

/// Encodes an [`Inbound::Message`]. `tag` is the subscription's sid.
pub(crate) fn encode_message(
    tag: &[u8],
    account: AccountId,
    (sender, is_restricted, permissions): (ConnectionId, bool, &[u8]),
    (message, trace): (&Message<'_>, Option<TraceId>),
    out: &mut Vec<u8>,
) {
    let parts = [
        message.subject,
        message.reply.unwrap_or_default(),
        message.headers,
        message.payload,
        permissions,
    ];
    let mut head = [MESSAGE; MESSAGE_HEAD];
    let mut rest = &mut head[1..];
    rest.put_slice(&tag[..8]);
    rest.put_u32_le(account.0);
    put_connection(sender, &mut rest);
    rest.put_u8(is_restricted.into());
    rest.put_u32_le(trace.map_or(0, |id| id.0.get()));
    parts.iter().for_each(|part| rest.put_u32_le(part.len() as u32));
    out.extend_from_slice(&head);
    parts.iter().filter(|part| !part.is_empty()).for_each(|part| out.extend_from_slice(part));
}

pub(crate) fn encode_interest(tag: u64, present: bool, out: &mut Vec<u8>) {
    out.put_u8(INTEREST);
    out.put_u64_le(tag);
    out.put_u8(present.into());
}

pub(crate) fn encode_account(account: AccountId, out: &mut Vec<u8>) {
    out.put_u8(ACCOUNT);
    out.put_u32_le(account.0);
}

#[inline]
fn put_connection(id: ConnectionId, out: &mut impl BufMut) {
    out.put_u64_le(id.cid());
    out.put_u32_le(id.index() as u32);
}

#[inline]
fn get_connection(rest: &mut &[u8]) -> ConnectionId {
    ConnectionId::new(rest.get_u64_le(), rest.get_u32_le() as usize)
}

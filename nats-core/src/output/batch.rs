use alloc::sync::Arc;
use alloc::vec::Vec;
use core::cell::OnceCell;

use super::Encoding;
use super::frames::{Frames, SharedPayload};
use crate::protocol::{CRLF, Message, ServerOp};
use crate::types::{CloseReason, ConnectionId, Sid, Traffic};

/// From this size on, sharing a payload between subscribers is faster than copying it for each.
pub(crate) const MIN_SHARED_PAYLOAD: usize = 8 << 10;

/// Complete frames for one connection, to be pushed to its [`Outbound`](super::Outbound) queue.
#[derive(Debug)]
pub struct Batch {
    pub(crate) to: ConnectionId,
    pub(crate) frames: Frames,
    /// Set if these are the connection's last frames.
    pub(crate) close: Option<CloseReason>,
    /// The count and size of the messages among the frames.
    pub(crate) traffic: Traffic,
    /// Whether the batch has the initial interest for a new link, which may exceed `max_pending`.
    pub(crate) opens_link: bool,
    /// Whether the batch has a frame that is no message, such as PONG.
    pub(super) has_control_frame: bool,
    /// Whether a congested queue drops the batch, instead of pausing its publisher.
    pub(super) is_droppable: bool,
    /// The connection's new encoding, and the bytes of this batch to leave uncompressed if
    /// compression starts with it.
    pub(super) encoding: Option<(Encoding, u32)>,
}

impl Batch {
    pub(super) fn new(to: ConnectionId, buffer: Vec<u8>) -> Self {
        let frames = Frames { bytes: buffer, shared: Vec::new() };
        Self {
            to,
            frames,
            close: None,
            traffic: Traffic::default(),
            opens_link: false,
            has_control_frame: false,
            is_droppable: false,
            encoding: None,
        }
    }

    /// The connection that the frames are for.
    pub fn destination(&self) -> ConnectionId {
        self.to
    }

    /// Whether the publisher should pause if the connection's queue is congested.
    pub fn waits_for_subscriber(&self) -> bool {
        !self.is_droppable
    }

    /// Compresses the frames that are added from now on, or changes the level.
    pub(crate) fn set_encoding(&mut self, encoding: Encoding) {
        let start = self.encoding.map_or(self.frames.len() as u32, |(_, start)| start);
        self.encoding = Some((encoding, start));
    }

    /// Lets a congested queue drop the batch, if it has only messages.
    pub(crate) fn allow_dropping(&mut self) {
        self.is_droppable = !self.has_control_frame && self.close.is_none();
    }

    /// The buffer to append frames to, if they share no payload.
    #[inline(always)]
    pub(crate) fn bytes(&mut self) -> &mut Vec<u8> {
        &mut self.frames.bytes
    }

    /// Appends `frame` as a MSG or HMSG for `sid`.
    #[inline(always)]
    pub(crate) fn push_message(&mut self, sid: &Sid, frame: &Frame<'_>) {
        self.traffic.add_message(frame.message.size());
        let out = &mut self.frames.bytes;
        match frame.tail {
            Some(tail) if tail.len() < MIN_SHARED_PAYLOAD => {
                let subject = frame.message.subject;
                out.extend_from_slice(b"MSG ");
                out.extend_from_slice(subject);
                out.push(b' ');
                sid.write(out);
                out.extend_from_slice(tail);
            }
            _ => self.encode_message(sid, frame),
        }
    }

    fn encode_message(&mut self, sid: &[u8], frame: &Frame<'_>) {
        let (out, message) = (&mut self.frames.bytes, &frame.message);
        ServerOp::encode_msg_line(sid, message, out);
        if !frame.fans_out || message.payload.len() < MIN_SHARED_PAYLOAD {
            return message.encode_body(out);
        }
        let payload = frame.shared.get_or_init(|| SharedPayload::new(message.payload));
        out.extend_from_slice(message.headers);
        self.frames.shared.push((out.len(), payload.clone()));
        out.extend_from_slice(CRLF);
    }
}

/// A message being delivered, with cached data that makes it cheap to encode many times.
#[derive(Debug)]
pub(crate) struct Frame<'a> {
    pub(crate) message: Message<'a>,
    /// The bytes of the MSG after the sid, if they can be copied from the publisher's frame.
    pub(crate) tail: Option<&'a [u8]>,
    /// The subject that subscriptions are matched with, if it differs from the subject in the MSG.
    pub(crate) routed_by: Option<&'a [u8]>,
    /// Whether a stream import has changed the routing subject since matching.
    pub(crate) is_renamed: bool,
    /// Whether more than one subscriber may receive the message.
    pub(crate) fans_out: bool,
    shared: OnceCell<Arc<SharedPayload>>,
}

impl<'a> Frame<'a> {
    #[inline(always)]
    pub(crate) fn new(message: Message<'a>, tail: Option<&'a [u8]>) -> Self {
        Self {
            message,
            tail,
            routed_by: None,
            is_renamed: false,
            fans_out: false,
            shared: OnceCell::new(),
        }
    }

    #[inline(always)]
    pub(crate) fn routed(message: Message<'a>, routed_by: Option<&'a [u8]>) -> Self {
        Self { routed_by, ..Self::new(message, None) }
    }

    /// The subject that subscriptions are matched with.
    pub(crate) fn routing_subject(&self) -> &'a [u8] {
        self.routed_by.unwrap_or(self.message.subject)
    }

    /// The frame with `subject` as its [`routing_subject`](Self::routing_subject).
    pub(crate) fn rerouted(&self, subject: &'a [u8]) -> Self {
        match self.routed_by {
            Some(_) => Self::routed(self.message, Some(subject)),
            None => Self::new(Message { subject, ..self.message }, self.tail),
        }
    }

    /// Like [`rerouted`](Self::rerouted), for subscriptions that were matched with the old subject.
    pub(crate) fn renamed(&self, subject: &'a [u8]) -> Self {
        Self { is_renamed: true, ..self.rerouted(subject) }
    }

    /// The frame with another header block.
    pub(crate) fn with_headers(&self, headers: &'a [u8]) -> Self {
        let message = self.message.with_headers(headers);
        Self { message, tail: None, shared: self.shared.clone(), ..*self }
    }

    /// The frame for a client that does not support headers.
    pub(crate) fn without_headers(&self) -> Self {
        self.with_headers(&[])
    }
}

//! The byte stream to and from one member, which carries messages of any size in small frames.
//!
//! A frame is a [`Header`] and the next bytes of the stream. In the stream, each message follows its
//! length. The header grants credit, so that a slow member never fills its route's queue.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::mem;

use serde::{Deserialize, Serialize};

use super::wire::PeerMessage;

/// The most bytes of the stream in one frame.
const MAX_FRAME: usize = 1 << 20;
/// The most bytes that may be sent and not yet received, unless `max_pending` asks for less.
pub(super) const WINDOW: u64 = 8 << 20;
/// The longest message: an entry with an atomic batch of the largest size.
const MAX_MESSAGE: usize = 2 << 30;
/// Smaller messages share a buffer.
const BUFFER: usize = 64 << 10;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Header {
    /// The bytes of the stream that the sender has received.
    pub(super) received: u64,
    /// The sender's [`Store::synced_promises`](crate::store::Store::synced_promises).
    pub(super) promises: u64,
    /// Whether the sender has heard from the receiver lately.
    pub(super) hears_you: bool,
}

#[derive(Debug, Default)]
pub(super) struct Channel {
    unsent: VecDeque<Vec<u8>>,
    /// The bytes of the first buffer that have been sent.
    offset: usize,
    pub(super) unsent_bytes: usize,
    sent: u64,
    pub(super) acknowledged: u64,
    received: u64,
    /// The value of `received` in the last header that was sent.
    granted: u64,
    /// The start of a message whose end has not arrived.
    partial: Vec<u8>,
}

impl Channel {
    pub(super) fn push(&mut self, message: &PeerMessage) {
        let mut buffer = self.unsent.pop_back_if(|last| last.len() < BUFFER).unwrap_or_default();
        let start = buffer.len();
        buffer.extend_from_slice(&[0; 4]);
        buffer = postcard::to_extend(message, buffer).expect("plain data always encodes");
        match u32::try_from(buffer.len() - start - 4) {
            Ok(len) => buffer[start..start + 4].copy_from_slice(&len.to_le_bytes()),
            Err(_) => buffer.truncate(start),
        }
        self.unsent_bytes += buffer.len() - start;
        self.unsent.push_back(buffer);
    }

    /// The position in the stream after all that has been pushed.
    pub(super) fn end(&self) -> u64 {
        self.sent + self.unsent_bytes as u64
    }

    /// Sends as much as the credit allows, and at least a header if `must_send` or if the other side
    /// may be waiting for credit.
    pub(super) fn flush(
        &mut self,
        window: u64,
        header: Header,
        must_send: bool,
        mut send_frame: impl FnMut(&[&[u8]]),
    ) {
        let mut must_send = must_send || self.received - self.granted >= BUFFER as u64 * 4;
        if !must_send && self.unsent.is_empty() {
            return;
        }
        let mut encoded = [0; 32];
        let header = Header { received: self.received, ..header };
        let header = postcard::to_slice(&header, &mut encoded).expect("a header is short");
        loop {
            let credit = window.saturating_sub(self.sent - self.acknowledged) as usize;
            let bytes = self.unsent.front().map_or(&[][..], |first| &first[self.offset..]);
            let len = bytes.len().min(credit).min(MAX_FRAME);
            if !mem::take(&mut must_send) && len == 0 {
                return;
            }
            send_frame(&[header, &bytes[..len]]);
            (self.sent, self.granted) = (self.sent + len as u64, self.received);
            (self.offset, self.unsent_bytes) = (self.offset + len, self.unsent_bytes - len);
            if self.unsent.pop_front_if(|first| first.len() == self.offset).is_some() {
                self.offset = 0;
            }
        }
    }

    /// Calls `handle` for each message that `frame` completes, with `None` for one that cannot be
    /// decoded. Returns the header, or `None` if nothing more on this stream can be understood.
    pub(super) fn receive(
        &mut self,
        frame: &[u8],
        mut handle: impl FnMut(Option<PeerMessage>),
    ) -> Option<Header> {
        let (header, bytes) = postcard::take_from_bytes::<Header>(frame).ok()?;
        self.acknowledged = header.received.clamp(self.acknowledged, self.sent);
        self.received += bytes.len() as u64;
        let mut partial = mem::take(&mut self.partial);
        let mut rest = match partial.is_empty() {
            true => bytes,
            false => {
                partial.extend_from_slice(bytes);
                &partial
            }
        };
        while let Some((len, after)) = rest.split_first_chunk() {
            let len = Some(u32::from_le_bytes(*len) as usize).filter(|&len| len <= MAX_MESSAGE)?;
            let Some((message, after)) = after.split_at_checked(len) else { break };
            handle(postcard::from_bytes(message).ok());
            rest = after;
        }
        self.partial = if rest.len() == partial.len() { partial } else { rest.into() };
        Some(header)
    }
}

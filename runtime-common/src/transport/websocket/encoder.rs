//! Encodes a byte stream as WebSocket frames, and writes them to a socket.

use std::io::{self, ErrorKind, IoSlice};

use super::frame::{Header, MAX_HEADER, Mask, Opcode};
use super::{Framing, deflate, random};
use crate::runtime::Socket;
use crate::transport::peekable::would_block;

/// The maximum payload of a frame: below the limits of clients, and such that a full frame with its
/// header fills whole TLS records.
const MAX_PAYLOAD: usize = (256 << 10) - 10;

/// The most slices that go into one frame.
const MAX_SLICES: usize = 64;

/// Messages up to this size gain nothing from compression.
const COMPRESSION_THRESHOLD: usize = 64;

pub(super) struct Encoder {
    framing: Framing,
    /// Encoded bytes that the socket has not accepted yet.
    backlog: Vec<u8>,
}

impl Encoder {
    pub(super) fn new(framing: Framing) -> Self {
        Self { framing, backlog: Vec::new() }
    }

    /// Sends a prefix of `slices` as one message, and returns the length of that prefix.
    pub(super) fn write(
        &mut self,
        socket: &dyn Socket,
        slices: &[IoSlice<'_>],
    ) -> io::Result<usize> {
        self.send_backlog(socket)?;
        let mut parts = [IoSlice::new(&[]); MAX_SLICES];
        let (mut count, mut len) = (0, 0);
        for (part, slice) in parts.iter_mut().zip(slices) {
            *part = IoSlice::new(&slice[..slice.len().min(MAX_PAYLOAD - len)]);
            count += usize::from(len < MAX_PAYLOAD);
            len += part.len();
        }
        let payload = &parts[..count];
        let deflated = (self.framing.compression && len > COMPRESSION_THRESHOLD)
            .then(|| deflate::compress(payload))
            .transpose()?;
        match deflated.filter(|deflated| deflated.len() < len) {
            Some(deflated) => {
                let header = Header {
                    compressed: true,
                    ..Header::unfragmented(Opcode::Binary, deflated.len())
                };
                self.send(socket, header, &[IoSlice::new(&deflated)])?;
            }
            None => self.send(socket, Header::unfragmented(Opcode::Binary, len), payload)?,
        }
        Ok(len)
    }

    /// Queues a pong or close frame. Drops the frame if the backlog is full because the peer is not
    /// reading.
    pub(super) fn queue_control(&mut self, opcode: Opcode, payload: &[u8]) -> io::Result<()> {
        match self.backlog.len() < MAX_PAYLOAD + (4 << 10) {
            true => {
                self.queue(Header::unfragmented(opcode, payload.len()), &[IoSlice::new(payload)])
            }
            false => Ok(()),
        }
    }

    /// Copies a frame to the backlog, where it can be masked.
    fn queue(&mut self, mut header: Header, payload: &[IoSlice<'_>]) -> io::Result<()> {
        header.mask = self.framing.masks_output.then(random).transpose()?.map(Mask);
        self.backlog.extend(header.encode(&mut [0; MAX_HEADER]));
        let start = self.backlog.len();
        payload.iter().for_each(|part| self.backlog.extend_from_slice(part));
        if let Some(mut mask) = header.mask {
            mask.apply(&mut self.backlog[start..]);
        }
        Ok(())
    }

    pub(super) fn backlog_capacity(&self) -> usize {
        self.backlog.capacity()
    }

    pub(super) fn flush(&mut self, socket: &dyn Socket) -> io::Result<()> {
        self.send_backlog(socket)?;
        socket.try_flush()
    }

    /// Writes a frame without copying, as far as the socket accepts it.
    ///
    /// The remainder goes to the backlog and not back to the caller, which may discard it: a slow
    /// consumer's queue is truncated, and its `-ERR` must still arrive in a valid frame.
    fn send(
        &mut self,
        socket: &dyn Socket,
        header: Header,
        payload: &[IoSlice<'_>],
    ) -> io::Result<()> {
        if self.framing.masks_output {
            return self.queue(header, payload);
        }
        let mut encoded = [0; MAX_HEADER];
        let mut frame = [IoSlice::new(header.encode(&mut encoded)); 1 + MAX_SLICES];
        let mut frame = &mut frame[..=payload.len()];
        frame[1..].copy_from_slice(payload);
        let written = match socket.try_write(frame) {
            Err(error) if would_block(&error) => 0,
            written => written?,
        };
        IoSlice::advance_slices(&mut frame, written);
        frame.iter().for_each(|rest| self.backlog.extend_from_slice(rest));
        Ok(())
    }

    fn send_backlog(&mut self, socket: &dyn Socket) -> io::Result<()> {
        while !self.backlog.is_empty() {
            match socket.try_write(&[IoSlice::new(&self.backlog)])? {
                0 => return Err(ErrorKind::WriteZero.into()),
                written => drop(self.backlog.drain(..written)),
            }
        }
        self.backlog.shrink_to_fit();
        Ok(())
    }
}

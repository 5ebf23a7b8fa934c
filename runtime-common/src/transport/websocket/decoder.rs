//! Decodes WebSocket frames into a byte stream.
//!
//! NATS needs no message boundaries, so the decoder never waits for a complete frame: payloads are
//! unmasked in the read buffer, and a declared length causes no allocation.

use super::Framing;
use super::close::{self, FrameError};
use super::deflate::{ChunkKind, Inflater};
use super::frame::{Header, MAX_CONTROL, MAX_HEADER, Opcode};

/// The most pings answered per read. The last ping is always answered.
const MAX_PINGS: usize = 32;

/// Why the input has ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum InputEnd {
    /// A close frame, with its payload.
    Closed(Vec<u8>),
    Failed(FrameError),
}

pub(super) struct Decoder {
    framing: Framing,
    /// The frame whose payload is being read. Its `len` is the number of bytes still to come.
    frame: Option<Header>,
    /// An incomplete header, or an incomplete control frame payload.
    partial: Vec<u8>,
    /// Whether the current fragmented message is compressed. `None` between messages.
    message_is_compressed: Option<bool>,
    inflater: Inflater,
    /// The payloads of the pings that need a pong.
    pub(super) pings: Vec<Vec<u8>>,
    /// The end of the input. Takes effect once [`drain`](Self::drain) returns zero.
    pub(super) input_end: Option<InputEnd>,
}

impl Decoder {
    pub(super) fn new(framing: Framing) -> Self {
        Self {
            framing,
            frame: None,
            partial: Vec::new(),
            message_is_compressed: None,
            inflater: Inflater::default(),
            pings: Vec::new(),
            input_end: None,
        }
    }

    /// Decodes the `received` bytes at the start of `buffer` in place, and returns the decoded
    /// length. Call only after [`drain`](Self::drain) has returned zero.
    pub(super) fn decode(&mut self, buffer: &mut [u8], received: usize) -> usize {
        let (mut at, mut filled) = (0, 0);
        while self.input_end.is_none() {
            let step = match self.frame {
                None if at < received => self.read_header(&buffer[at..received]),
                Some(frame) if at < received || frame.len == 0 => {
                    self.read_payload(frame, &mut buffer[..received], at, &mut filled)
                }
                _ => break,
            };
            match step {
                Ok(consumed) => at += consumed,
                Err(error) => self.input_end = Some(InputEnd::Failed(error)),
            }
        }
        filled + self.drain(&mut buffer[filled..])
    }

    /// Writes decoded bytes that did not fit in an earlier buffer, and returns their length.
    pub(super) fn drain(&mut self, buffer: &mut [u8]) -> usize {
        let mut filled = 0;
        if let Err(error) = self.inflater.drain(buffer, &mut filled, self.framing.max_inflated) {
            self.inflater = Inflater::default();
            self.input_end = Some(InputEnd::Failed(error));
        }
        filled
    }

    fn read_header(&mut self, input: &[u8]) -> Result<usize, FrameError> {
        let buffered = self.partial.len();
        if buffered > 0 {
            self.partial.extend(&input[..input.len().min(MAX_HEADER)]);
        }
        let Some(parsed) = Header::parse(if buffered > 0 { &self.partial } else { input }) else {
            if buffered == 0 {
                self.partial.extend(input);
            }
            return Ok(input.len());
        };
        let (header, size) = parsed.map_err(FrameError::Protocol)?;
        self.partial.clear();
        self.frame = Some(self.validate_header(header).map_err(FrameError::Protocol)?);
        Ok(size - buffered)
    }

    /// Checks that the frame is valid at this point in the stream. Returns the header with
    /// `compressed` set as for its message.
    fn validate_header(&mut self, header: Header) -> Result<Header, &'static str> {
        let is_control = header.opcode.is_control();
        let continues = header.opcode == Opcode::Continuation;
        if header.mask.is_none() && self.framing.input_is_masked {
            Err("mask bit missing")
        } else if header.compressed && !self.framing.compression {
            Err("compressed frame received without negotiated permessage-deflate")
        } else if header.len > i64::MAX as u64 {
            Err("invalid 64-bit payload length")
        } else if is_control && header.len > MAX_CONTROL as u64 {
            Err("control frame length bigger than maximum allowed of 125 bytes")
        } else if is_control && !header.is_final {
            Err("control frame does not have final bit set")
        } else if is_control && header.compressed {
            Err("control frame must not be compressed")
        } else if is_control {
            Ok(header)
        } else if continues && (header.compressed || self.message_is_compressed.is_none()) {
            Err("invalid continuation frame")
        } else if !continues && self.message_is_compressed.is_some() {
            Err("new message started before final frame for previous message was received")
        } else {
            let compressed = self.message_is_compressed.unwrap_or(header.compressed);
            self.message_is_compressed = (!header.is_final).then_some(compressed);
            Ok(Header { compressed, ..header })
        }
    }

    /// Consumes the part of the payload that is in `buffer[at..]`, and returns its length.
    fn read_payload(
        &mut self,
        mut frame: Header,
        buffer: &mut [u8],
        at: usize,
        filled: &mut usize,
    ) -> Result<usize, FrameError> {
        let len = frame.len.min((buffer.len() - at) as u64) as usize;
        let payload = &mut buffer[at..at + len];
        if let Some(mask) = &mut frame.mask {
            mask.apply(payload);
        }
        frame.len -= len as u64;
        self.frame = (frame.len > 0).then_some(frame);
        if frame.opcode.is_control() {
            self.partial.extend_from_slice(payload);
            if frame.len == 0 {
                self.handle_control(frame.opcode)?;
            }
        } else if frame.compressed {
            let is_last = frame.is_final && frame.len == 0;
            self.inflater
                .push(if is_last { ChunkKind::Last } else { ChunkKind::Compressed }, payload);
        } else if self.inflater.is_empty() {
            buffer.copy_within(at..at + len, *filled);
            *filled += len;
        } else {
            self.inflater.push(ChunkKind::Plain, payload);
        }
        Ok(len)
    }

    fn handle_control(&mut self, opcode: Opcode) -> Result<(), FrameError> {
        let payload = std::mem::take(&mut self.partial);
        match opcode {
            Opcode::Ping => {
                self.pings.truncate(MAX_PINGS - 1);
                self.pings.push(payload);
            }
            Opcode::Close => {
                close::check(&payload)?;
                self.input_end = Some(InputEnd::Closed(payload));
            }
            _ => {}
        }
        Ok(())
    }
}

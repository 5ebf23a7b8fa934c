//! From frames to the stream of bytes that they carry.
//!
//! NATS needs no message boundaries, so no frame is waited for: payloads are unmasked where they
//! were read, and a declared length allocates nothing.

use super::Framing;
use super::close::{self, Violation};
use super::deflate::{Inflater, Piece};
use super::frame::{Header, MAX_CONTROL, MAX_HEADER, Opcode};

/// How many pings of one read are answered. The last one always is.
const MAX_PINGS: usize = 32;

/// Why no more bytes will come.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Ending {
    /// A close frame, with its payload.
    Closed(Vec<u8>),
    Failed(Violation),
}

pub(super) struct Decoder {
    framing: Framing,
    /// The frame whose payload is being read. Its length counts down.
    frame: Option<Header>,
    /// The start of a header, or of a control frame's payload.
    partial: Vec<u8>,
    /// Whether the message that is still to be finished is compressed.
    message: Option<bool>,
    inflater: Inflater,
    /// The payloads of the pings that need an answer.
    pub(super) pings: Vec<Vec<u8>>,
    /// It takes effect once [`drain`](Self::drain) gives nothing.
    pub(super) ending: Option<Ending>,
}

impl Decoder {
    pub(super) fn new(framing: Framing) -> Self {
        Self {
            framing,
            frame: None,
            partial: Vec::new(),
            message: None,
            inflater: Inflater::default(),
            pings: Vec::new(),
            ending: None,
        }
    }

    /// Replaces the `received` bytes at the start of `buffer` with what they carry, and gives its
    /// length. Call it only after [`drain`](Self::drain) has given nothing.
    pub(super) fn decode(&mut self, buffer: &mut [u8], received: usize) -> usize {
        let (mut at, mut filled) = (0, 0);
        while self.ending.is_none() {
            let step = match self.frame {
                None if at < received => self.read_header(&buffer[at..received]),
                Some(frame) if at < received || frame.len == 0 => {
                    self.read_payload(frame, &mut buffer[..received], at, &mut filled)
                }
                _ => break,
            };
            match step {
                Ok(taken) => at += taken,
                Err(violation) => self.ending = Some(Ending::Failed(violation)),
            }
        }
        filled + self.drain(&mut buffer[filled..])
    }

    /// Gives what earlier input carried, but had no room for.
    pub(super) fn drain(&mut self, buffer: &mut [u8]) -> usize {
        let mut filled = 0;
        if let Err(violation) = self.inflater.drain(buffer, &mut filled, self.framing.max_inflated)
        {
            self.inflater = Inflater::default();
            self.ending = Some(Ending::Failed(violation));
        }
        filled
    }

    fn read_header(&mut self, input: &[u8]) -> Result<usize, Violation> {
        let held = self.partial.len();
        if held > 0 {
            self.partial.extend(&input[..input.len().min(MAX_HEADER)]);
        }
        let Some(parsed) = Header::parse(if held > 0 { &self.partial } else { input }) else {
            if held == 0 {
                self.partial.extend(input);
            }
            return Ok(input.len());
        };
        let (header, size) = parsed.map_err(Violation::Protocol)?;
        self.partial.clear();
        self.frame = Some(self.admit(header).map_err(Violation::Protocol)?);
        Ok(size - held)
    }

    /// Checks that this frame may come now, and gives it the compression of its message.
    fn admit(&mut self, header: Header) -> Result<Header, &'static str> {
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
        } else if continues && (header.compressed || self.message.is_none()) {
            Err("invalid continuation frame")
        } else if !continues && self.message.is_some() {
            Err("new message started before final frame for previous message was received")
        } else {
            let compressed = self.message.unwrap_or(header.compressed);
            self.message = (!header.is_final).then_some(compressed);
            Ok(Header { compressed, ..header })
        }
    }

    /// Takes as much of the payload as lies in `buffer` from `at` on.
    fn read_payload(
        &mut self,
        mut frame: Header,
        buffer: &mut [u8],
        at: usize,
        filled: &mut usize,
    ) -> Result<usize, Violation> {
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
            self.inflater.push(if is_last { Piece::Last } else { Piece::Compressed }, payload);
        } else if self.inflater.is_empty() {
            buffer.copy_within(at..at + len, *filled);
            *filled += len;
        } else {
            self.inflater.push(Piece::Plain, payload);
        }
        Ok(len)
    }

    fn handle_control(&mut self, opcode: Opcode) -> Result<(), Violation> {
        let payload = std::mem::take(&mut self.partial);
        match opcode {
            Opcode::Ping => {
                self.pings.truncate(MAX_PINGS - 1);
                self.pings.push(payload);
            }
            Opcode::Close => {
                close::check(&payload)?;
                self.ending = Some(Ending::Closed(payload));
            }
            _ => {}
        }
        Ok(())
    }
}

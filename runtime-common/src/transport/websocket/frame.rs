//! Frame headers and masking (RFC 6455).

/// The longest header: two bytes, a 64-bit length and a masking key.
pub(super) const MAX_HEADER: usize = 14;

/// The longest payload of a ping, a pong or a close.
pub(super) const MAX_CONTROL: usize = 125;

const FINAL: u8 = 0x80;
const COMPRESSED: u8 = 0x40;
const RESERVED: u8 = 0x30;
const MASKED: u8 = 0x80;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Opcode {
    Continuation = 0,
    Text = 1,
    Binary = 2,
    Close = 8,
    Ping = 9,
    Pong = 10,
}

impl Opcode {
    const ALL: [Self; 6] =
        [Self::Binary, Self::Continuation, Self::Text, Self::Close, Self::Ping, Self::Pong];

    pub(super) fn is_control(self) -> bool {
        matches!(self, Self::Close | Self::Ping | Self::Pong)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) opcode: Opcode,
    pub(super) is_final: bool,
    pub(super) compressed: bool,
    pub(super) mask: Option<Mask>,
    pub(super) len: u64,
}

impl Header {
    /// The header of an unfragmented frame.
    pub(super) fn unfragmented(opcode: Opcode, len: usize) -> Self {
        Self { opcode, is_final: true, compressed: false, mask: None, len: len as u64 }
    }

    /// Returns the header and its encoded size, or `None` if `input` is too short.
    pub(super) fn parse(input: &[u8]) -> Option<Result<(Self, usize), &'static str>> {
        let (&[first, second], rest) = input.split_first_chunk()?;
        if first & RESERVED != 0 {
            return Some(Err("RSV2 and RSV3 must be clear"));
        }
        let Some(opcode) = Opcode::ALL.into_iter().find(|code| *code as u8 == first & 0x0f) else {
            return Some(Err("unknown opcode"));
        };
        let (len, rest) = match second & !MASKED {
            126 => rest
                .split_first_chunk()
                .map(|(len, rest)| (u16::from_be_bytes(*len).into(), rest))?,
            127 => rest.split_first_chunk().map(|(len, rest)| (u64::from_be_bytes(*len), rest))?,
            len => (len.into(), rest),
        };
        let (mask, rest) = match second & MASKED {
            0 => (None, rest),
            _ => rest.split_first_chunk().map(|(key, rest)| (Some(Mask(*key)), rest))?,
        };
        let (is_final, compressed) = (first & FINAL != 0, first & COMPRESSED != 0);
        Some(Ok((Self { opcode, is_final, compressed, mask, len }, input.len() - rest.len())))
    }

    pub(super) fn encode(self, out: &mut [u8; MAX_HEADER]) -> &[u8] {
        let flag = |set, bit| if set { bit } else { 0 };
        let (short, extra) = match self.len {
            len @ ..126 => (len as u8, 0),
            ..=0xffff => (126, 2),
            _ => (127, 8),
        };
        out[0] = flag(self.is_final, FINAL) | flag(self.compressed, COMPRESSED) | self.opcode as u8;
        out[1] = flag(self.mask.is_some(), MASKED) | short;
        let key = self.mask.as_ref().map_or(&[][..], |mask| &mask.0);
        out[2..][..extra].copy_from_slice(&self.len.to_be_bytes()[8 - extra..]);
        out[2 + extra..][..key.len()].copy_from_slice(key);
        &out[..2 + extra + key.len()]
    }
}

/// A masking key, rotated so that its first byte applies to the next payload byte.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Mask(pub(super) [u8; 4]);

impl Mask {
    /// Masks or unmasks the next bytes of a payload.
    pub(super) fn apply(&mut self, bytes: &mut [u8]) {
        let key = u32::from_ne_bytes(self.0);
        let (words, rest) = bytes.as_chunks_mut();
        for word in words {
            *word = (u32::from_ne_bytes(*word) ^ key).to_ne_bytes();
        }
        rest.iter_mut().zip(self.0).for_each(|(byte, key)| *byte ^= key);
        self.0.rotate_left(rest.len());
    }
}

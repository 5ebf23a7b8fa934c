//! A naive decoder of RFC 6455 frames, which is given the whole input at once.

use flate2::{Decompress, FlushDecompress};

const CONTINUATION: u8 = 0;
const CLOSE: u8 = 8;
const PING: u8 = 9;
const PONG: u8 = 10;

/// The options negotiated in the upgrade handshake.
#[derive(Clone, Copy)]
pub(super) struct Negotiated {
    pub(super) needs_mask: bool,
    /// `None` if messages may not be compressed.
    pub(super) max_inflated: Option<usize>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum End {
    /// The input ran out.
    #[default]
    Open,
    Closed,
    Invalid,
    /// A compressed message is corrupt or too large.
    BadDeflate,
}

#[derive(Debug, Default)]
pub(super) struct Decoded {
    pub(super) bytes: Vec<u8>,
    pub(super) last_ping: Option<Vec<u8>>,
    pub(super) last_pong: Option<Vec<u8>>,
    pub(super) end: End,
}

struct Frame {
    is_final: bool,
    is_compressed: bool,
    opcode: u8,
    is_masked: bool,
    len: u64,
    /// The unmasked payload. Shorter than `len` if the input ends inside the frame.
    payload: Vec<u8>,
}

struct Message {
    is_compressed: bool,
    payload: Vec<u8>,
    is_complete: bool,
}

pub(super) fn read(mut input: &[u8], negotiated: Negotiated) -> Decoded {
    let (mut decoded, mut messages) = (Decoded::default(), Vec::new());
    decoded.end = loop {
        let step = next_frame(&mut input).and_then(|frame| {
            check_header(&frame, negotiated)?;
            match frame.opcode {
                CLOSE.. => handle_control(frame, &mut decoded),
                _ => handle_data(frame, &mut messages),
            }
        });
        if let Err(end) = step {
            break end;
        }
    };
    for message in messages {
        match negotiated.max_inflated.filter(|_| message.is_compressed) {
            None => decoded.bytes.extend(message.payload),
            Some(limit) if inflate(message, limit, &mut decoded.bytes) => {}
            Some(_) => return Decoded { end: End::BadDeflate, ..decoded },
        }
    }
    decoded
}

fn next_frame(input: &mut &[u8]) -> Result<Frame, End> {
    let mut take = |len: usize| input.split_off(..len).ok_or(End::Open);
    let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
    let [first, second] = take(2)?.try_into().expect("two bytes were taken");
    let (opcode, is_masked) = (first & 0x0f, second & 0x80 != 0);
    if first & 0x30 != 0 || !matches!(opcode, 0..=2 | CLOSE..=PONG) {
        return Err(End::Invalid);
    }
    let len = match second & 0x7f {
        126 => number(take(2)?),
        127 => number(take(8)?),
        len => len.into(),
    };
    let mask = if is_masked { take(4)? } else { &[0] };
    let payload;
    (payload, *input) = input.split_at(len.min(input.len() as u64) as usize);
    let payload = payload.iter().zip(mask.iter().cycle()).map(|(byte, key)| byte ^ key).collect();
    let (is_final, is_compressed) = (first & 0x80 != 0, first & 0x40 != 0);
    Ok(Frame { is_final, is_compressed, opcode, is_masked, len, payload })
}

fn check_header(frame: &Frame, negotiated: Negotiated) -> Result<(), End> {
    let may_be_compressed = negotiated.max_inflated.is_some() && matches!(frame.opcode, 1 | 2);
    let is_valid = (frame.is_masked || !negotiated.needs_mask)
        && (may_be_compressed || !frame.is_compressed)
        && frame.len < 1 << 63
        && (frame.opcode < CLOSE || (frame.is_final && frame.len <= 125));
    is_valid.then_some(()).ok_or(End::Invalid)
}

fn handle_control(frame: Frame, decoded: &mut Decoded) -> Result<(), End> {
    if frame.len > frame.payload.len() as u64 {
        return Err(End::Open);
    }
    match (frame.opcode, &frame.payload[..]) {
        (PING, _) => decoded.last_ping = Some(frame.payload),
        (PONG, _) => decoded.last_pong = Some(frame.payload),
        (_, []) => return Err(End::Closed),
        (_, [high, low, text @ ..])
            if matches!(u16::from_be_bytes([*high, *low]), 1000..=1003 | 1007..=1014 | 3000..5000)
                && str::from_utf8(text).is_ok() =>
        {
            return Err(End::Closed);
        }
        _ => return Err(End::Invalid),
    }
    Ok(())
}

fn handle_data(frame: Frame, messages: &mut Vec<Message>) -> Result<(), End> {
    let is_complete = frame.is_final && frame.len == frame.payload.len() as u64;
    let Frame { is_compressed, opcode, payload, .. } = frame;
    match (messages.last_mut().filter(|message| !message.is_complete), opcode) {
        (Some(message), CONTINUATION) => {
            message.payload.extend(payload);
            message.is_complete = is_complete;
        }
        (Some(_), _) | (None, CONTINUATION) => return Err(End::Invalid),
        (None, _) => messages.push(Message { is_compressed, payload, is_complete }),
    }
    Ok(())
}

/// Appends as much of `message` as can be decompressed. Returns whether the data was valid and
/// within `limit`.
fn inflate(mut message: Message, limit: usize, out: &mut Vec<u8>) -> bool {
    if message.is_complete {
        message.payload.extend([0, 0, 0xff, 0xff]);
    }
    let (mut codec, mut buffer) = (Decompress::new(false), vec![0; limit + 1]);
    let status = codec.decompress(&message.payload, &mut buffer, FlushDecompress::None);
    let inflated_len = codec.total_out() as usize;
    out.extend(&buffer[..inflated_len]);
    status.is_ok() && inflated_len <= limit
}

//! The fast-path parser for `PUB`, the frame that clients send most.

use super::line::MAX_DIGITS;
use super::{CRLF, Dialect, Limits, LinkScope, Message};

/// A complete `PUB` in the form that every client library sends: upper case, single spaces, CRLF.
///
/// This parser accepts a subset of the input of [`ClientOp::parse`](super::ClientOp::parse), with
/// the same result, and leaves all other input, including errors, to that parser.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PlainPub<'a> {
    pub(crate) message: Message<'a>,
    /// The rest of the frame, from the space after the subject. A `MSG` ends in the same bytes.
    pub(crate) tail: &'a [u8],
}

const VERB: &[u8; 4] = b"PUB ";

impl<'a> PlainPub<'a> {
    /// Parses the `PUB` at the start of `input`, and returns it with the remaining input.
    #[inline(always)]
    pub(crate) fn parse(input: &'a [u8], limits: &Limits) -> Option<(Self, &'a [u8])> {
        Self::parse_arguments(input.strip_prefix(VERB)?, limits)
    }

    /// Like [`parse`](Self::parse), for an `RMSG` or `LMSG` with no queue group and no origin
    /// cluster.
    #[inline(always)]
    pub(crate) fn parse_relayed(
        input: &'a [u8],
        dialect: Dialect,
        limits: &Limits,
    ) -> Option<(LinkScope<'a>, Self, &'a [u8])> {
        let (account, arguments) = match dialect {
            Dialect::Leaf => (None, input.strip_prefix(b"LMSG ")?),
            Dialect::GatewayInterest => return None,
            Dialect::Route | Dialect::OldRoute | Dialect::GatewayMessages => {
                let (account, rest) = word(input.strip_prefix(b"RMSG ")?)?;
                (Some(account), rest.strip_prefix(b" ")?)
            }
        };
        let (plain, after) = Self::parse_arguments(arguments, limits)?;
        Some((LinkScope { origin: None, account }, plain, after))
    }

    #[inline(always)]
    fn parse_arguments(arguments: &'a [u8], limits: &Limits) -> Option<(Self, &'a [u8])> {
        let (subject, tail) = word(arguments)?;
        let after_subject = tail.strip_prefix(b" ")?;
        let (reply, (size, body)) = match size(after_subject) {
            Some(sized) => (None, sized),
            None => {
                let (reply, rest) = word(after_subject)?;
                (Some(reply), size(rest.strip_prefix(b" ")?)?)
            }
        };
        let line_len = arguments.len() - body.len() - CRLF.len();
        if line_len > limits.max_control_line || size > limits.max_payload {
            return None;
        }
        let (payload, ending) = body.split_at_checked(size)?;
        let rest = ending.strip_prefix(b"\r\n")?;
        let message = Message { subject, reply, headers: &[], payload };
        let tail = &tail[..tail.len() - rest.len()];
        Some((Self { message, tail }, rest))
    }
}

/// The bytes before the `tail` of a plain frame, which all plain frames for one subject share.
#[derive(Debug)]
pub(crate) struct FramePrefix<'a> {
    len: usize,
    /// The first 16 bytes as an integer, to compare without a `memcmp` call. `mask` selects the
    /// bytes in use.
    start: u128,
    mask: u128,
    /// The bytes after the first 16.
    end: &'a [u8],
    /// Payloads of this size or larger are left to the general parser.
    too_large: usize,
}

impl<'a> FramePrefix<'a> {
    pub(crate) fn new(prefix: &'a [u8], limits: &Limits, too_large: usize) -> Self {
        let (first, end) = prefix.split_at(prefix.len().min(16));
        let (mut start, mut mask) = ([0; 16], [0; 16]);
        start[..first.len()].copy_from_slice(first);
        mask[..first.len()].fill(0xff);
        let line_fits = prefix.len() + MAX_DIGITS < limits.max_control_line;
        let too_large = if line_fits { too_large.min(limits.max_payload) } else { 0 };
        let (start, mask) = (u128::from_le_bytes(start), u128::from_le_bytes(mask));
        Self { len: prefix.len(), start, mask, end, too_large }
    }

    /// If `input` starts with a frame that has this prefix and no reply subject, returns the
    /// payload size, the frame's tail and the remaining input.
    #[inline(always)]
    pub(crate) fn parse<'i>(&self, input: &'i [u8]) -> Option<(usize, &'i [u8], &'i [u8])> {
        let (start, rest) = input.split_first_chunk()?;
        if u128::from_le_bytes(*start) & self.mask != self.start
            || !(self.end.is_empty() || rest.starts_with(self.end))
        {
            return None;
        }
        let tail = input.get(self.len..)?;
        let (size, body) =
            size(tail.strip_prefix(b" ")?).filter(|&(size, _)| size < self.too_large)?;
        let after = body.get(size..)?.strip_prefix(b"\r\n")?;
        Some((size, &tail[..tail.len() - after.len()], after))
    }
}

/// Splits before the first space or control character. Returns `None` if there is no such
/// character, or it comes first.
#[inline(always)]
fn word(input: &[u8]) -> Option<(&[u8], &[u8])> {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let mut end = 0;
    // Words are short, so scanning eight bytes at a time in a register is faster than `memchr`.
    loop {
        let Some(chunk) = input[end..].first_chunk() else {
            end += input[end..].iter().position(|&byte| byte <= b' ')?;
            break;
        };
        let bytes = u64::from_le_bytes(*chunk);
        let stops = bytes.wrapping_sub(ONES * 0x21) & !bytes & (ONES * 0x80);
        if stops != 0 {
            end += stops.trailing_zeros() as usize / 8;
            break;
        }
        end += 8;
    }
    (end > 0).then(|| input.split_at(end))
}

/// Reads the digits and CRLF that end a control line.
#[inline(always)]
fn size(input: &[u8]) -> Option<(usize, &[u8])> {
    let mut size = 0;
    for (count, byte) in input.iter().take(MAX_DIGITS + 1).enumerate() {
        if !byte.is_ascii_digit() {
            let body = input[count..].strip_prefix(b"\r\n")?;
            return (count > 0).then_some((size, body));
        }
        size = usize::wrapping_mul(size, 10).wrapping_add(usize::from(byte - b'0'));
    }
    None
}

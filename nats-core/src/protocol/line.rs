//! Control lines: finding them, splitting their arguments, and writing them.

use alloc::vec::Vec;

use super::{CRLF, ParseError, Verb, Verbs};

/// The most digits in a size or count, which keeps every number inside 32 bits.
pub(super) const MAX_DIGITS: usize = 9;

/// The size limits that a parser enforces.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The maximum length of a control line's arguments. The whitespace before the arguments has
    /// the same limit.
    pub max_control_line: usize,
    /// The largest message, headers included.
    pub max_payload: usize,
}

impl Limits {
    /// Limits of the given sizes, in bytes.
    pub const fn new(max_control_line: usize, max_payload: usize) -> Self {
        Self { max_control_line, max_payload }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self::new(4096, 1 << 20)
    }
}

/// The result of parsing the start of the input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Parsed<T> {
    /// A complete operation.
    Complete {
        /// The operation, borrowing from the input.
        op: T,
        /// The length of the operation in the input, in bytes.
        len: usize,
    },
    /// A partial operation. Call again with the same bytes once more have arrived.
    Incomplete {
        /// How many more bytes the operation needs. `None` until its control line is complete.
        missing: Option<usize>,
    },
}

impl<T> Parsed<T> {
    pub(crate) fn map<U>(self, convert: impl FnOnce(T) -> U) -> Parsed<U> {
        match self {
            Self::Complete { op, len } => Parsed::Complete { op: convert(op), len },
            Self::Incomplete { missing } => Parsed::Incomplete { missing },
        }
    }
}

/// A complete control line.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Line<'a> {
    pub(crate) verb: Verb,
    /// The arguments: the text after the verb and its whitespace, without the line ending.
    pub(crate) text: &'a [u8],
    /// The length of the line, including the verb and the line ending.
    pub(crate) len: usize,
}

impl<'a> Line<'a> {
    /// Parses the line at the start of `input`. Returns `None` if the line is incomplete.
    #[inline]
    pub(crate) fn parse(
        input: &'a [u8],
        allowed: Verbs,
        limits: &Limits,
    ) -> Result<Option<Self>, ParseError> {
        let Some(verb) = Verb::recognize(input)? else {
            return Ok(None);
        };
        if !allowed.contains(verb) {
            return Err(ParseError::Forbidden(verb));
        }
        let max = limits.max_control_line;
        let after_verb = &input[verb.name().len()..];
        let blanks = after_verb.iter().take_while(|&&byte| is_blank(byte)).count();
        let rest = &after_verb[blanks..];
        let end = memchr::memchr(b'\n', rest);
        let text = &rest[..end.unwrap_or(rest.len())];
        let text = text.strip_suffix(b"\r").unwrap_or(text);
        if blanks > max || text.len() > max {
            return Err(ParseError::ControlLineTooLong { max });
        }
        let start = input.len() - rest.len();
        Ok(end.map(|end| Self { verb, text, len: start + end + 1 }))
    }

    /// Splits the arguments into `slots`. More arguments than slots is an error.
    #[inline]
    pub(crate) fn arguments<'s>(
        &self,
        slots: &'s mut [&'a [u8]],
    ) -> Result<&'s [&'a [u8]], ParseError> {
        // The Go server treats CR as whitespace in these verbs, so a subject may have a stray CR
        // after it.
        let splits_at_cr = matches!(self.verb, Verb::Sub | Verb::Unsub);
        let mut count = 0;
        for word in self.text.split(|&byte| is_blank(byte) || (splits_at_cr && byte == b'\r')) {
            if !word.is_empty() {
                *slots.get_mut(count).ok_or(self.wrong_count())? = word;
                count += 1;
            }
        }
        Ok(&slots[..count])
    }

    pub(crate) fn wrong_count(&self) -> ParseError {
        ParseError::ArgumentCount(self.verb)
    }

    #[inline]
    pub(crate) fn number(&self, digits: &[u8]) -> Result<u32, ParseError> {
        if digits.len() > MAX_DIGITS || !digits.iter().all(u8::is_ascii_digit) {
            return Err(ParseError::BadNumber(self.verb));
        }
        Ok(digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')))
    }

    /// The parse result for an operation that has no payload.
    pub(crate) fn complete<T>(&self, op: T) -> Parsed<T> {
        Parsed::Complete { op, len: self.len }
    }
}

fn is_blank(byte: u8) -> bool {
    byte == b' ' || byte == b'\t'
}

/// Writes a control line, one argument at a time.
pub(crate) struct LineWriter<'a>(&'a mut Vec<u8>);

impl<'a> LineWriter<'a> {
    #[inline]
    pub(crate) fn new(out: &'a mut Vec<u8>, verb: Verb) -> Self {
        out.extend_from_slice(verb.name().as_bytes());
        Self(out)
    }

    #[inline]
    pub(crate) fn word(self, word: &[u8]) -> Self {
        self.0.push(b' ');
        self.0.extend_from_slice(word);
        self
    }

    #[inline]
    pub(crate) fn optional(self, word: Option<&[u8]>) -> Self {
        word.into_iter().fold(self, Self::word)
    }

    #[inline]
    pub(crate) fn number(self, number: impl itoa::Integer) -> Self {
        self.word(itoa::Buffer::new().format(number).as_bytes())
    }

    #[inline]
    pub(crate) fn end(self) {
        self.0.extend_from_slice(CRLF);
    }
}

//! The public writer of a header block, which checks what [`Builder`] trusts.

use alloc::vec::Vec;
use core::fmt;

use super::{Builder, HeaderError};
use crate::protocol::CRLF;
use crate::protocol::text::Text;

/// An owned header block that is always well formed. [`Headers`](super::Headers) reads back
/// exactly what was written, so no name or value can add a line.
///
/// ```
/// use nats_core::protocol::{HeaderBlock, HeaderError, Message};
///
/// let mut headers = HeaderBlock::new();
/// headers.append("Nats-Msg-Id", "order-7")?;
/// assert_eq!(headers.append("Note", "a\r\nNats-Rollup: all"), Err(HeaderError::Value));
///
/// let message = Message::new(b"orders", b"{}").with_headers(headers.as_bytes());
/// assert_eq!(message.headers, b"NATS/1.0\r\nNats-Msg-Id: order-7\r\n\r\n");
/// # Ok::<(), HeaderError>(())
/// ```
#[derive(Clone, Default, PartialEq, Eq)]
pub struct HeaderBlock(Vec<u8>);

impl HeaderBlock {
    /// A block with no status and no fields, which has no bytes.
    pub const fn new() -> Self {
        Self(Vec::new())
    }

    /// A block with a status `code` from 100 to 999. The `description` may be empty, and must have
    /// no line break, and no white space at either end.
    pub fn with_status(code: u16, description: &str) -> Result<Self, HeaderError> {
        let is_trimmed = description.trim_ascii() == description;
        if !(100..=999).contains(&code) || !is_trimmed || has_line_break(description.as_bytes()) {
            return Err(HeaderError::Status);
        }
        let (mut block, space) = (Vec::new(), if description.is_empty() { "" } else { " " });
        Builder::status(&mut block, format_args!("{code}{space}{description}")).finish();
        Ok(Self(block))
    }

    /// Adds a field after the others, even if its name is already there. An error leaves the block
    /// unchanged.
    pub fn append(&mut self, name: &str, value: impl AsRef<[u8]>) -> Result<(), HeaderError> {
        let value = value.as_ref();
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_graphic() && byte != b':') {
            return Err(HeaderError::Name);
        }
        if has_line_break(value) || value.first().is_some_and(u8::is_ascii_whitespace) {
            return Err(HeaderError::Value);
        }
        let builder = match self.0.len().checked_sub(CRLF.len()) {
            Some(before_empty_line) => {
                self.0.truncate(before_empty_line);
                Builder(&mut self.0)
            }
            None => Builder::extending(&mut self.0, &[]),
        };
        builder.add_bytes(name, value).finish();
        Ok(())
    }

    /// The block, for [`Message::with_headers`](crate::protocol::Message::with_headers).
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for HeaderBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HeaderBlock").field(&Text(&self.0)).finish()
    }
}

fn has_line_break(text: &[u8]) -> bool {
    memchr::memchr2(b'\r', b'\n', text).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_would_not_read_back_is_refused_and_changes_nothing() {
        let mut block = HeaderBlock::with_status(503, "").unwrap();
        for name in ["", "A:", "A B", "A\r\nB", "é"] {
            assert_eq!(block.append(name, "1"), Err(HeaderError::Name), "{name:?}");
        }
        for value in ["1\r\nB: 2", "1\n", "1\r", " 1"] {
            assert_eq!(block.append("A", value), Err(HeaderError::Value), "{value:?}");
        }
        assert_eq!(block.as_bytes(), b"NATS/1.0 503\r\n\r\n");
        for (code, description) in [(99, ""), (1000, ""), (404, "a\r\nB: 2"), (404, "a ")] {
            assert_eq!(HeaderBlock::with_status(code, description), Err(HeaderError::Status));
        }
    }
}

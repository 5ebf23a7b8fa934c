//! The digest of a configuration file, equal to the one that `nats-server` computes: the SHA-256 of
//! the parsed file, in the JSON that Go's encoder writes.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::{self, Write};

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

use super::value::{Value, ValueKind};

/// The digest of the file that some options came from. It is no setting, so it never makes two
/// `Options` unequal.
#[derive(Debug, Clone, Default)]
pub(crate) struct ConfigDigest(pub(super) Option<String>);

impl PartialEq for ConfigDigest {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl ConfigDigest {
    pub(super) fn of(document: &Value) -> Self {
        let mut hasher = Hasher(Sha256::new());
        write_value(document, &mut hasher).expect("hashing cannot fail");
        let hash = hasher.0.chain_update("\n").finalize();
        Self(Some(format!("sha256:{}", HEXLOWER.encode(&hash))))
    }
}

struct Hasher(Sha256);

impl Write for Hasher {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.update(text);
        Ok(())
    }
}

fn write_value(value: &Value, out: &mut impl Write) -> fmt::Result {
    let separator = |index| if index == 0 { "" } else { "," };
    match &value.kind {
        ValueKind::String(text) | ValueKind::Timestamp(text) => write_string(text, out),
        ValueKind::Bool(flag) => write!(out, "{flag}"),
        ValueKind::Integer(number) => write!(out, "{number}"),
        ValueKind::Float(number) => match number.abs() {
            1e21.. => out.write_str(&format!("{number:e}").replace('e', "e+")),
            0.0 | 1e-6.. => write!(out, "{number}"),
            _ => write!(out, "{number:e}"),
        },
        ValueKind::Array(items) => {
            out.write_char('[')?;
            for (index, item) in items.iter().enumerate() {
                out.write_str(separator(index))?;
                write_value(item, out)?;
            }
            out.write_char(']')
        }
        ValueKind::Block(entries) => {
            let mut sorted = Vec::from_iter(entries);
            sorted.sort_unstable_by_key(|entry| &entry.key);
            out.write_char('{')?;
            for (index, entry) in sorted.into_iter().enumerate() {
                out.write_str(separator(index))?;
                write_string(&entry.key, out)?;
                out.write_char(':')?;
                write_value(&entry.value, out)?;
            }
            out.write_char('}')
        }
    }
}

fn write_string(text: &str, out: &mut impl Write) -> fmt::Result {
    out.write_char('"')?;
    text.chars().try_for_each(|c| match c {
        '"' | '\\' => write!(out, "\\{c}"),
        '\u{8}' => out.write_str("\\b"),
        '\u{c}' => out.write_str("\\f"),
        '\n' => out.write_str("\\n"),
        '\r' => out.write_str("\\r"),
        '\t' => out.write_str("\\t"),
        ..' ' | '<' | '>' | '&' | '\u{2028}' | '\u{2029}' => write!(out, "\\u{:04x}", u32::from(c)),
        _ => out.write_char(c),
    })?;
    out.write_char('"')
}

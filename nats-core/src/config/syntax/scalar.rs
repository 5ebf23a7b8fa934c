//! Parses keys and scalar values: strings, numbers, booleans and variable references.

use alloc::string::String;
use alloc::vec::Vec;

use super::cursor::{Cursor, is_blank, is_space};
use crate::config::ConfigError;
use crate::config::error::Position;
use crate::config::value::ValueKind;

pub(super) enum Scalar {
    Literal(ValueKind),
    Variable(String),
}

pub(super) fn scalar(cursor: &mut Cursor<'_>) -> Result<Scalar, ConfigError> {
    let kind = match cursor.peek() {
        Some('"') => ValueKind::String(double_quoted(cursor)?),
        Some('\'') => ValueKind::String(name(cursor, is_space)?),
        Some('(') => ValueKind::String(block_string(cursor)?),
        Some('-' | '0'..='9') => number(cursor)?,
        Some('.') => return Err(cursor.error("a value that starts with '.' needs quotes")),
        _ => return word(cursor),
    };
    Ok(Scalar::Literal(kind))
}

/// Parses text without escapes, such as an include path: quoted, or else up to a character for
/// which `ends` is true.
pub(super) fn name(
    cursor: &mut Cursor<'_>,
    ends: impl Fn(char) -> bool,
) -> Result<String, ConfigError> {
    let start = cursor.position();
    let Some(quote) = cursor.eat(&['"', '\'']) else {
        return decoded(cursor.take_while(|c| !ends(c)), &start);
    };
    let text = cursor.take_while(|c| c != quote);
    cursor.eat(&[quote]).ok_or_else(|| start.syntax_error(UNCLOSED_QUOTE))?;
    decoded(text, &start)
}

const UNCLOSED_QUOTE: &str = "this quote is never closed";

/// Refuses text with undecodable bytes, which could otherwise silently change a password.
fn decoded(text: &str, start: &Position) -> Result<String, ConfigError> {
    if text.contains(['\0', char::REPLACEMENT_CHARACTER]) {
        return Err(start.syntax_error("this is not UTF-8 or UTF-16 text"));
    }
    Ok(text.into())
}

fn double_quoted(cursor: &mut Cursor<'_>) -> Result<String, ConfigError> {
    let start = cursor.position();
    cursor.take(1);
    let text = unescaped(cursor, |c| c == '"')?;
    cursor.eat(&['"']).ok_or_else(|| start.syntax_error(UNCLOSED_QUOTE))?;
    Ok(text)
}

fn unescaped(cursor: &mut Cursor<'_>, ends: impl Fn(char) -> bool) -> Result<String, ConfigError> {
    let start = cursor.position();
    let mut bytes = Vec::new();
    loop {
        bytes.extend(decoded(cursor.take_while(|c| c != '\\' && !ends(c)), &start)?.bytes());
        let Some(tail) = cursor.rest().strip_prefix('\\') else {
            break;
        };
        let length = if let Some((byte, length)) = byte_escape(tail.as_bytes()) {
            bytes.push(byte);
            length
        } else if let Some((c, length)) = json_escape(tail) {
            bytes.extend(c.encode_utf8(&mut [0; 4]).bytes());
            length
        } else {
            return Err(cursor.error(UNKNOWN_ESCAPE));
        };
        cursor.take(1 + length);
    }
    String::from_utf8(bytes).map_err(|_| start.syntax_error(r"these \x escapes are not UTF-8"))
}

const UNKNOWN_ESCAPE: &str = r#"the only escapes are \t, \n, \r, \", \\, \/, \x with two hex digits, and \u with the four hex digits of a character"#;

/// The byte that the text after a backslash stands for, and the length of that text.
fn byte_escape(text: &[u8]) -> Option<(u8, usize)> {
    let hex = |digit: u8| u8::try_from(char::from(digit).to_digit(16)?).ok();
    match *text {
        [b't', ..] => Some((b'\t', 1)),
        [b'n', ..] => Some((b'\n', 1)),
        [b'r', ..] => Some((b'\r', 1)),
        [byte @ (b'"' | b'\\'), ..] => Some((byte, 1)),
        [b'x', high, low, ..] => Some((hex(high)? << 4 | hex(low)?, 3)),
        _ => None,
    }
}

/// The character that `/` or `uXXXX` stands for after a backslash, and the length of that text.
///
/// JSON encoders write these for ordinary characters. `\b` and `\f` stay errors: no setting takes
/// those control characters, so they are far more likely part of a Windows path.
fn json_escape(text: &str) -> Option<(char, usize)> {
    const UNIT: usize = "uXXXX".len();
    if text.starts_with('/') {
        return Some(('/', 1));
    }
    let unit = |text: &str| {
        let digits = text.get(..UNIT)?.strip_prefix('u').filter(|it| !it.starts_with('+'))?;
        u16::from_str_radix(digits, 16).ok()
    };
    let first = unit(text)?;
    let second = text[UNIT..].strip_prefix('\\').and_then(unit);
    let c = char::decode_utf16([first].into_iter().chain(second)).next()?.ok()?;
    Some((c, if c.len_utf16() == 2 { 2 * UNIT + 1 } else { UNIT }))
}

/// Parses a key. In a JSON file, a key may have [JSON's escapes](json_escape). Any other backslash
/// is literal, as in `nats-server`.
pub(super) fn key(cursor: &mut Cursor<'_>, is_json: bool) -> Result<String, ConfigError> {
    let has_escapes = is_json && cursor.peek() == Some('"');
    let written = name(cursor, |c| is_space(c) || c == ':' || c == '=')?;
    let (mut key, mut rest) = (String::new(), &*written);
    while has_escapes && let Some((text, tail)) = rest.split_once('\\') {
        key.push_str(text);
        rest = if let Some((c, length)) = json_escape(tail) {
            key.push(c);
            &tail[length..]
        } else {
            let (second, after) = tail.split_at(tail.starts_with('\\').into());
            key.extend(["\\", second]);
            after
        };
    }
    Ok(key + rest)
}

/// Parses a block string: the text from a `(` to a `)` that is alone on its line.
fn block_string(cursor: &mut Cursor<'_>) -> Result<String, ConfigError> {
    let start = cursor.position();
    cursor.take(1);
    let rest = cursor.rest();
    let end = rest
        .match_indices("\n)")
        .map(|(at, _)| at + 1)
        .find(|at| matches!(rest[at + 1..].chars().find(|c| !is_blank(*c)), None | Some('\n')))
        .ok_or_else(|| start.syntax_error("this '(' needs a ')' on a line of its own"))?;
    let text = cursor.take(end);
    cursor.take(1);
    decoded(text, &start)
}

fn ends_word(c: char) -> bool {
    is_space(c) || matches!(c, ';' | ',' | ']' | '}')
}

fn bare_string(cursor: &mut Cursor<'_>) -> Result<String, ConfigError> {
    let text = unescaped(cursor, |c| ends_word(c) || c == '\'')?;
    // `nats-server` drops an unmatched quote at the end of a bare string.
    cursor.eat(&['\'']);
    Ok(text)
}

/// A boolean, a variable or a bare string.
fn word(cursor: &mut Cursor<'_>) -> Result<Scalar, ConfigError> {
    let before = cursor.rest().len();
    let text = bare_string(cursor)?;
    let is_verbatim = before - cursor.rest().len() == text.len();
    let is_any = |words: [&str; 3]| words.iter().any(|word| word.eq_ignore_ascii_case(&text));
    let is_bcrypt = matches!(text.as_bytes(), [b'$', b'2', b'a' | b'b' | b'x' | b'y', b'$', ..]);
    Ok(Scalar::Literal(match text.strip_prefix('$') {
        _ if !is_verbatim || is_bcrypt => ValueKind::String(text),
        Some(name) => return Ok(Scalar::Variable(name.into())),
        None if is_any(["true", "yes", "on"]) => ValueKind::Bool(true),
        None if is_any(["false", "no", "off"]) => ValueKind::Bool(false),
        None => ValueKind::String(text),
    }))
}

/// Parses a token that starts like a number, which may also be a timestamp, an IP address, or a
/// string such as `300ms`.
fn number(cursor: &mut Cursor<'_>) -> Result<ValueKind, ConfigError> {
    let start = cursor.position();
    let rest = cursor.rest();
    let token = &rest[..rest.find(ends_word).unwrap_or(rest.len())];
    let sign = usize::from(token.starts_with('-'));
    let (whole, tail) = token.split_at(token.len() - skip_digits(&token[sign..]).len());
    if whole.len() == sign {
        return Err(
            start.syntax_error("a value that starts with '-' and is no number needs quotes")
        );
    }
    // A comment may directly follow a number, though `#` and `/` are ordinary characters in a bare
    // string.
    let uncommented = tail.split(['#', '/']).next().unwrap_or(tail);
    let (kind, length) = if tail.starts_with('.') {
        let text = &token[..whole.len() + uncommented.len()];
        let kind = dotted(text, &uncommented[1..]);
        (
            kind.ok_or_else(|| {
                start.syntax_error("this is no fraction or IP address, so it needs quotes")
            })?,
            text.len(),
        )
    } else if tail.starts_with('-') {
        let text = &token[..whole.len() + uncommented.len()];
        if !is_timestamp(text) {
            return Err(start.syntax_error(
                "this is no timestamp like 2006-01-02T15:04:05Z, so it needs quotes",
            ));
        }
        (ValueKind::Timestamp(text.into()), text.len())
    } else if let Some(unit) = unit(tail) {
        let number = whole.parse().ok().and_then(|number| unit.checked_mul(number));
        (
            ValueKind::Integer(
                number.ok_or_else(|| start.syntax_error("this integer is out of range"))?,
            ),
            token.len(),
        )
    } else {
        return bare_string(cursor).map(ValueKind::String);
    };
    cursor.take(length);
    Ok(kind)
}

fn skip_digits(text: &str) -> &str {
    text.trim_start_matches(|c: char| c.is_ascii_digit())
}

/// A fraction, which may have an exponent, or with a second dot an address such as `127.0.0.1:4222`.
fn dotted(text: &str, after_dot: &str) -> Option<ValueKind> {
    let in_address = |c: char| c.is_ascii_digit() || matches!(c, '.' | ':' | '-');
    match skip_digits(after_dot) {
        tail if tail.len() == after_dot.len() => None,
        tail if tail.is_empty() || tail.starts_with(['e', 'E']) => {
            text.parse().ok().filter(|number: &f64| number.is_finite()).map(ValueKind::Float)
        }
        tail => (tail.starts_with('.') && tail.chars().all(in_address))
            .then(|| ValueKind::String(text.into())),
    }
}

fn is_timestamp(text: &str) -> bool {
    let shape = text.bytes().map(|byte| if byte.is_ascii_digit() { b'0' } else { byte });
    shape.eq(*b"0000-00-00T00:00:00Z")
}

/// `K` is 1000 and `KB`, `Ki` or `KiB` is 1024, in any letter case, and so on up to `E`.
fn unit(suffix: &str) -> Option<i64> {
    let suffix = suffix.to_ascii_lowercase();
    let Some((prefix, tail)) = suffix.as_bytes().split_first() else {
        return Some(1);
    };
    let (power, _) = (1..).zip(b"kmgtpe").find(|(_, letter)| *letter == prefix)?;
    match tail {
        b"" => Some(1000_i64.pow(power)),
        b"b" | b"i" | b"ib" => Some(1024_i64.pow(power)),
        _ => None,
    }
}

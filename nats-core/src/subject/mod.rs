//! Subjects: tokens joined by dots, where `*` stands for one token and a final `>` for the rest.

mod map;
mod overlap;
mod pattern;
mod transform;
mod trie;

pub(crate) use map::{Key, SubjectMap};
pub(crate) use overlap::{OverlapIndex, OverlapSearch};
pub(crate) use pattern::Pattern;
pub(crate) use transform::{Transform, TransformError};

pub(crate) fn tokens(subject: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
    subject.split(|&byte| byte == b'.')
}

fn is_wildcard(token: &[u8]) -> bool {
    matches!(token, b"*" | b">")
}

pub(crate) fn has_wildcard(pattern: &[u8]) -> bool {
    tokens(pattern).any(is_wildcard)
}

fn has_empty_token(subject: &[u8]) -> bool {
    tokens(subject).any(<[u8]>::is_empty)
}

/// Whether `pattern` can be subscribed to: no token is empty, and `>` comes only last.
pub fn is_valid(pattern: &[u8]) -> bool {
    let mut has_ended = false;
    tokens(pattern).all(|token| {
        !token.is_empty() && !core::mem::replace(&mut has_ended, matches!(token, b">"))
    })
}

/// Whether `subject` is valid and holds no wildcard.
pub fn is_literal(subject: &[u8]) -> bool {
    tokens(subject).all(|token| !token.is_empty() && !is_wildcard(token))
}

/// Whether a subscription to `pattern` receives messages published to `subject`.
pub fn matches(pattern: &[u8], subject: &[u8]) -> bool {
    let mut given = tokens(subject);
    for expected in tokens(pattern) {
        match given.next() {
            None | Some(b"") => return false,
            Some(_) if expected == b">" => return given.all(|token| !token.is_empty()),
            Some(token) if expected == b"*" || expected == token => {}
            Some(_) => return false,
        }
    }
    given.next().is_none()
}

/// Whether `text` is a valid pattern with no whitespace. For text from a configuration or JSON,
/// which, unlike a protocol argument, can contain whitespace.
pub(crate) fn is_well_formed(text: &str) -> bool {
    is_valid(text.as_bytes()) && !text.contains(|c: char| c.is_ascii_whitespace())
}

/// Whether `wide` matches every subject that `narrow` matches.
pub(crate) fn covers(wide: &[u8], narrow: &[u8]) -> bool {
    let mut given = tokens(narrow);
    for expected in tokens(wide) {
        match (expected, given.next()) {
            (b">", Some(_)) => return true,
            (_, None | Some(b">")) => return false,
            (_, Some(token)) if expected == b"*" || expected == token => {}
            _ => return false,
        }
    }
    given.next().is_none()
}

/// Whether some subject matches both patterns.
pub(crate) fn overlaps(one: &[u8], other: &[u8]) -> bool {
    let (mut one, mut other) = (tokens(one), tokens(other));
    loop {
        match (one.next(), other.next()) {
            (None, None) | (Some(b">"), Some(_)) | (Some(_), Some(b">")) => return true,
            (Some(a), Some(b)) if a == b || a == b"*" || b == b"*" => {}
            _ => return false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn empty_tokens_and_an_inner_tail_wildcard_are_invalid() {
        for bad in ["", ".", "a.", ".a", "a..b", ">.a", "a.>.b"] {
            assert!(!is_valid(bad.as_bytes()) && !is_literal(bad.as_bytes()), "{bad}");
        }
        for pattern in ["*", ">", "a.*.>"] {
            assert!(is_valid(pattern.as_bytes()) && !is_literal(pattern.as_bytes()));
        }
        assert!(is_literal(b"a*.>b"));
    }

    #[test]
    fn wildcards_match_whole_tokens_and_never_an_empty_one() {
        assert!(matches(b"a.*.c", b"a.b.c") && matches(b"a.>", b"a.b.c"));
        assert!(!matches(b"a.*", b"a.b.c") && !matches(b"a.>", b"a") && !matches(b"a*", b"ab"));
        assert!(!matches(b"a.*.b", b"a..b") && !matches(b"a.>", b"a.b..c"));
    }
}

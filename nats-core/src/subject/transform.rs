//! Rewrites the subjects that match a pattern, for mappings, imports and streams.

use alloc::boxed::Box;
use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::num::NonZeroUsize;

use fastrand::Rng;
use smallvec::SmallVec;

use super::is_well_formed;

/// A rewrite such as `in.*.*` to `out.{{partition(4,1)}}.$2`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Transform {
    source: Box<str>,
    /// One element for each token of the destination.
    dest_tokens: Vec<DestToken>,
}

/// An invalid source or destination. The texts are those of `nats-server`.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TransformError {
    #[error("invalid subject")]
    Source,
    /// The destination contains a `*`, or only one side ends in `>`.
    #[error("invalid subject")]
    Wildcards,
    #[error("invalid mapping destination: invalid transform")]
    Destination,
    #[error("invalid mapping destination: {error} in {token}")]
    Token { error: TokenError, token: String },
}

/// An error in one token of the destination.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TokenError {
    #[error("unknown function")]
    UnknownFunction,
    #[error("wildcard index out of range")]
    IndexOutOfRange,
    #[error("not enough arguments passed to the function")]
    TooFewArguments,
    #[error("too many arguments passed to the function")]
    TooManyArguments,
    #[error("function argument is invalid or in the wrong format")]
    InvalidArgument,
    #[error("not using all of the token wildcard(s)")]
    UnusedWildcard,
    #[error("the only mapping function allowed for import transforms is {{{{Wildcard()}}}}")]
    NotForImports,
}

/// A token of the destination. Each `usize` is the index of a token in the source.
#[derive(Debug, Clone, PartialEq, Eq)]
enum DestToken {
    Literal(Box<str>),
    Token(usize),
    /// All tokens that the source's `>` matched.
    Tail(usize),
    Substring(usize, Substring, NonZeroUsize),
    Split(usize, Box<str>),
    /// A hash of the tokens in `keys`, or of the whole subject if `keys` is empty.
    Partition {
        buckets: u32,
        keys: Vec<usize>,
    },
    Random {
        buckets: u32,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Substring {
    SplitFromLeft,
    SplitFromRight,
    SliceFromLeft,
    SliceFromRight,
    Left,
    Right,
}

impl Transform {
    /// A transform that may use any mapping function.
    pub(crate) fn new(source: &str, destination: &str) -> Result<Self, TransformError> {
        Self::parse(source, destination.split('.'))
    }

    /// A transform for an import, which may reorder wildcard tokens but not drop or compute any.
    /// The first `*` of the destination stands for `$1`, and so on.
    pub(crate) fn reordering(source: &str, destination: &str) -> Result<Self, TransformError> {
        let mut stars = 0;
        let numbered = destination.split('.').map(|token| match token {
            "*" => {
                stars += 1;
                format!("${stars}")
            }
            _ => token.into(),
        });
        let transform = Self::parse(source, numbered)?;
        let refuse = |error| Err(TransformError::Token { error, token: destination.into() });
        let moves = |dest: &DestToken| {
            matches!(dest, DestToken::Literal(_) | DestToken::Token(_) | DestToken::Tail(_))
        };
        if !transform.dest_tokens.iter().all(moves) {
            return refuse(TokenError::NotForImports);
        }
        if !star_positions(source).all(|at| transform.dest_tokens.contains(&DestToken::Token(at))) {
            return refuse(TokenError::UnusedWildcard);
        }
        Ok(transform)
    }

    /// A transform that maps every subject matching `source` to `subject`, taken literally.
    pub(crate) fn constant(source: &str, subject: &str) -> Result<Self, TransformError> {
        if !is_well_formed(source) || !is_well_formed(subject) {
            return Err(TransformError::Source);
        }
        Ok(Self {
            source: source.into(),
            dest_tokens: alloc::vec![DestToken::Literal(subject.into())],
        })
    }

    /// The transform of a stream import of the exporter's `subject`, which the importer sees as
    /// `to`.
    pub(crate) fn of_stream_import(subject: &str, to: &str) -> Result<Self, TransformError> {
        match super::has_wildcard(subject.as_bytes()) {
            true => Self::reordering(subject, to),
            false => Self::constant(subject, to),
        }
    }

    fn parse(
        source: &str,
        destination: impl Iterator<Item: AsRef<str>>,
    ) -> Result<Self, TransformError> {
        if !is_well_formed(source) {
            return Err(TransformError::Source);
        }
        let stars: Vec<_> = star_positions(source).collect();
        let mut unused_tail = source.split('.').position(|token| token == ">");
        let mut dest_tokens = Vec::new();
        for token in destination {
            if matches!(dest_tokens.last(), Some(DestToken::Tail(_))) {
                return Err(TransformError::Destination);
            }
            dest_tokens.push(match token.as_ref() {
                "*" => return Err(TransformError::Wildcards),
                ">" => DestToken::Tail(unused_tail.take().ok_or(TransformError::Wildcards)?),
                token => DestToken::parse(token, &stars)?,
            });
        }
        match unused_tail {
            Some(_) => Err(TransformError::Wildcards),
            None => Ok(Self { source: source.into(), dest_tokens }),
        }
    }

    /// The pattern of the subjects that the transform rewrites.
    pub(crate) fn source(&self) -> &str {
        &self.source
    }

    /// The destination, with a `*` for each token that is computed.
    pub(crate) fn destination_pattern(&self) -> String {
        let tokens = self.dest_tokens.iter().map(|dest| match dest {
            DestToken::Literal(text) => text,
            DestToken::Tail(_) => ">",
            _ => "*",
        });
        tokens.collect::<Vec<_>>().join(".")
    }

    /// The reverse of a [`reordering`](Self::reordering) transform.
    ///
    /// As in `nats-server`, the numbers keep their order: `a.*.*.*` to `b.$2.$3.$1` turns into
    /// `b.*.*.*` to `a.$2.$3.$1`. This inverts any swap, but not a rotation.
    pub(crate) fn reverse(&self) -> Result<Self, TransformError> {
        let mut numbers = self.dest_tokens.iter().filter_map(|dest| match dest {
            DestToken::Token(at) => star_positions(&self.source).position(|star| star == *at),
            _ => None,
        });
        let tokens = self.source.split('.').map(|token| {
            let number = if token == "*" { numbers.next() } else { None };
            number.map_or_else(|| token.into(), |number| format!("${}", number + 1))
        });
        Self::reordering(&self.destination_pattern(), &tokens.collect::<Vec<String>>().join("."))
    }

    /// Replaces the content of `out` with the new subject. If `subject` does not match the source,
    /// returns false and leaves `out` alone.
    pub(crate) fn apply(&self, subject: &[u8], rng: &mut Rng, out: &mut Vec<u8>) -> bool {
        if !super::matches(self.source.as_bytes(), subject) {
            return false;
        }
        let tokens: SmallVec<[&[u8]; 16]> = super::tokens(subject).collect();
        out.clear();
        let mut push = |token: &[u8]| {
            out.extend_from_slice(token);
            out.push(b'.');
        };
        for dest in &self.dest_tokens {
            match dest {
                DestToken::Literal(text) => push(text.as_bytes()),
                DestToken::Token(at) => push(tokens[*at]),
                DestToken::Tail(from) => tokens[*from..].iter().copied().for_each(&mut push),
                DestToken::Substring(at, substring, length) => {
                    substring.apply(tokens[*at], length.get(), &mut push)
                }
                DestToken::Split(at, delimiter) => {
                    split(tokens[*at], delimiter.as_bytes(), &mut push)
                }
                DestToken::Partition { buckets, keys } => {
                    let hash = match keys[..] {
                        [] => fnv1a(subject.iter()),
                        _ => fnv1a(keys.iter().flat_map(|at| tokens[*at])),
                    };
                    push(itoa::Buffer::new().format(hash % buckets).as_bytes());
                }
                DestToken::Random { buckets } => {
                    push(itoa::Buffer::new().format(rng.u32(..*buckets)).as_bytes());
                }
            }
        }
        out.pop();
        true
    }
}

impl DestToken {
    fn parse(token: &str, stars: &[usize]) -> Result<Self, TransformError> {
        let call = token.strip_prefix("{{").and_then(|rest| rest.strip_suffix("}}"));
        let number = token.strip_prefix('$').filter(|digits| digits.parse::<i64>().is_ok());
        let parsed = match (call, number) {
            (Some(call), _) => Self::parse_call(call, stars),
            (_, Some(number)) => star(number, stars).map(Self::Token),
            _ if is_well_formed(token) => Ok(Self::Literal(token.into())),
            _ => return Err(TransformError::Destination),
        };
        parsed.map_err(|error| TransformError::Token { error, token: token.into() })
    }

    fn parse_call(call: &str, stars: &[usize]) -> Result<Self, TokenError> {
        let call = call.trim().strip_suffix(')').and_then(|call| call.split_once('('));
        let (name, list) = call.ok_or(TokenError::UnknownFunction)?;
        let arguments: Vec<_> = match list.trim() {
            "" => Vec::new(),
            list => list.split(',').map(str::trim).collect(),
        };
        let substring = |substring| {
            let [number, length] = exactly(&arguments)?;
            let at = star(number, stars)?;
            let length = usize::try_from(integer(length)?).ok().and_then(NonZeroUsize::new);
            Ok(length.map_or(Self::Token(at), |length| Self::Substring(at, substring, length)))
        };
        match name.trim_end().to_ascii_lowercase().as_str() {
            "wildcard" => star(exactly::<1>(&arguments)?[0], stars).map(Self::Token),
            "random" => Ok(Self::Random { buckets: buckets(exactly::<1>(&arguments)?[0])? }),
            "partition" => {
                let (count, numbers) =
                    arguments.split_first().ok_or(TokenError::InvalidArgument)?;
                let keys = numbers.iter().map(|number| star(number, stars));
                Ok(Self::Partition {
                    buckets: buckets(count)?,
                    keys: keys.collect::<Result<_, _>>()?,
                })
            }
            "split" => match exactly(&arguments)? {
                [number, delimiter] if !delimiter.is_empty() && !delimiter.contains(' ') => {
                    Ok(Self::Split(star(number, stars)?, delimiter.into()))
                }
                _ => Err(TokenError::InvalidArgument),
            },
            "splitfromleft" => substring(Substring::SplitFromLeft),
            "splitfromright" => substring(Substring::SplitFromRight),
            "slicefromleft" => substring(Substring::SliceFromLeft),
            "slicefromright" => substring(Substring::SliceFromRight),
            "left" => substring(Substring::Left),
            "right" => substring(Substring::Right),
            _ => Err(TokenError::UnknownFunction),
        }
    }
}

impl Substring {
    fn apply(self, token: &[u8], length: usize, mut push: impl FnMut(&[u8])) {
        if length >= token.len() {
            return push(token);
        }
        let from_right = token.len() - length;
        match self {
            Self::SplitFromLeft => [&token[..length], &token[length..]].into_iter().for_each(push),
            Self::SplitFromRight => {
                [&token[..from_right], &token[from_right..]].into_iter().for_each(push);
            }
            Self::SliceFromLeft => token.chunks(length).for_each(push),
            Self::SliceFromRight => token.rchunks(length).rev().for_each(push),
            Self::Left => push(&token[..length]),
            Self::Right => push(&token[from_right..]),
        }
    }
}

/// Splits `token` at `delimiter`. Empty parts are dropped. If all parts are empty, the token is
/// kept unchanged.
fn split(token: &[u8], delimiter: &[u8], mut push: impl FnMut(&[u8])) {
    let mut start = 0;
    let ends = memchr::memmem::find_iter(token, delimiter).chain([token.len()]);
    let parts = ends.map(|end| &token[core::mem::replace(&mut start, end + delimiter.len())..end]);
    let mut parts = parts.filter(|part| !part.is_empty());
    push(parts.next().unwrap_or(token));
    parts.for_each(push);
}

/// The hash that `nats-server` uses for `partition`. Stored subjects depend on it, so it must not
/// change.
fn fnv1a<'a>(bytes: impl Iterator<Item = &'a u8>) -> u32 {
    bytes.fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193))
}

fn star_positions(pattern: &str) -> impl Iterator<Item = usize> {
    pattern.split('.').enumerate().filter(|(_, token)| *token == "*").map(|(at, _)| at)
}

/// The position of the `*` with this number, counted from 1.
fn star(number: &str, stars: &[usize]) -> Result<usize, TokenError> {
    let index = usize::try_from(integer(number)?).ok().and_then(|number| number.checked_sub(1));
    index.and_then(|index| stars.get(index).copied()).ok_or(TokenError::IndexOutOfRange)
}

/// Parses a bucket count. Zero is treated as one, so every subject maps to bucket 0.
fn buckets(count: &str) -> Result<u32, TokenError> {
    u32::try_from(integer(count)?)
        .map(|count| count.max(1))
        .map_err(|_| TokenError::InvalidArgument)
}

fn integer(text: &str) -> Result<i32, TokenError> {
    text.parse().map_err(|_| TokenError::InvalidArgument)
}

fn exactly<'a, const N: usize>(arguments: &[&'a str]) -> Result<[&'a str; N], TokenError> {
    let error = if arguments.len() < N {
        TokenError::TooFewArguments
    } else {
        TokenError::TooManyArguments
    };
    arguments.try_into().map_err(|_| error)
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    fn run(transform: &Transform, subject: &str) -> Option<String> {
        let mut out = b"stale".to_vec();
        let matched = transform.apply(subject.as_bytes(), &mut Rng::with_seed(1), &mut out);
        matched.then(|| String::from_utf8(out).unwrap())
    }

    #[test]
    fn each_function_rewrites_its_token() {
        for (destination, subject, expected) in [
            ("$2.$JS.$1", "a.b", "b.$JS.a"),
            ("{{ Wildcard( 2 ) }}", "a.b", "b"),
            ("{{splitFromLeft(1,2)}}", "12345.x", "12.345"),
            ("{{SplitFromRight(1, 2)}}", "12345.x", "123.45"),
            ("{{sliceFromLeft(1,2)}}", "12345.x", "12.34.5"),
            ("{{sliceFromRight(1,2)}}", "12345.x", "1.23.45"),
            ("{{left(1,2)}}.{{right(1,2)}}", "12345.x", "12.45"),
            ("{{left(1,9)}}.{{sliceFromLeft(1,0)}}", "123.x", "123.123"),
            ("{{split(1,-)}}", "--a-b--c-.x", "a.b.c"),
            ("{{split(1,-)}}", "--.x", "--"),
            ("{{random(0)}}.{{partition(0,1)}}", "a.b", "0.0"),
        ] {
            let transform = Transform::new("*.*", destination).unwrap();
            assert_eq!(run(&transform, subject).as_deref(), Some(expected), "{destination}");
        }
    }

    #[test]
    fn partition_hashes_the_named_tokens_or_the_whole_subject() {
        // FNV-1a of "foobar" is 0xbf9cf968.
        let expected = (0xbf9c_f968_u32 % 1000).to_string();
        let by_tokens = Transform::new("*.*", "{{partition(1000,2,1)}}").unwrap();
        assert_eq!(run(&by_tokens, "bar.foo").unwrap(), expected);
        let by_subject = Transform::new("foobar", "{{partition(1000)}}").unwrap();
        assert_eq!(run(&by_subject, "foobar").unwrap(), expected);
    }

    #[test]
    fn tail_is_kept_and_other_subjects_are_left_alone() {
        let transform = Transform::new("in.*.>", "out.$1.>").unwrap();
        assert_eq!(run(&transform, "in.a.b.c").unwrap(), "out.a.b.c");
        assert_eq!(run(&transform, "in.a"), None);
    }

    #[test]
    fn bad_destinations_are_refused() {
        for (source, destination, reason) in [
            ("a..b", "c", "invalid subject"),
            ("a.*", "b.*", "invalid subject"),
            ("a.>", "b", "invalid subject"),
            ("a", "b.>", "invalid subject"),
            ("a.>", ">.b", "invalid transform"),
            ("a", "b c", "invalid transform"),
            ("a.*", "$2", "out of range in $2"),
            ("a.*", "$0", "out of range"),
            ("a.*", "{{nope(1)}}", "unknown function"),
            ("a.*", "{{wildcard()}}", "not enough arguments"),
            ("a.*", "{{left(1,2,3)}}", "too many arguments"),
            ("a.*", "{{partition(-1,1)}}", "argument is invalid"),
        ] {
            let error = Transform::new(source, destination).unwrap_err().to_string();
            assert!(error.contains(reason), "{destination}: {error}");
        }
    }

    #[test]
    fn reordering_keeps_every_token_and_can_be_reversed() {
        let swap = Transform::reordering("a.*.*.>", "b.$2.x.{{wildcard(1)}}.>").unwrap();
        assert_eq!(swap.destination_pattern(), "b.*.x.*.>");
        assert_eq!(run(&swap.reverse().unwrap(), "b.2.x.1.z").unwrap(), "a.1.2.z");
        assert_eq!(
            run(&Transform::reordering("a.*.*", "*.b.*").unwrap(), "a.1.2").unwrap(),
            "1.b.2"
        );
        assert!(Transform::reordering("a.*.*", "b.$1.$1").is_err());
        assert!(Transform::reordering("a.*", "$1.{{random(2)}}").is_err());
    }
}

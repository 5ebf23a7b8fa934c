//! The operations that servers send each other over routes, gateways and leaf connections.

use alloc::vec::Vec;

use super::line::{Line, LineWriter};
use super::server_op::error_text;
use super::{CRLF, Limits, Message, ParseError, Parsed, Verb, Verbs};
use crate::types::LinkKind;

/// The most bytes in one [`LinkOp::MemberData`], whatever `max_payload` is.
pub(crate) const MAX_MEMBER_DATA: usize = (1 << 20) + (1 << 10);

/// The variant of the server-to-server protocol that a link uses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dialect {
    /// Each operation names its account. `LMSG`, `LS+` and `LS-` also name an origin cluster before
    /// the account.
    Route,
    /// A route without the `lnocu` capability, whose `LS-` names no origin cluster.
    OldRoute,
    /// A leaf connection is bound to one account, so its operations name none.
    Leaf,
    /// What an accepted gateway receives: messages as on a route, with no origin cluster.
    GatewayMessages,
    /// What a dialled gateway receives: interest as on a route, with no origin cluster.
    GatewayInterest,
}

/// The origin cluster and account of an operation. Both are `None` on a leaf connection.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct LinkScope<'a> {
    /// The cluster of the leaf node that the operation originated from.
    pub(crate) origin: Option<&'a [u8]>,
    pub(crate) account: Option<&'a [u8]>,
}

/// The queue groups that a message is addressed to, as names separated by whitespace.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Queues<'a>(pub(crate) &'a [u8]);

impl Queues<'_> {
    pub(crate) fn contains(self, name: &[u8]) -> bool {
        self.0.split(u8::is_ascii_whitespace).any(|listed| listed == name)
    }
}

/// An operation between servers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum LinkOp<'a> {
    Msg {
        scope: LinkScope<'a>,
        queues: Queues<'a>,
        message: Message<'a>,
        /// The publisher's permissions, from `RJP <permissions> ` at the start of the line. Empty
        /// if the line has no such start.
        permissions: &'a [u8],
    },
    /// A subscription update. `weight` is the member count for a queue group, 1 for a plain
    /// subscription, and 0 to unsubscribe.
    Interest {
        scope: LinkScope<'a>,
        pattern: &'a [u8],
        queue: Option<&'a [u8]>,
        weight: u32,
    },
    /// `RJS <size>`, and that many bytes from one member's JetStream to another's.
    MemberData(&'a [u8]),
    Connect(&'a [u8]),
    Info(&'a [u8]),
    Ping,
    Pong,
    Ok,
    Err(&'a [u8]),
}

/// The remaining arguments of a line, which can be consumed from either end.
struct Words<'a>(&'a [u8]);

impl<'a> Words<'a> {
    fn first(&mut self) -> Option<&'a [u8]> {
        let text = self.0.trim_ascii_start();
        let end = text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len());
        self.0 = &text[end..];
        (end > 0).then(|| &text[..end])
    }

    fn last(&mut self) -> Option<&'a [u8]> {
        let text = self.0.trim_ascii_end();
        let start = text.iter().rposition(u8::is_ascii_whitespace).map_or(0, |blank| blank + 1);
        self.0 = &text[..start];
        (start < text.len()).then(|| &text[start..])
    }

    fn scope(&mut self, dialect: Dialect, verb: Verb) -> Option<LinkScope<'a>> {
        if dialect == Dialect::Leaf {
            return Some(LinkScope::default());
        }
        let has_origin = matches!(verb, Verb::LeafMsg | Verb::LeafSub)
            || (verb == Verb::LeafUnsub && dialect == Dialect::Route);
        let origin = if has_origin { Some(self.first()?) } else { None };
        Some(LinkScope { origin, account: Some(self.first()?) })
    }

    /// Reads `reply`, `+ reply queues`, `| queues` or nothing.
    fn reply_and_queues(mut self) -> Option<(Option<&'a [u8]>, Queues<'a>)> {
        let reply = match (self.first(), self.0.trim_ascii()) {
            (reply, b"") => reply,
            (Some(b"+"), _) => self.first(),
            (Some(b"|"), _) => None,
            _ => return None,
        };
        Some((reply, Queues(self.0.trim_ascii())))
    }
}

impl<'a> LinkOp<'a> {
    /// Parses the operation that `input` starts with, if its verb is among `allowed`.
    pub(crate) fn parse(
        input: &'a [u8],
        dialect: Dialect,
        allowed: Verbs,
        limits: &Limits,
    ) -> Result<Parsed<Self>, ParseError> {
        let Some(line) = Line::parse(input, allowed, limits)? else {
            return Ok(Parsed::Incomplete { missing: None });
        };
        let op = match line.verb {
            Verb::RouteMsg | Verb::LeafMsg | Verb::HMsg => {
                return Self::parse_message(input, &line, dialect, limits);
            }
            Verb::RouteSub | Verb::LeafSub | Verb::RouteUnsub | Verb::LeafUnsub => {
                Self::parse_interest(&line, dialect)?
            }
            Verb::MemberData => return Self::parse_member_data(input, &line),
            Verb::MemberPermissions => {
                return Self::parse_with_permissions(input, &line, dialect, limits);
            }
            Verb::Connect => Self::Connect(line.text.trim_ascii_end()),
            Verb::Info => Self::Info(line.text.trim_ascii_end()),
            Verb::Ping => Self::Ping,
            Verb::Pong => Self::Pong,
            // `A+` and `A-` say whether an account has any interest, which its `RS+` tell as well.
            Verb::Ok | Verb::AccountSub | Verb::AccountUnsub => Self::Ok,
            Verb::Err => Self::Err(error_text(line.text)),
            other => return Err(ParseError::Forbidden(other)),
        };
        Ok(line.complete(op))
    }

    fn parse_message(
        input: &'a [u8],
        line: &Line<'a>,
        dialect: Dialect,
        limits: &Limits,
    ) -> Result<Parsed<Self>, ParseError> {
        let (mut words, wrong) = (Words(line.text), line.wrong_count());
        let scope = words.scope(dialect, line.verb).ok_or(wrong)?;
        let (subject, size) = words.first().zip(words.last()).ok_or(wrong)?;
        let has_headers = line.verb == Verb::HMsg || scope.origin.is_some();
        let sizes = [if has_headers { words.last().ok_or(wrong)? } else { b"0" }, size];
        let (reply, queues) = words.reply_and_queues().ok_or(wrong)?;
        let message = Message::parse(input, line, subject, &sizes, true, limits)?;
        Ok(message.map(|message| Self::Msg {
            scope,
            queues,
            message: Message { reply, ..message },
            permissions: b"",
        }))
    }

    fn parse_with_permissions(
        input: &'a [u8],
        line: &Line<'a>,
        dialect: Dialect,
        limits: &Limits,
    ) -> Result<Parsed<Self>, ParseError> {
        let permissions = Words(line.text).first().ok_or(line.wrong_count())?;
        let after_verb = input[line.verb.name().len()..line.len].trim_ascii_start();
        let start = line.len - after_verb[permissions.len()..].trim_ascii_start().len();
        if start == line.len {
            return Err(line.wrong_count());
        }
        Ok(match Self::parse(&input[start..], dialect, Verbs::ROUTED_MESSAGE, limits)? {
            Parsed::Complete { op: Self::Msg { scope, queues, message, .. }, len } => {
                let op = Self::Msg { scope, queues, message, permissions };
                Parsed::Complete { op, len: start + len }
            }
            incomplete => incomplete,
        })
    }

    /// Appends the start of a line that gives its message `permissions`, which have no whitespace.
    pub(crate) fn encode_permissions(permissions: &[u8], out: &mut Vec<u8>) {
        LineWriter::new(out, Verb::MemberPermissions).word(permissions);
        out.push(b' ');
    }

    fn parse_member_data(input: &'a [u8], line: &Line<'a>) -> Result<Parsed<Self>, ParseError> {
        let (mut slots, limits) = ([&b""[..]], Limits::new(0, MAX_MEMBER_DATA));
        let body = Message::parse(input, line, b"", line.arguments(&mut slots)?, false, &limits)?;
        Ok(body.map(|body| Self::MemberData(body.payload)))
    }

    /// Appends a [`LinkOp::MemberData`].
    pub(crate) fn encode_member_data(bytes: &[u8], out: &mut Vec<u8>) {
        LineWriter::new(out, Verb::MemberData).number(bytes.len()).end();
        out.reserve(bytes.len() + CRLF.len());
        out.extend_from_slice(bytes);
        out.extend_from_slice(CRLF);
    }

    fn parse_interest(line: &Line<'a>, dialect: Dialect) -> Result<Self, ParseError> {
        let (mut words, wrong) = (Words(line.text), line.wrong_count());
        let (scope, pattern) = words.scope(dialect, line.verb).zip(words.first()).ok_or(wrong)?;
        let adds = matches!(line.verb, Verb::RouteSub | Verb::LeafSub);
        let (queue, weight) = match (words.first(), words.first(), words.first()) {
            (None, ..) => (None, u32::from(adds)),
            (queue, None, _) if !adds => (queue, 0),
            (queue, Some(weight), None) if adds => (queue, line.number(weight)?.max(1)),
            _ => return Err(wrong),
        };
        Ok(Self::Interest { scope, pattern, queue, weight })
    }
}

impl LinkScope<'_> {
    fn uses_route_verbs(self) -> bool {
        self.account.is_some() && self.origin.is_none()
    }

    #[inline]
    fn start<'o>(self, verb: Verb, out: &'o mut Vec<u8>) -> LineWriter<'o> {
        LineWriter::new(out, verb).optional(self.origin).optional(self.account)
    }

    /// Appends a [`LinkOp::Interest`].
    pub(crate) fn encode_interest(
        self,
        pattern: &[u8],
        queue: Option<&[u8]>,
        weight: u32,
        out: &mut Vec<u8>,
    ) {
        let verb = match (self.uses_route_verbs(), weight) {
            (true, 0) => Verb::RouteUnsub,
            (true, _) => Verb::RouteSub,
            (false, 0) => Verb::LeafUnsub,
            (false, _) => Verb::LeafSub,
        };
        let line = self.start(verb, out).word(pattern).optional(queue);
        if queue.is_some() && weight > 0 { line.number(weight) } else { line }.end();
    }

    /// Appends a [`LinkOp::Msg`]. `tail` is the message's
    /// [`PlainPub::tail`](super::PlainPub::tail), if it was parsed on the fast path.
    #[inline]
    pub(crate) fn encode_message(
        self,
        queues: &[&[u8]],
        message: &Message<'_>,
        tail: Option<&[u8]>,
        out: &mut Vec<u8>,
    ) {
        let verb = match self.origin {
            None if !message.headers.is_empty() => Verb::HMsg,
            None if self.account.is_some() => Verb::RouteMsg,
            _ => Verb::LeafMsg,
        };
        let mut line = self.start(verb, out).word(message.subject);
        if let (Some(tail), [], None) = (tail, queues, self.origin) {
            return out.extend_from_slice(tail);
        }
        if !queues.is_empty() {
            line = line.word(if message.reply.is_some() { b"+" } else { b"|" });
        }
        line = queues.iter().fold(line.optional(message.reply), |line, name| line.word(name));
        if verb == Verb::HMsg || self.origin.is_some() {
            line = line.number(message.headers.len());
        }
        line.number(message.size()).end();
        message.encode_body(out);
    }
}

impl Dialect {
    /// The dialect in which this server writes to a link of `kind`.
    pub(crate) fn of(kind: LinkKind) -> Self {
        match kind {
            LinkKind::Route | LinkKind::Gateway => Self::Route,
            LinkKind::Leaf => Self::Leaf,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUTED: LinkScope<'_> = LinkScope { origin: None, account: Some(b"A") };
    const SCOPES: [LinkScope<'_>; 3] = [
        ROUTED,
        LinkScope { origin: Some(b"edge"), ..ROUTED },
        LinkScope { origin: None, account: None },
    ];

    fn parse<'a>(input: &'a [u8], scope: LinkScope<'_>) -> Result<Parsed<LinkOp<'a>>, ParseError> {
        let dialect = if scope.account.is_some() { Dialect::Route } else { Dialect::Leaf };
        LinkOp::parse(input, dialect, Verbs::from_link(dialect), &Limits::default())
    }

    fn assert_round_trips(wire: &[u8], scope: LinkScope<'_>, op: LinkOp<'_>) {
        assert_eq!(parse(wire, scope), Ok(Parsed::Complete { op, len: wire.len() }));
        for cut in 0..wire.len() {
            assert!(matches!(parse(&wire[..cut], scope), Ok(Parsed::Incomplete { .. })));
        }
    }

    #[test]
    fn every_form_of_message_round_trips_and_is_incomplete_until_its_last_byte() {
        let plain = Message::new(b"a.b", b"hi");
        let messages = [plain, plain.with_reply(b"+"), plain.with_headers(b"NATS/1.0\r\n\r\n")];
        for (scope, message) in SCOPES.into_iter().flat_map(|scope| messages.map(|it| (scope, it)))
        {
            for (names, listed) in [(&[][..], &b""[..]), (&[&b"5"[..], b"q"], b"5 q")] {
                let mut wire = Vec::new();
                scope.encode_message(names, &message, None, &mut wire);
                assert_round_trips(
                    &wire,
                    scope,
                    LinkOp::Msg { scope, queues: Queues(listed), message, permissions: b"" },
                );
            }
        }
    }

    #[test]
    fn every_form_of_interest_round_trips_and_is_incomplete_until_its_last_byte() {
        let group = Some(&b"q"[..]);
        for scope in SCOPES {
            for (queue, weight) in [(None, 0), (None, 1), (group, 0), (group, 7)] {
                let mut wire = Vec::new();
                scope.encode_interest(b"a.*", queue, weight, &mut wire);
                assert_round_trips(
                    &wire,
                    scope,
                    LinkOp::Interest { scope, pattern: b"a.*", queue, weight },
                );
            }
        }
    }

    #[test]
    fn leaf_unsub_has_no_origin_on_an_old_route() {
        let (wire, limits) = (b"LS- A a q\r\n", Limits::default());
        let op = LinkOp::Interest { scope: ROUTED, pattern: b"a", queue: Some(b"q"), weight: 0 };
        let parsed = LinkOp::parse(wire, Dialect::OldRoute, Verbs::ALL, &limits);
        assert_eq!(parsed, Ok(Parsed::Complete { op, len: wire.len() }));
    }

    #[test]
    fn missing_and_surplus_arguments_are_refused() {
        for bad in ["RMSG A 2", "RMSG A a r q 2", "HMSG A a 2", "RS+ A", "RS+ A a q", "RS- A a q 1"]
        {
            let line = alloc::format!("{bad}\r\n");
            assert!(
                matches!(parse(line.as_bytes(), ROUTED), Err(ParseError::ArgumentCount(_))),
                "{bad}"
            );
        }
    }
}

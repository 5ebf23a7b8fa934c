use core::fmt;

use super::{Dialect, ParseError};

/// The word that starts a protocol line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verb {
    /// `PUB`
    Pub,
    /// `HPUB`
    HPub,
    /// `MSG`
    Msg,
    /// `HMSG`
    HMsg,
    /// `SUB`
    Sub,
    /// `UNSUB`
    Unsub,
    /// `PING`
    Ping,
    /// `PONG`
    Pong,
    /// `CONNECT`
    Connect,
    /// `INFO`
    Info,
    /// `+OK`
    Ok,
    /// `-ERR`
    Err,
    /// `RMSG`, between servers
    RouteMsg,
    /// `RS+`, between servers
    RouteSub,
    /// `RS-`, between servers
    RouteUnsub,
    /// `LMSG`, between servers
    LeafMsg,
    /// `LS+`, between servers
    LeafSub,
    /// `LS-`, between servers
    LeafUnsub,
    /// `A+`, between servers
    AccountSub,
    /// `A-`, between servers
    AccountUnsub,
    /// `RJS`, between the members of a JetStream cluster. Only natsd has it.
    MemberData,
    /// `RJP`, between the members of a JetStream cluster. Only natsd has it.
    MemberPermissions,
}

/// Each verb's name, in variant order. No name is a prefix of another.
const NAMES: [(Verb, &str); 22] = [
    (Verb::Pub, "PUB"),
    (Verb::HPub, "HPUB"),
    (Verb::Msg, "MSG"),
    (Verb::HMsg, "HMSG"),
    (Verb::Sub, "SUB"),
    (Verb::Unsub, "UNSUB"),
    (Verb::Ping, "PING"),
    (Verb::Pong, "PONG"),
    (Verb::Connect, "CONNECT"),
    (Verb::Info, "INFO"),
    (Verb::Ok, "+OK"),
    (Verb::Err, "-ERR"),
    (Verb::RouteMsg, "RMSG"),
    (Verb::RouteSub, "RS+"),
    (Verb::RouteUnsub, "RS-"),
    (Verb::LeafMsg, "LMSG"),
    (Verb::LeafSub, "LS+"),
    (Verb::LeafUnsub, "LS-"),
    (Verb::AccountSub, "A+"),
    (Verb::AccountUnsub, "A-"),
    (Verb::MemberData, "RJS"),
    (Verb::MemberPermissions, "RJP"),
];

impl Verb {
    /// The verb's name on the wire.
    pub fn name(self) -> &'static str {
        NAMES[self as usize].1
    }

    /// The verb at the start of `input`, in any letter case. Returns `None` if more input is
    /// needed.
    #[inline]
    pub(super) fn recognize(input: &[u8]) -> Result<Option<Self>, ParseError> {
        let Some(first) = input.first().map(u8::to_ascii_uppercase) else {
            return Ok(None);
        };
        for (verb, name) in NAMES {
            let name = name.as_bytes();
            let known = name.len().min(input.len());
            if name[0] != first || !name[..known].eq_ignore_ascii_case(&input[..known]) {
                continue;
            }
            return match input.get(name.len()) {
                None => Ok(None),
                Some(b' ' | b'\t') => Ok(Some(verb)),
                Some(_) if Verbs::NEED_NO_BLANK.contains(verb) => Ok(Some(verb)),
                Some(_) => Err(ParseError::UnknownVerb),
            };
        }
        Err(ParseError::UnknownVerb)
    }
}

impl fmt::Display for Verb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A set of verbs. The constants define which verbs each kind of peer may send.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Verbs(u32);

impl Verbs {
    pub(crate) const ALL: Self = Self(u32::MAX);

    const FROM_ANYONE: Self = Self(0).and(&[Verb::Ping, Verb::Pong, Verb::Err]);

    pub(crate) const FROM_CLIENT_WITHOUT_HEADERS: Self =
        Self::FROM_ANYONE.and(&[Verb::Connect, Verb::Pub, Verb::Sub, Verb::Unsub]);

    pub(crate) const FROM_CLIENT: Self = Self::FROM_CLIENT_WITHOUT_HEADERS.and(&[Verb::HPub]);

    pub(crate) const FROM_SERVER: Self =
        Self::FROM_ANYONE.and(&[Verb::Info, Verb::Msg, Verb::HMsg, Verb::Ok]);

    /// The verbs that an inbound route or leaf connection may send before it is authenticated.
    pub(crate) const FROM_UNAUTHENTICATED_SERVER: Self = Self(0).and(&[Verb::Connect, Verb::Err]);

    /// The verbs that a leaf may send while it can still ask for compression.
    pub(crate) const FROM_UNAUTHENTICATED_LEAF: Self =
        Self::FROM_UNAUTHENTICATED_SERVER.and(&[Verb::Info]);

    /// The verbs that an authenticated server may send until its route or leaf connection is open.
    pub(crate) const FROM_AUTHENTICATED_SERVER: Self =
        Self::FROM_ANYONE.and(&[Verb::Info, Verb::Ok]);

    const FROM_LEAF: Self = Self::FROM_AUTHENTICATED_SERVER.and(&[
        Verb::LeafMsg,
        Verb::HMsg,
        Verb::LeafSub,
        Verb::LeafUnsub,
    ]);

    const FROM_ROUTE: Self =
        Self::FROM_LEAF.and(&[Verb::RouteMsg, Verb::RouteSub, Verb::RouteUnsub]);

    /// The verbs of a route between two members of a JetStream cluster.
    pub(crate) const FROM_MEMBER: Self =
        Self::FROM_ROUTE.and(&[Verb::MemberData, Verb::MemberPermissions]);

    const FROM_INBOUND_GATEWAY: Self =
        Self::FROM_AUTHENTICATED_SERVER.and(&[Verb::RouteMsg, Verb::HMsg, Verb::MemberPermissions]);

    const FROM_OUTBOUND_GATEWAY: Self = Self::FROM_AUTHENTICATED_SERVER.and(&[
        Verb::RouteSub,
        Verb::RouteUnsub,
        Verb::AccountSub,
        Verb::AccountUnsub,
    ]);

    /// The verbs that start a message on a route.
    pub(super) const ROUTED_MESSAGE: Self =
        Self(0).and(&[Verb::RouteMsg, Verb::LeafMsg, Verb::HMsg]);

    const NEED_NO_BLANK: Self =
        Self(0).and(&[Verb::Ping, Verb::Pong, Verb::Ok, Verb::Connect, Verb::Info]);

    pub(crate) fn from_link(dialect: Dialect) -> Self {
        match dialect {
            Dialect::Leaf => Self::FROM_LEAF,
            Dialect::Route | Dialect::OldRoute => Self::FROM_ROUTE,
            Dialect::GatewayMessages => Self::FROM_INBOUND_GATEWAY,
            Dialect::GatewayInterest => Self::FROM_OUTBOUND_GATEWAY,
        }
    }

    const fn and(self, verbs: &[Verb]) -> Self {
        match verbs {
            [] => self,
            [verb, rest @ ..] => Self(self.0 | 1 << *verb as u32).and(rest),
        }
    }

    pub(crate) fn contains(self, verb: Verb) -> bool {
        self.0 & (1 << verb as u32) != 0
    }
}

#[test]
fn every_name_is_recognized_as_its_own_verb() {
    for (verb, name) in NAMES {
        assert_eq!(verb.name(), name);
        let line = alloc::format!("{} ", name.to_lowercase());
        assert_eq!(Verb::recognize(line.as_bytes()), Ok(Some(verb)));
    }
}

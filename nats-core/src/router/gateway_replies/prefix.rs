//! The format of a mapped subject.

use alloc::vec::Vec;

use crate::protocol::Message;
use crate::protocol::hash::short_hash;

/// The start of every mapped subject. Only servers may use it.
pub(crate) const GATEWAY_REPLY_PREFIX: &[u8] = b"_GR_.";

const HASH_LEN: usize = 6;
const CLUSTER_AT: usize = GATEWAY_REPLY_PREFIX.len();
const SERVER_AT: usize = CLUSTER_AT + HASH_LEN + 1;
const PREFIX_LEN: usize = SERVER_AT + HASH_LEN + 1;

/// Stands for a cluster's name, or a server's id, in a mapped subject.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct NameHash([u8; HASH_LEN]);

impl NameHash {
    pub(crate) fn of(name: &str) -> Self {
        Self::at_start_of(short_hash(name).as_bytes())
    }

    fn at_start_of(bytes: &[u8]) -> Self {
        Self(*bytes.first_chunk().expect("hashes and prefixes have fixed lengths"))
    }
}

/// Names the server that has sent a request to another cluster.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ReplyPrefix([u8; PREFIX_LEN]);

impl ReplyPrefix {
    pub(super) fn new(cluster: &str, server_id: &str) -> Self {
        let mut bytes = [b'.'; PREFIX_LEN];
        bytes[..CLUSTER_AT].copy_from_slice(GATEWAY_REPLY_PREFIX);
        bytes[CLUSTER_AT..][..HASH_LEN].copy_from_slice(&NameHash::of(cluster).0);
        bytes[SERVER_AT..][..HASH_LEN].copy_from_slice(&NameHash::of(server_id).0);
        Self(bytes)
    }

    /// Splits `subject` into its prefix, if it has one, and the plain subject.
    ///
    /// A Go server may map a reply that another supercluster has mapped. Only the outer prefix
    /// leads anywhere from here, so the others are dropped.
    pub(in crate::router) fn split(subject: &[u8]) -> (Option<Self>, &[u8]) {
        let (mut outer, mut plain) = (None, subject);
        while let Some((prefix, rest @ [_, ..])) = plain.split_first_chunk()
            && prefix.starts_with(GATEWAY_REPLY_PREFIX)
            && [prefix[SERVER_AT - 1], prefix[PREFIX_LEN - 1]] == *b".."
        {
            (outer, plain) = (outer.or(Some(Self(*prefix))), rest);
        }
        (outer, plain)
    }

    pub(super) fn cluster(&self) -> NameHash {
        NameHash::at_start_of(&self.0[CLUSTER_AT..])
    }

    pub(super) fn server(&self) -> NameHash {
        NameHash::at_start_of(&self.0[SERVER_AT..])
    }

    /// The mapped form of `subject`.
    pub(in crate::router) fn map(&self, subject: &[u8]) -> Vec<u8> {
        [&self.0, subject].concat()
    }
}

/// The prefixes that a message from a link has had.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Prefixes {
    /// Set for a mapped response.
    pub(crate) subject: Option<ReplyPrefix>,
    /// Set for a request with a mapped reply subject.
    pub(crate) reply: Option<ReplyPrefix>,
}

impl Prefixes {
    /// Whether [`remove_from`](Self::remove_from) may change `message`.
    #[inline(always)]
    pub(crate) fn may_be_in(message: &Message<'_>) -> bool {
        message.subject.starts_with(GATEWAY_REPLY_PREFIX)
            || message.reply.is_some_and(|reply| reply.starts_with(GATEWAY_REPLY_PREFIX))
    }

    #[inline(never)]
    pub(crate) fn remove_from(message: Message<'_>) -> (Self, Message<'_>) {
        let (of_subject, subject) = ReplyPrefix::split(message.subject);
        let (of_reply, reply) = message.reply.map(ReplyPrefix::split).unzip();
        (
            Self { subject: of_subject, reply: of_reply.flatten() },
            Message { subject, reply, ..message },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapped_subject_splits_into_its_outer_prefix_and_the_plain_subject() {
        let (inner, outer) = (ReplyPrefix::new("A", "N1"), ReplyPrefix::new("B", "N2"));
        assert_eq!((outer.cluster(), outer.server()), (NameHash::of("B"), NameHash::of("N2")));
        assert_eq!(ReplyPrefix::split(&inner.map(b"x")), (Some(inner), &b"x"[..]));
        assert_eq!(ReplyPrefix::split(&outer.map(&inner.map(b"x"))), (Some(outer), &b"x"[..]));
    }

    #[test]
    fn a_subject_without_both_hashes_and_a_rest_is_plain() {
        for subject in
            ["_GR_.", "_GR_.aaaaaa.bbbbbb.", "_GR_.aaaaaaa.bbbbb.x", "_GX_.aaaaaa.bbbbbb.x"]
        {
            assert_eq!(ReplyPrefix::split(subject.as_bytes()), (None, subject.as_bytes()));
        }
    }
}

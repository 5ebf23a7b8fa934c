//! How a notice finds the stream or consumer that it is for, without a look-up by name.

use crate::types::AccountId;

/// Names a stream while the server runs. None is used twice, since notices can come late.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct StreamKey(u32);

/// Names a consumer among those of its stream.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ConsumerKey(u32);

const STREAM_BITS: u32 = 28;

impl StreamKey {
    pub(super) fn next(self) -> Self {
        Self((self.0 + 1) % (1 << STREAM_BITS))
    }
}

impl ConsumerKey {
    pub(super) fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// A stream, or one of its consumers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address(pub(super) StreamKey, pub(super) Option<ConsumerKey>);

/// What a subscription is for. A plain number tells apart those with the same purpose.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Tag {
    /// Requests to the API of an account.
    Api(AccountId, u32),
    /// The same, under the name of the domain.
    Domain(AccountId),
    Publish(StreamKey, u32),
    DirectGet(StreamKey, u32),
    /// The direct gets of the stream that this one mirrors.
    MirrorGet(StreamKey, u32),
    /// What the origin of a mirror or source sends.
    Feed(StreamKey, u32),
    Pull(StreamKey, ConsumerKey),
    Ack(StreamKey, ConsumerKey),
    /// Acks whose subjects name the domain and the account.
    AckV2(StreamKey, ConsumerKey),
    FlowControl(StreamKey, ConsumerKey),
    /// The watch on a push consumer's subject.
    Listener(StreamKey, ConsumerKey),
    /// The snapshot or restore with that number.
    Transfer(u32),
}

impl From<Tag> for u64 {
    fn from(tag: Tag) -> Self {
        let (kind, owner, part): (u32, _, _) = match tag {
            Tag::Api(account, number) => (0, number, account.0),
            Tag::Domain(account) => (1, 0, account.0),
            Tag::Publish(stream, number) => (2, stream.0, number),
            Tag::DirectGet(stream, number) => (3, stream.0, number),
            Tag::Pull(stream, consumer) => (4, stream.0, consumer.0),
            Tag::Ack(stream, consumer) => (5, stream.0, consumer.0),
            Tag::FlowControl(stream, consumer) => (6, stream.0, consumer.0),
            Tag::Listener(stream, consumer) => (7, stream.0, consumer.0),
            Tag::AckV2(stream, consumer) => (8, stream.0, consumer.0),
            Tag::MirrorGet(stream, number) => (13, stream.0, number),
            Tag::Feed(stream, number) => (14, stream.0, number),
            Tag::Transfer(number) => (15, 0, number),
        };
        Self::from(kind << STREAM_BITS | owner) << 32 | Self::from(part)
    }
}

impl From<u64> for Tag {
    #[inline]
    fn from(bits: u64) -> Self {
        let (high, part) = ((bits >> 32) as u32, bits as u32);
        let owner = high % (1 << STREAM_BITS);
        let (stream, consumer) = (StreamKey(owner), ConsumerKey(part));
        match high >> STREAM_BITS {
            0 => Self::Api(AccountId(part), owner),
            1 => Self::Domain(AccountId(part)),
            2 => Self::Publish(stream, part),
            3 => Self::DirectGet(stream, part),
            4 => Self::Pull(stream, consumer),
            5 => Self::Ack(stream, consumer),
            6 => Self::FlowControl(stream, consumer),
            8 => Self::AckV2(stream, consumer),
            13 => Self::MirrorGet(stream, part),
            14 => Self::Feed(stream, part),
            15 => Self::Transfer(part),
            _ => Self::Listener(stream, consumer),
        }
    }
}

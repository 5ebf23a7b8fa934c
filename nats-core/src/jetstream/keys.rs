//! Numeric keys and subscription tags, which route an inbound message to its stream or consumer
//! without a lookup by name.

use crate::types::AccountId;

/// Identifies a stream while the server runs. Keys are not reused, because a message for a deleted
/// stream can still arrive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct StreamKey(u32);

/// Identifies a consumer within its stream.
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

/// Identifies a stream, or one of its consumers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct AssetKey(pub(super) StreamKey, pub(super) Option<ConsumerKey>);

/// Identifies what takes turns, and has an inbox: a stream with its consumers, or an account for
/// the requests that concern no single stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum TurnKey {
    Stream(StreamKey),
    Account(AccountId),
}

/// A hash map by a key that the server chooses, and that so needs no random seed.
pub(super) type KeyMap<K, V> = hashbrown::HashMap<K, V, foldhash::fast::FixedState>;

/// The purpose of a subscription. A `u32` distinguishes subscriptions with the same purpose.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SubscriptionTag {
    /// An account's `$JS.API` requests.
    Api(AccountId, u32),
    /// An account's `$JS.<domain>.API` requests.
    Domain(AccountId),
    Publish(StreamKey, u32),
    DirectGet(StreamKey, u32),
    /// Direct gets for the origin of this mirror.
    MirrorGet(StreamKey, u32),
    /// Messages from the origin of a mirror or source.
    Source(StreamKey, u32),
    Pull(StreamKey, ConsumerKey),
    Ack(StreamKey, ConsumerKey),
    /// Acks in the v2 format, whose subjects include the domain and the account.
    AckV2(StreamKey, ConsumerKey),
    FlowControl(StreamKey, ConsumerKey),
    /// The interest watch on a push consumer's deliver subject.
    DeliverInterest(StreamKey, ConsumerKey),
    /// The snapshot or restore with this number.
    Transfer(u32),
    /// The messages of the sessions with members of other clusters.
    Session(u32),
    /// API responses from members of other clusters.
    Relayed,
    /// The subscription to the probe of a relayed response, or the watch on one.
    Probe(u32),
}

impl From<SubscriptionTag> for u64 {
    fn from(tag: SubscriptionTag) -> Self {
        let (kind, owner, part): (u32, _, _) = match tag {
            SubscriptionTag::Api(account, number) => (0, number, account.0),
            SubscriptionTag::Domain(account) => (1, 0, account.0),
            SubscriptionTag::Publish(stream, number) => (2, stream.0, number),
            SubscriptionTag::DirectGet(stream, number) => (3, stream.0, number),
            SubscriptionTag::Pull(stream, consumer) => (4, stream.0, consumer.0),
            SubscriptionTag::Ack(stream, consumer) => (5, stream.0, consumer.0),
            SubscriptionTag::FlowControl(stream, consumer) => (6, stream.0, consumer.0),
            SubscriptionTag::DeliverInterest(stream, consumer) => (7, stream.0, consumer.0),
            SubscriptionTag::AckV2(stream, consumer) => (8, stream.0, consumer.0),
            SubscriptionTag::Session(number) => (9, 0, number),
            SubscriptionTag::Relayed => (10, 0, 0),
            SubscriptionTag::Probe(number) => (11, 0, number),
            SubscriptionTag::MirrorGet(stream, number) => (13, stream.0, number),
            SubscriptionTag::Source(stream, number) => (14, stream.0, number),
            SubscriptionTag::Transfer(number) => (15, 0, number),
        };
        Self::from(kind << STREAM_BITS | owner) << 32 | Self::from(part)
    }
}

impl From<u64> for SubscriptionTag {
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
            9 => Self::Session(part),
            10 => Self::Relayed,
            11 => Self::Probe(part),
            13 => Self::MirrorGet(stream, part),
            14 => Self::Source(stream, part),
            15 => Self::Transfer(part),
            _ => Self::DeliverInterest(stream, consumer),
        }
    }
}

use alloc::vec::Vec;
#[cfg(feature = "jetstream")]
use core::ops::Range;

use crate::protocol::{MAX_MEMBER_DATA, Message};
use crate::router::{Services, WatchFilter};
use crate::types::{AccountId, ConnectionId};

/// An internal client's pending publishes, subscriptions and watches, in order. Reuse allocates
/// nothing.
#[derive(Debug, Default)]
pub struct SendQueue {
    entries: Vec<Entry>,
    bytes: Vec<u8>,
    /// The number of entries already applied.
    sent: usize,
    pub(super) no_echo: bool,
}

#[derive(Debug, Clone, Copy)]
struct Entry {
    kind: EntryKind,
    account: AccountId,
    /// The offset of the entry's parts in `bytes`, and their lengths. An empty part is absent.
    start: usize,
    lens: [u32; 5],
}

#[derive(Debug, Clone, Copy)]
enum EntryKind {
    Publish,
    Subscribe(u64),
    #[cfg(feature = "jetstream")]
    SubscribeStream(u64),
    Unsubscribe(u64),
    Watch(u64),
    WatchExactly(u64),
    Unwatch(u64),
    JoinCluster,
    SetIsolated(bool),
    RequestAccount,
    ConfirmAccount(Services),
    /// The entry's only part is the data. The route's cid is here, and its index is in `account`.
    ToMember(u64),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Item<'a> {
    Message { account: AccountId, to: Option<&'a [u8]>, message: Message<'a> },
    ToMember { link: ConnectionId, bytes: &'a [u8] },
    Change(Change<'a>),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Change<'a> {
    Subscribe {
        account: AccountId,
        pattern: &'a [u8],
        queue: Option<&'a [u8]>,
        tag: u64,
        is_stream: bool,
    },
    Unsubscribe {
        tag: u64,
    },
    Watch {
        account: AccountId,
        subject: &'a [u8],
        filter: WatchFilter,
        tag: u64,
    },
    Unwatch {
        account: AccountId,
        subject: &'a [u8],
        tag: u64,
    },
    JoinCluster,
    SetIsolated(bool),
    RequestAccount {
        name: &'a [u8],
    },
    ConfirmAccount(AccountId, Services),
}

impl SendQueue {
    /// A queue whose messages are not delivered to the internal client's own subscriptions.
    pub(crate) fn without_echo() -> Self {
        Self { no_echo: true, ..Self::default() }
    }

    /// Publishes `message`.
    #[inline]
    pub fn publish(&mut self, account: AccountId, message: Message<'_>) {
        self.deliver(account, b"", message);
    }

    /// Delivers `message`, with its subject unchanged, to the subscribers of `to`.
    #[inline]
    pub fn deliver(&mut self, account: AccountId, to: &[u8], message: Message<'_>) {
        let Message { subject, reply, headers, payload } = message;
        self.push(
            EntryKind::Publish,
            account,
            [subject, reply.unwrap_or_default(), to, headers, payload],
        );
    }

    /// Subscribes, replacing any subscription with `tag` in any account. An invalid pattern matches
    /// nothing.
    pub fn subscribe(
        &mut self,
        account: AccountId,
        pattern: &[u8],
        queue: Option<&[u8]>,
        tag: u64,
    ) {
        self.push(
            EntryKind::Subscribe(tag),
            account,
            [pattern, queue.unwrap_or_default(), b"", b"", b""],
        );
    }

    /// Removes a subscription. Messages for it may still be queued.
    pub fn unsubscribe(&mut self, tag: u64) {
        self.push(EntryKind::Unsubscribe(tag), AccountId::GLOBAL, [b""; 5]);
    }

    /// Requests an [`Inbound::Interest`](super::Inbound::Interest) now, and on each change of
    /// interest.
    pub fn watch(&mut self, account: AccountId, subject: &[u8], tag: u64) {
        self.push(EntryKind::Watch(tag), account, [subject, b"", b"", b"", b""]);
    }

    /// Like [`watch`](Self::watch), but counts only subscriptions to the literal `subject` in
    /// `queue`.
    pub fn watch_exactly(
        &mut self,
        account: AccountId,
        subject: &[u8],
        queue: Option<&[u8]>,
        tag: u64,
    ) {
        self.push(
            EntryKind::WatchExactly(tag),
            account,
            [subject, queue.unwrap_or_default(), b"", b"", b""],
        );
    }

    /// Ends a watch.
    pub fn unwatch(&mut self, account: AccountId, subject: &[u8], tag: u64) {
        self.push(EntryKind::Unwatch(tag), account, [subject, b"", b"", b"", b""]);
    }

    /// Makes this server a member of a JetStream cluster, and this internal client the receiver of
    /// [`Inbound::Member`](super::Inbound::Member) and [`Inbound::Peer`](super::Inbound::Peer).
    /// Call this before the first route is dialled or accepted.
    pub fn join_cluster(&mut self) {
        self.push(EntryKind::JoinCluster, AccountId::GLOBAL, [b""; 5]);
    }

    /// While a member is isolated, its routes carry no JetStream subjects, as between servers that
    /// each have their own streams.
    pub fn set_isolated(&mut self, is_isolated: bool) {
        self.push(EntryKind::SetIsolated(is_isolated), AccountId::GLOBAL, [b""; 5]);
    }

    /// Asks the resolver to load the account `name`, and to keep trying until it succeeds.
    pub fn request_account(&mut self, name: &str) {
        self.push(
            EntryKind::RequestAccount,
            AccountId::GLOBAL,
            [name.as_bytes(), b"", b"", b"", b""],
        );
    }

    /// Reports that `services` have subscribed in an account that the resolver has just loaded.
    pub(crate) fn confirm_account(&mut self, account: AccountId, services: Services) {
        self.push(EntryKind::ConfirmAccount(services), account, [b""; 5]);
    }

    /// Sends `parts` to the member behind `link`, which receives them as one
    /// [`Inbound::Peer`](super::Inbound::Peer). They are dropped if the route has closed.
    ///
    /// # Panics
    ///
    /// If the parts have more than 1 MiB + 1 KiB together.
    pub fn send_to_member(&mut self, link: ConnectionId, parts: &[&[u8]]) {
        let (start, len) = (self.bytes.len(), parts.iter().map(|part| part.len()).sum::<usize>());
        assert!(len <= MAX_MEMBER_DATA, "{len} bytes are too many for one operation on a route");
        let (kind, account) = (EntryKind::ToMember(link.cid()), AccountId(link.index() as u32));
        self.entries.push(Entry { kind, account, start, lens: [len as u32, 0, 0, 0, 0] });
        self.bytes.reserve(len);
        parts.iter().for_each(|part| self.bytes.extend_from_slice(part));
    }

    /// Whether there is nothing to send.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The total size of the queued subjects, headers and payloads, in bytes.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// Removes all entries.
    pub fn clear(&mut self) {
        self.entries.clear();
        self.bytes.clear();
        self.sent = 0;
    }

    /// Whether the next entry to apply needs only the shared borrow.
    pub(super) fn starts_with_message(&self) -> bool {
        let kind = self.entries.get(self.sent).map(|entry| entry.kind);
        matches!(kind, Some(EntryKind::Publish | EntryKind::ToMember(_)))
    }

    /// The entries not yet applied.
    pub(crate) fn unsent(&self) -> impl Iterator<Item = Item<'_>> {
        self.entries[self.sent..].iter().map(|entry| self.item(entry))
    }

    #[inline]
    fn item(&self, &Entry { kind, account, start, lens }: &Entry) -> Item<'_> {
        let mut rest = &self.bytes[start..];
        let [subject, second, to, headers, payload] = lens.map(|len| {
            rest.split_off(..len as usize).expect("`bytes` holds the parts of every entry")
        });
        let [second, to] = [second, to].map(|part| (!part.is_empty()).then_some(part));
        Item::Change(match kind {
            EntryKind::Publish => {
                let message = Message { subject, reply: second, headers, payload };
                return Item::Message { account, to, message };
            }
            EntryKind::ToMember(cid) => {
                let link = ConnectionId::new(cid, account.0 as usize);
                return Item::ToMember { link, bytes: subject };
            }
            EntryKind::JoinCluster => Change::JoinCluster,
            EntryKind::SetIsolated(is_isolated) => Change::SetIsolated(is_isolated),
            EntryKind::RequestAccount => Change::RequestAccount { name: subject },
            EntryKind::ConfirmAccount(services) => Change::ConfirmAccount(account, services),
            EntryKind::Subscribe(tag) => Change::Subscribe {
                account,
                pattern: subject,
                queue: second,
                tag,
                is_stream: false,
            },
            #[cfg(feature = "jetstream")]
            EntryKind::SubscribeStream(tag) => {
                Change::Subscribe { account, pattern: subject, queue: None, tag, is_stream: true }
            }
            EntryKind::Unsubscribe(tag) => Change::Unsubscribe { tag },
            EntryKind::Watch(tag) => {
                Change::Watch { account, subject, filter: WatchFilter::Any, tag }
            }
            EntryKind::WatchExactly(tag) => {
                let filter = WatchFilter::Exact { queue: second.map(Into::into) };
                Change::Watch { account, subject, filter, tag }
            }
            EntryKind::Unwatch(tag) => Change::Unwatch { account, subject, tag },
        })
    }

    pub(super) fn advance_by(&mut self, count: usize) {
        self.sent += count;
        if self.sent == self.entries.len() {
            self.clear();
        }
    }

    #[inline(always)]
    fn push(&mut self, kind: EntryKind, account: AccountId, parts: [&[u8]; 5]) {
        let (start, lens) = (self.bytes.len(), parts.map(|part| part.len() as u32));
        self.entries.push(Entry { kind, account, start, lens });
        for part in parts.into_iter().filter(|part| !part.is_empty()) {
            self.bytes.extend_from_slice(part);
        }
    }
}

/// Methods for JetStream, which sorts its output by the commit that it waits for.
#[cfg(feature = "jetstream")]
impl SendQueue {
    /// Like [`subscribe`](Self::subscribe), for a subject of a stream. The report on a traced
    /// message then waits for the stream.
    pub(crate) fn subscribe_stream(&mut self, account: AccountId, pattern: &[u8], tag: u64) {
        self.push(EntryKind::SubscribeStream(tag), account, [pattern, b"", b"", b"", b""]);
    }

    /// The number of entries.
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// The memory that the queue keeps when it is empty.
    pub(crate) fn capacity(&self) -> usize {
        self.bytes.capacity() + self.entries.capacity() * size_of::<Entry>()
    }

    /// The [`size`](Self::size) of a range of entries.
    pub(crate) fn size_of(&self, entries: Range<usize>) -> usize {
        self.offset_of(entries.end) - self.offset_of(entries.start)
    }

    /// Appends a range of the entries of `other`.
    pub(crate) fn extend_from(&mut self, other: &Self, entries: Range<usize>) {
        let (from, to) = (other.offset_of(entries.start), self.bytes.len());
        self.bytes.extend_from_slice(&other.bytes[from..other.offset_of(entries.end)]);
        let moved = |entry: &Entry| Entry { start: entry.start - from + to, ..*entry };
        self.entries.extend(other.entries[entries].iter().map(moved));
    }

    /// The entry at `position`.
    pub(crate) fn get(&self, position: usize) -> Item<'_> {
        self.item(&self.entries[position])
    }

    fn offset_of(&self, position: usize) -> usize {
        self.entries.get(position).map_or(self.bytes.len(), |entry| entry.start)
    }
}

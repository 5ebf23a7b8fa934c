//! What the clients of one stream have sent, and what the cluster has told them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The number of a message among those sent to its stream. The payload starts with it.
pub(super) type Id = usize;

#[derive(Default)]
pub(super) struct Ledger {
    /// The account and the name of the stream, for failures.
    label: String,
    sent: Vec<Sent>,
    ids: BTreeMap<u64, Id>,
    /// The removals that were requested, and so may have happened.
    pub(super) requested: Removals,
    /// The removals that were confirmed.
    pub(super) confirmed: Removals,
    /// By the name of the consumer.
    pub(super) consumers: BTreeMap<&'static str, Acks>,
    /// Whether a message is removed once all consumers have acked it.
    acks_remove: bool,
}

struct Sent {
    subject: String,
    size: usize,
    /// The messages that are stored together with this one, which is among them.
    batch: Range<Id>,
    /// The highest sequence that any client knew before this message was first sent.
    after: u64,
    seq: Option<u64>,
}

#[derive(Default, PartialEq, Eq)]
pub(super) struct Removals {
    pub(super) purged_below: u64,
    pub(super) deleted: BTreeSet<u64>,
}

impl Removals {
    pub(super) fn contains(&self, seq: u64) -> bool {
        seq < self.purged_below || self.deleted.contains(&seq)
    }
}

/// The sequences that a consumer's client has acked.
#[derive(Default)]
pub(super) struct Acks {
    pub(super) sent: BTreeSet<u64>,
    pub(super) confirmed: BTreeSet<u64>,
}

impl Ledger {
    pub(super) fn new(label: String, acks_remove: bool) -> Self {
        Self { label, acks_remove, ..Self::default() }
    }

    /// Registers messages that are about to be sent, and must be stored all or not at all.
    pub(super) fn add(&mut self, subjects_and_sizes: Vec<(String, usize)>) -> Range<Id> {
        let (first, after) = (self.sent.len(), self.last_seq());
        let batch = first..first + subjects_and_sizes.len();
        let sent = |(subject, size)| Sent { subject, size, batch: batch.clone(), after, seq: None };
        self.sent.extend(subjects_and_sizes.into_iter().map(sent));
        batch
    }

    pub(super) fn subject(&self, id: Id) -> String {
        self.sent[id].subject.clone()
    }

    /// The subject of the message with this sequence, if some client knows that message.
    pub(super) fn subject_at(&self, seq: u64) -> Option<&str> {
        self.ids.get(&seq).map(|&id| &*self.sent[id].subject)
    }

    pub(super) fn payload(&self, id: Id) -> Vec<u8> {
        let part = format!("m{id:05} ");
        part.repeat(1 + self.sent[id].size / part.len()).into()
    }

    pub(super) fn seq(&self, id: Id) -> Option<u64> {
        self.sent[id].seq
    }

    /// The sequences whose message some client knows.
    pub(super) fn seqs(&self) -> impl DoubleEndedIterator<Item = u64> {
        self.ids.keys().copied()
    }

    pub(super) fn knows(&self, seq: u64) -> bool {
        self.ids.contains_key(&seq)
    }

    pub(super) fn last_seq(&self) -> u64 {
        self.seqs().next_back().unwrap_or(0)
    }

    /// Records that the cluster has given a message a sequence. That decides the sequences of its
    /// whole batch.
    pub(super) fn record(&mut self, id: Id, seq: u64) {
        let (label, Sent { batch, after, .. }) = (&self.label, &self.sent[id]);
        let first = seq.saturating_sub((id - batch.start) as u64);
        assert!(first > *after, "a sequence goes back: m{id} of {label} has {seq}, after {after}");
        for (id, seq) in batch.clone().zip(first..) {
            let known = *self.sent[id].seq.get_or_insert(seq);
            assert!(
                known == seq,
                "a message is stored twice: m{id} of {label} at {known} and {seq}"
            );
            let known = *self.ids.entry(seq).or_insert(id);
            assert!(
                known == id,
                "a sequence is given twice: {seq} of {label} to m{known} and m{id}"
            );
        }
    }

    /// Checks and records a message that the cluster has shown.
    pub(super) fn record_message(&mut self, seq: u64, subject: &str, payload: &[u8]) {
        let id = payload.get(1..6).and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        let id = id.filter(|&id: &Id| {
            self.sent.get(id).is_some_and(|it| it.subject == subject) && self.payload(id) == payload
        });
        let label = &self.label;
        self.record(
            id.unwrap_or_else(|| panic!("a message was never sent: {seq} of {label}")),
            seq,
        );
    }

    pub(super) fn has_unanswered_removal(&self) -> bool {
        self.requested != self.confirmed
    }

    pub(super) fn may_be_removed(&self, seq: u64) -> bool {
        self.requested.contains(seq) || self.is_acked_by_all(|acks| acks.sent.contains(&seq))
    }

    pub(super) fn must_be_removed(&self, seq: u64) -> bool {
        self.confirmed.contains(seq) || self.is_acked_by_all(|acks| acks.confirmed.contains(&seq))
    }

    fn is_acked_by_all(&self, has_acked: impl Fn(&Acks) -> bool) -> bool {
        self.acks_remove && self.consumers.values().all(has_acked)
    }
}

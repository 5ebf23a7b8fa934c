//! A reference model of the store, and random operations to apply to both the model and the store.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use alloc::{format, vec};

use fastrand::Rng;

use super::super::*;
use crate::subject::matches;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Message {
    pub(super) time: Date,
    pub(super) subject: Vec<u8>,
    pub(super) headers: Vec<u8>,
    pub(super) payload: Vec<u8>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Consumer {
    pub(super) meta: Vec<u8>,
    pub(super) snapshot: Vec<u8>,
    pub(super) records: Vec<Vec<u8>>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Stream {
    pub(super) meta: Vec<u8>,
    pub(super) messages: BTreeMap<u64, Message>,
    pub(super) last_seq: u64,
    pub(super) last_time: Option<Date>,
    pub(super) consumers: BTreeMap<ConsumerId, Consumer>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Model(pub(super) BTreeMap<StreamId, Stream>);

impl Model {
    /// Reads the whole contents of `store` into a model.
    pub(super) fn of(store: &mut Store) -> Self {
        let ids: Vec<_> = store.streams().map(|(id, meta)| (id, meta.to_vec())).collect();
        Self(ids.into_iter().map(|(id, meta)| (id, Stream::of(store, id, meta))).collect())
    }

    /// Applies one random change to the model and to `store`.
    pub(super) fn change(&mut self, store: &mut Store, rng: &mut Rng, storages: &[Storage]) {
        let storage = storages[rng.usize(..storages.len())];
        let Some(&id) = rng.choice(self.0.keys()).filter(|_| self.0.len() > 2 || rng.u8(..20) > 0)
        else {
            let meta = bytes(rng, 40);
            self.0
                .insert(store.create_stream(storage, &meta), Stream { meta, ..Stream::default() });
            return;
        };
        let stream = self.0.get_mut(&id).unwrap();
        match rng.u16(..1000) {
            0..2 => {
                store.delete_stream(id);
                self.0.remove(&id);
            }
            2..10 => {
                stream.meta = bytes(rng, 40);
                store.update_stream(id, storage, &stream.meta);
            }
            10..25 => stream.purge(store, id, rng),
            25..35 => stream.skip(store, id, rng),
            35..130 => stream.change_consumer(store, id, rng),
            130..360 => stream.remove(store, id, rng),
            _ => stream.append(store, id, rng),
        }
    }
}

impl Stream {
    fn of(store: &mut Store, id: StreamId, meta: Vec<u8>) -> Self {
        let (mut messages, mut from) = (BTreeMap::new(), 0);
        while let Some(seq) = store.index(id).next(&Filter::ALL, from) {
            match store.load(id, seq) {
                Ok(Some(StoredMessage { time, subject, headers, payload, .. })) => {
                    let (subject, headers, payload) =
                        (subject.into(), headers.into(), payload.into());
                    messages.insert(seq, Message { time, subject, headers, payload });
                }
                other => assert_eq!(other, Err(StoreError::Lost(seq))),
            }
            from = seq + 1;
        }
        let consumer = |saved: &SavedConsumer| Consumer {
            meta: saved.meta().into(),
            snapshot: saved.snapshot().into(),
            records: saved.records().map(Vec::from).collect(),
        };
        let consumers = store.consumers(id).map(|(id, saved)| (id, consumer(saved))).collect();
        let State { last_seq, last_time, messages: count, .. } = store.index(id).state();
        assert_eq!(count, messages.len() as u64);
        Self { meta, messages, last_seq, last_time, consumers }
    }

    pub(super) fn append(&mut self, store: &mut Store, id: StreamId, rng: &mut Rng) {
        let seq = self.last_seq + if rng.u8(..100) == 0 { rng.u64(1..700) } else { 1 };
        let (time, subject) = (self.later_time(rng), subject(rng));
        let headers = if rng.bool() { bytes(rng, 20) } else { Vec::new() };
        let longest = if rng.u8(..200) == 0 { 20_000 } else { 60 };
        let payload = bytes(rng, longest);
        let stored =
            StoredMessage { seq, time, subject: &subject, headers: &headers, payload: &payload };
        match store.append(id, &stored) {
            Ok(()) => {
                self.messages.insert(seq, Message { time, subject, headers, payload });
                (self.last_seq, self.last_time) = (seq, Some(time));
            }
            Err(error) => assert_eq!(Some(error), store.fault().cloned().map(StoreError::Disk)),
        }
    }

    fn skip(&mut self, store: &mut Store, id: StreamId, rng: &mut Rng) {
        let distance = if rng.u8(..8) == 0 { 1 << 34 } else { 5 };
        let (to, time) =
            (self.last_seq + rng.u64(1..distance), rng.bool().then(|| self.later_time(rng)));
        store.skip_to(id, to, time);
        (self.last_seq, self.last_time) = (to, time.or(self.last_time));
    }

    pub(super) fn remove(&mut self, store: &mut Store, id: StreamId, rng: &mut Rng) {
        let seq = self.random_seq(rng);
        let found = if rng.u8(..40) == 0 { store.erase(id, seq) } else { store.remove(id, seq) };
        assert_eq!(found, self.messages.remove(&seq).is_some());
    }

    fn purge(&mut self, store: &mut Store, id: StreamId, rng: &mut Rng) {
        let patterns = patterns(rng);
        let (filter, mut to_purge) = (Filter::new(&patterns), self.matching(&patterns));
        let purged = if rng.bool() {
            let before = if rng.u8(..4) == 0 { u64::MAX } else { self.random_seq(rng) };
            to_purge.retain(|&seq| seq < before);
            store.purge(id, &filter, before)
        } else {
            let keep = rng.usize(..to_purge.len() + 2);
            to_purge.truncate(to_purge.len().saturating_sub(keep));
            store.purge_keeping(id, &filter, keep as u64)
        };
        assert_eq!(purged, to_purge.len() as u64);
        self.messages.retain(|seq, _| to_purge.binary_search(seq).is_err());
    }

    fn change_consumer(&mut self, store: &mut Store, id: StreamId, rng: &mut Rng) {
        let data = bytes(rng, 30);
        let Some(&consumer) = rng.choice(self.consumers.keys()).filter(|_| rng.u8(..20) > 0) else {
            let consumer = store.create_consumer(id, &data);
            self.consumers.insert(consumer, Consumer { meta: data, ..Consumer::default() });
            return;
        };
        let saved = self.consumers.get_mut(&consumer).unwrap();
        match rng.u8(..12) {
            0 => {
                store.delete_consumer(id, consumer);
                self.consumers.remove(&consumer);
            }
            1 => {
                store.update_consumer(id, consumer, &data);
                saved.meta = data;
            }
            2 => {
                store.save_snapshot(id, consumer, &data);
                (saved.snapshot, saved.records) = (data, Vec::new());
            }
            _ => {
                store.save_record(id, consumer, &data);
                saved.records.push(data);
            }
        }
    }

    /// Checks one random query of each kind against `index`.
    pub(super) fn check_queries(&self, index: &Index, storage: Storage, rng: &mut Rng) {
        let (patterns, at) = (patterns(rng), self.random_seq(rng));
        let (filter, matching) = (Filter::new(&patterns), self.matching(&patterns));
        let ahead = &matching[matching.partition_point(|&seq| seq < at)..];
        let behind = &matching[..matching.partition_point(|&seq| seq <= at)];
        assert_eq!(index.next(&filter, at), ahead.first().copied());
        assert_eq!(index.count(&filter, at), ahead.len() as u64);
        assert_eq!(index.last(&filter, at), behind.last().copied());
        let with_headers =
            self.messages.range(at..).find(|(_, message)| !message.headers.is_empty());
        assert_eq!(index.next_with_headers(at), with_headers.map(|(&seq, _)| seq));

        let subject_of = |seq: &u64| &*self.messages[seq].subject;
        let lasts: BTreeMap<_, _> = behind.iter().map(|seq| (subject_of(seq), *seq)).collect();
        let mut lasts: Vec<_> = lasts.into_values().collect();
        lasts.sort_unstable();
        assert_eq!(index.last_per_subject(&filter, at), lasts);

        let mut subjects = BTreeMap::new();
        for &seq in &matching {
            let new = SubjectState { first: seq, last: seq, count: 0 };
            let state = subjects.entry(subject_of(&seq)).or_insert(new);
            (state.last, state.count) = (seq, state.count + 1);
        }
        assert_eq!(index.subjects(&filter).collect::<BTreeMap<_, _>>(), subjects);
        assert!(subjects.iter().all(|(subject, &state)| index.subject(subject) == Some(state)));

        let time = self.messages.get(&at).map_or(self.later_time(rng), |message| message.time);
        let since = self.messages.iter().find(|(_, message)| message.time >= time);
        assert_eq!(index.seq_at(time), since.map_or(self.last_seq + 1, |(&seq, _)| seq));
        self.check_state(index, storage);
    }

    fn check_state(&self, index: &Index, storage: Storage) {
        let (state, first) = (index.state(), self.messages.first_key_value());
        let size = |message: &Message| {
            storage.size_of(&message.subject, &message.headers, &message.payload)
        };
        assert_eq!(state.bytes, self.messages.values().map(size).sum::<u64>());
        assert_eq!(state.first_time, first.map(|(_, message)| message.time));
        let after = self.last_seq + u64::from(self.last_seq > 0);
        assert_eq!(state.first_seq, first.map_or(after, |(&seq, _)| seq));
        assert_eq!(state.deleted + self.messages.len() as u64, after - state.first_seq);
        let deleted = (state.first_seq..after).filter(|seq| !self.messages.contains_key(seq));
        assert!(index.deleted().take(100).eq(deleted.take(100)));
    }

    fn matching(&self, patterns: &[Vec<u8>]) -> Vec<u64> {
        let is_match =
            |subject| patterns.is_empty() || patterns.iter().any(|one| matches(one, subject));
        self.messages
            .iter()
            .filter(|(_, message)| is_match(&message.subject))
            .map(|(&seq, _)| seq)
            .collect()
    }

    /// A random sequence, usually of a live message or next to one.
    fn random_seq(&self, rng: &mut Rng) -> u64 {
        let near = match rng.u8(..6) {
            0 => self.messages.keys().next(),
            1 => self.messages.keys().next_back(),
            _ => rng.choice(self.messages.keys()),
        };
        near.map_or(0, |seq| seq + [0, 1, 1, 1, 1, 2][rng.usize(..6)] - 1)
    }

    fn later_time(&self, rng: &mut Rng) -> Date {
        let step = 1 << rng.u8(..40);
        Date::from_unix_nanos(self.last_time.map_or(1 << 60, Date::unix_nanos) + rng.u64(..step))
    }
}

/// A random subject. A few subjects are common, and many are rare.
fn subject(rng: &mut Rng) -> Vec<u8> {
    let prefix = ["e.1", "e.1.x", "e.2", "a", "b", "c.d"]
        [if rng.u8(..8) == 0 { rng.usize(..3) } else { rng.usize(3..6) }];
    let spread = if rng.bool() { 3 } else { 300 };
    format!("{}.{}", prefix, rng.u16(..spread)).into()
}

fn patterns(rng: &mut Rng) -> Vec<Vec<u8>> {
    let wildcards =
        ["a.*", "*.1", "c.>", "*.*.7", "*.*", "x.>", "e.1.*", "e.1.>", "e.2.*", "e.*.1"];
    let count = rng.usize(..4);
    let pattern =
        |_| if rng.bool() { subject(rng) } else { wildcards[rng.usize(..wildcards.len())].into() };
    (0..count).map(pattern).collect()
}

/// Random bytes. Half of the results compress well.
fn bytes(rng: &mut Rng, longest: usize) -> Vec<u8> {
    let mut bytes = vec![rng.u8(..); rng.usize(..=longest)];
    if rng.bool() {
        rng.fill(&mut bytes);
    }
    bytes
}

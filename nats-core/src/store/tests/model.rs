//! A reference model of the store, and random operations to apply to both the model and the store.

use alloc::vec;

use super::super::index::{State, SubjectState};
use super::*;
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

/// The effect of a random operation on a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    Nothing,
    Changed,
    Redefined,
}

impl Model {
    /// Reads the whole contents of a store into a model.
    pub(super) fn of(fixture: &mut Fixture) -> Self {
        let ids: Vec<_> = fixture.store.streams().map(|(id, meta)| (id, meta.to_vec())).collect();
        Self(ids.into_iter().map(|(id, meta)| (id, Stream::of(fixture, id, meta))).collect())
    }

    /// Applies one random change to the model and to `store`.
    pub(super) fn change(&mut self, store: &mut Store, rng: &mut Rng, storages: &[Storage]) {
        let storage = storages[rng.usize(..storages.len())];
        let Some(&id) = rng.choice(self.0.keys()).filter(|_| self.0.len() > 2 || rng.u8(..20) > 0)
        else {
            let meta = bytes(rng, 40);
            let id = store.create_stream(storage, &meta, None);
            self.0.insert(id, Stream { meta, ..Stream::default() });
            return;
        };
        if rng.u16(..500) == 0 {
            store.delete_stream(id);
            self.0.remove(&id);
        } else {
            self.0.get_mut(&id).unwrap().change(store, id, rng, storage);
        }
    }

    /// A summary of how this model differs from each of `others`.
    pub(super) fn differences(&self, others: &[Self]) -> String {
        let summary = |model: &Self, id| {
            let stream = model.0.get(id)?;
            Some((
                stream.last_seq,
                stream.consumers.len(),
                Vec::from_iter(stream.messages.keys().copied()),
            ))
        };
        let mut text = String::new();
        for (at, other) in others.iter().enumerate() {
            let ids = BTreeSet::from_iter(self.0.keys().chain(other.0.keys()));
            for id in ids.into_iter().filter(|id| self.0.get(id) != other.0.get(id)) {
                let (found, expected) = (summary(self, id), summary(other, id));
                text += &format!("state {at}, {id:?}: found {found:?}, expected {expected:?}\n");
            }
        }
        text
    }
}

/// Removes the matching messages before the sequence `before`, and returns how many there were.
pub(super) fn remove_matching(
    store: &mut Store,
    id: StreamId,
    filter: &Filter,
    before: u64,
) -> u64 {
    let (mut from, mut removed) = (0, 0);
    loop {
        match store.search(id, filter, from) {
            Next::Found(seq) if seq < before => {
                removed += u64::from(store.remove(id, seq));
                from = seq + 1;
            }
            Next::ResumeAt(seq) => {
                assert!(seq > from, "the search makes no progress");
                from = seq;
            }
            Next::Found(_) | Next::End => return removed,
        }
    }
}

impl From<StoredMessage<'_>> for Message {
    fn from(StoredMessage { time, subject, headers, payload, .. }: StoredMessage<'_>) -> Self {
        Self { time, subject: subject.into(), headers: headers.into(), payload: payload.into() }
    }
}

impl Stream {
    /// Applies one random change to this stream and to `store`.
    pub(super) fn change(
        &mut self,
        store: &mut Store,
        id: StreamId,
        rng: &mut Rng,
        storage: Storage,
    ) -> Effect {
        let before = (self.messages.len(), self.last_seq);
        match rng.u16(..1000) {
            0..8 => {
                self.meta = bytes(rng, 40);
                store.update_stream(id, storage, &self.meta);
                return Effect::Redefined;
            }
            8..10 => {
                store.clear(id);
                self.messages.clear();
            }
            10..25 => self.purge(store, id, rng),
            25..35 => self.skip(store, id, rng),
            35..130 => {
                self.change_consumer(store, id, rng);
                return Effect::Changed;
            }
            130..360 => self.remove(store, id, rng),
            _ => self.append(store, id, rng),
        }
        if before == (self.messages.len(), self.last_seq) {
            Effect::Nothing
        } else {
            Effect::Changed
        }
    }

    fn of(fixture: &mut Fixture, id: StreamId, meta: Vec<u8>) -> Self {
        let (mut messages, mut from) = (BTreeMap::new(), 0);
        while let Some(seq) = fixture.store.index(id).next(from) {
            let access = if id.0.is_multiple_of(2) { Access::Random } else { Access::Sequential };
            let loaded = fixture.wait(|store| Ok(store.load(id, seq, access)?.map(Message::from)));
            messages.extend(loaded.unwrap().map(|message| (seq, message)));
            from = seq + 1;
        }
        let store = &fixture.store;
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
        let before = if rng.u8(..4) == 0 { u64::MAX } else { self.random_seq(rng) };
        let mut to_purge = self.matching(&patterns);
        to_purge.retain(|&seq| seq < before);
        let purged = remove_matching(store, id, &Filter::new(&patterns), before);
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

    /// Checks one random query of each kind. Long ones are answered by jobs.
    pub(super) fn check_queries(&self, fixture: &mut Fixture, id: StreamId, storage: Storage) {
        let rng = &mut fixture.rng.fork();
        let (patterns, at) = (patterns(rng), self.random_seq(rng));
        let (filter, matching) = (Filter::new(&patterns), self.matching(&patterns));
        let ahead = &matching[matching.partition_point(|&seq| seq < at)..];
        let behind = &matching[..matching.partition_point(|&seq| seq <= at)];
        assert_eq!(fixture.wait(|store| store.next(id, &filter, at)), Ok(ahead.first().copied()));
        assert_eq!(fixture.wait(|store| store.count(id, &filter, at)), Ok(ahead.len() as u64));
        assert_eq!(fixture.wait(|store| store.last(id, &filter)), Ok(matching.last().copied()));
        let search = index::Search::new(fixture.store.index(id), &filter, u64::MAX);
        assert_eq!(search.last(at), behind.last().copied());
        let keep = rng.usize(..matching.len() + 2);
        let cutoff = fixture.wait(|store| store.cutoff(id, &filter, keep as u64));
        assert_eq!(cutoff, Ok(matching.iter().rev().nth(keep).map_or(0, |seq| seq + 1)));
        let with_headers =
            self.messages.range(at..).find(|(_, message)| !message.headers.is_empty());
        let mut next = Next::ResumeAt(at);
        while let Next::ResumeAt(from) = next {
            next = fixture.store.index(id).next_with_headers(from, 2);
        }
        assert_eq!(next, with_headers.map_or(Next::End, |(&seq, _)| Next::Found(seq)));

        let subject_of = |seq: &u64| &*self.messages[seq].subject;
        let lasts: BTreeMap<_, _> = behind.iter().map(|seq| (subject_of(seq), *seq)).collect();
        let mut lasts: Vec<_> = lasts.into_values().collect();
        lasts.sort_unstable();
        assert_eq!(fixture.wait(|store| store.last_per_subject(id, &filter, at)), Ok(lasts.into()));

        let mut subjects = BTreeMap::new();
        for &seq in &matching {
            let new = SubjectState { first: seq, last: seq, count: 0 };
            let state = subjects.entry(subject_of(&seq)).or_insert(new);
            (state.last, state.count) = (seq, state.count + 1);
        }
        let (offset, limit) = if rng.bool() { (0, usize::MAX) } else { (rng.usize(..5), 7) };
        let page = fixture.wait(|store| store.subjects(id, &filter, offset, limit)).unwrap();
        let counts = subjects.iter().skip(offset).take(limit);
        let counts =
            counts.map(|(name, state)| (String::from_utf8_lossy(name).into(), state.count));
        assert_eq!((page.total, &*page.counts), (subjects.len(), &counts.collect()));
        let index = fixture.store.index(id);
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

    pub(super) fn matching(&self, patterns: &[Vec<u8>]) -> Vec<u64> {
        let is_match =
            |subject| patterns.is_empty() || patterns.iter().any(|one| matches(one, subject));
        self.messages
            .iter()
            .filter(|(_, message)| is_match(&message.subject))
            .map(|(&seq, _)| seq)
            .collect()
    }

    /// A random sequence, usually of a live message or next to one.
    pub(super) fn random_seq(&self, rng: &mut Rng) -> u64 {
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

pub(super) fn patterns(rng: &mut Rng) -> Vec<Vec<u8>> {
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

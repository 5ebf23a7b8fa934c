//! Random changes to a store whose jobs overlap, and the model of what each commit must do.

use core::mem;
use core::time::Duration;

use super::fixture::assert_recovers;
use super::model::{Effect, Message, Stream, patterns};
use super::*;

#[derive(Debug, Clone, Copy)]
pub(super) struct Faults {
    pub(super) errors: bool,
    pub(super) fills: bool,
    /// Whether the workload sometimes goes on from what a kill or a power cut leaves.
    pub(super) crashes: bool,
    /// Whether a power cut before each disk step is checked.
    pub(super) power_cuts: bool,
}

impl Faults {
    pub(super) fn inject(self, disk: &TestDisk, rng: &mut Rng) {
        match rng.u8(..16) {
            0..6 if self.errors => disk.fail(rng.u64(..20), [1, 1, 2, 6][rng.usize(..4)]),
            6 if self.errors => disk.fail_reads(true),
            7 if self.fills => disk.set_capacity(Some(disk.used() + rng.usize(..2) * 3000)),
            8..11 => disk.set_capacity(None),
            _ => disk.fail_reads(false),
        }
    }
}

/// The model's record of an unfinished commit. Streams are named by their owners.
#[derive(Debug, Default)]
struct Changes {
    touched: BTreeSet<StreamId>,
    redefined: BTreeSet<StreamId>,
    is_synced: bool,
    /// The stream and the unique payload of each erased message.
    erased: Vec<(StreamId, Vec<u8>)>,
}

pub(super) struct Workload {
    pub(super) fixture: Fixture,
    faults: Faults,
    owners: BTreeMap<StreamId, StreamId>,
    /// The sequences that each stream's unfinished purges have yet to remove.
    purges: BTreeMap<StreamId, Vec<u64>>,
    gathering: Changes,
    /// The commit in progress, and the state that it saves.
    writing: Option<(Changes, Model)>,
    /// The state at the last synced commit, and at each successful commit since.
    committed: Vec<Model>,
    /// The states of failed commits, which may be on disk until the log has been repaired.
    refused: Vec<Model>,
    undone: BTreeSet<StreamId>,
    /// The owners that have been told to wait, and are not ready yet.
    waiting: BTreeSet<StreamId>,
    /// The committed erases that have not been checked yet.
    erased: Vec<(StreamId, Vec<u8>)>,
    /// The last query that a job was started for: its stream, patterns and first sequence.
    query: Option<(StreamId, Vec<Vec<u8>>, u64)>,
}

impl Workload {
    pub(super) fn new(seed: u64, faults: Faults) -> Self {
        Self::on(Fixture::new(seed), faults, BTreeMap::new())
    }

    fn on(mut fixture: Fixture, faults: Faults, mut owners: BTreeMap<StreamId, StreamId>) -> Self {
        if faults.power_cuts {
            fixture.disk.record_power_cuts(fixture.rng.u64(..));
        }
        owners.retain(|id, _| fixture.model.0.contains_key(id));
        owners.iter().for_each(|(&id, &owner)| fixture.store.set_owner(id, owner));
        let mut workload = Self {
            committed: [fixture.model.clone()].into(),
            fixture,
            faults,
            owners,
            purges: BTreeMap::new(),
            gathering: Changes::default(),
            writing: None,
            refused: Vec::new(),
            undone: BTreeSet::new(),
            waiting: BTreeSet::new(),
            erased: Vec::new(),
            query: None,
        };
        workload.note_loaded(&Vec::from_iter(workload.fixture.model.0.keys().copied()));
        workload
    }

    pub(super) fn change(&mut self) {
        let (choice, streams) = (self.fixture.rng.u16(..1000), self.fixture.model.0.len());
        let Some(id) = self.usable_stream() else {
            let undone = self.fixture.rng.choice(self.undone.iter().copied());
            match undone.filter(|&owner| self.fixture.store.meta(owner).is_some()) {
                Some(owner) if choice < 30 => self.delete(owner),
                _ if streams < 3 => self.create(None),
                _ => {}
            }
            return;
        };
        let owner = self.owner_of(id);
        let effect = match choice {
            0..3 => return self.delete(id),
            3..20 if streams < 6 => return self.create((choice < 9).then_some(owner)),
            20..28 if id == owner => self.begin_purge(id),
            28..60 => self.continue_purges(id),
            60..75 => self.erase(id),
            _ => {
                let Fixture { store, model, rng, .. } = &mut self.fixture;
                let storage = ON_DISK[rng.usize(..2)];
                model.0.get_mut(&id).unwrap().change(store, id, rng, storage)
            }
        };
        self.note_change(owner, effect);
    }

    /// Reads a message and asks a query, which must either wait or agree with the model.
    pub(super) fn read(&mut self) {
        let Some(id) = self.usable_stream() else { return };
        let owner = self.owner_of(id);
        let Fixture { store, model, rng, .. } = &mut self.fixture;
        let stream = &model.0[&id];
        let seq = stream.random_seq(rng);
        match store.load(id, seq, if rng.bool() { Access::Random } else { Access::Sequential }) {
            Ok(found) => assert_eq!(found.map(Message::from).as_ref(), stream.messages.get(&seq)),
            Err(StoreError::Pending(_)) => drop(self.waiting.insert(owner)),
            Err(error) => assert!(self.faults.errors && matches!(error, StoreError::Disk(_))),
        }
        let asked = self.query.take().filter(|(asked, ..)| *asked == id);
        let (_, patterns, from) = asked.unwrap_or_else(|| (id, patterns(rng), seq));
        match store.count(id, &Filter::new(&patterns), from) {
            Ok(count) => {
                let matching = stream.matching(&patterns).into_iter();
                assert_eq!(count, matching.filter(|&seq| seq >= from).count() as u64);
            }
            Err(error) => {
                assert_eq!(error, StoreError::Pending(Wait::Query));
                self.waiting.insert(owner);
                self.query = Some((id, patterns, from));
            }
        }
    }

    pub(super) fn poll_job(&mut self) -> Option<StoreJob> {
        let job = self.fixture.store.poll_job()?;
        if job.is_commit() {
            // A crash or a reload completes the purges that have begun.
            let mut state = self.fixture.model.clone();
            for (id, seqs) in &self.purges {
                let messages = &mut state.0.get_mut(id).unwrap().messages;
                seqs.iter().for_each(|seq| drop(messages.remove(seq)));
            }
            let earlier = self.writing.replace((mem::take(&mut self.gathering), state));
            assert!(earlier.is_none(), "one commit is written at a time");
        }
        Some(job)
    }

    pub(super) fn handle_outcome(&mut self, outcome: StoreOutcome) {
        self.check_power_cuts();
        self.fixture.store.handle_outcome(outcome);
        self.handle_events();
    }

    pub(super) fn maintain(&mut self, elapsed: Duration, budget: u64) {
        self.fixture.now = self.fixture.now + elapsed;
        self.fixture.store.maintain(self.fixture.now, budget);
        self.handle_events();
    }

    /// Goes on from what a kill or a power cut leaves.
    pub(super) fn crash(&mut self) {
        self.check_power_cuts();
        let Fixture { disk, rng, .. } = &mut self.fixture;
        let is_kill = rng.bool();
        let disk = if is_kill { disk.after_kill() } else { disk.after_power_cut(rng.u64(..)) };
        let model = assert_recovers(&disk.after_kill(), &self.allowed()).model;
        let fixture = Fixture { model, ..Fixture::unread(disk, self.fixture.rng.u64(..)) };
        let erased = mem::take(&mut self.erased);
        *self = Self::on(fixture, self.faults, mem::take(&mut self.owners));
        // Nothing waits for these erases now, but they must be done once the store is idle. A power
        // cut may have lost them with their commits.
        let gone =
            erased.into_iter().filter(|_| is_kill).map(|(_, payload)| (StreamId(0), payload));
        self.erased.extend(gone);
    }

    pub(super) fn check_idle(&mut self) {
        self.check_power_cuts();
        assert_eq!((&self.undone, &self.waiting), (&[].into(), &[].into()));
        let fixture = &mut self.fixture;
        assert_eq!(fixture.store.fault(), None);
        assert!(fixture.model.0.keys().all(|&id| !fixture.store.is_erasing(id)));
        assert!(
            !self.erased.drain(..).any(|(_, payload)| any_file_contains(&fixture.disk, payload))
        );
        fixture.assert_no_garbage();
        let contents = fixture.contents();
        assert!(
            contents == fixture.model,
            "{}",
            contents.differences(core::slice::from_ref(&fixture.model))
        );
        assert_recovers(&fixture.disk.after_kill(), &self.committed[self.committed.len() - 1..]);
    }

    fn create(&mut self, owner: Option<StreamId>) {
        let id = self.fixture.store.create_stream(Storage::File, b"", owner);
        self.fixture.model.0.insert(id, Stream::default());
        self.owners.extend(owner.map(|owner| (id, owner)));
        self.note_change(owner.unwrap_or(id), Effect::Redefined);
    }

    fn delete(&mut self, id: StreamId) {
        let owned = self.owners.iter().filter(|(_, owner)| **owner == id).map(|(&owned, _)| owned);
        for id in [id].into_iter().chain(owned) {
            if self.fixture.store.meta(id).is_some() {
                self.fixture.store.delete_stream(id);
            }
            self.fixture.model.0.remove(&id);
            self.purges.remove(&id);
        }
        self.undone.remove(&id);
        self.waiting.remove(&self.owner_of(id));
        self.note_change(self.owner_of(id), Effect::Changed);
    }

    fn begin_purge(&mut self, id: StreamId) -> Effect {
        let Fixture { store, model, rng, .. } = &mut self.fixture;
        let (patterns, before) = (patterns(rng), model.0[&id].random_seq(rng));
        store.begin_purge(id, &Filter::new(&patterns), before);
        let matching = model.0[&id].matching(&patterns).into_iter();
        self.purges.entry(id).or_default().extend(matching.filter(|&seq| seq < before));
        Effect::Changed
    }

    fn continue_purges(&mut self, id: StreamId) -> Effect {
        let Some(seqs) = self.purges.get_mut(&id) else { return Effect::Nothing };
        let (Fixture { store, model, .. }, mut effect) = (&mut self.fixture, Effect::Nothing);
        for seq in seqs.drain(..seqs.len().min(10)) {
            model.0.get_mut(&id).unwrap().messages.remove(&seq);
            if store.remove(id, seq) {
                effect = Effect::Changed;
            }
        }
        if seqs.is_empty() {
            store.end_purges(id);
            self.purges.remove(&id);
            return Effect::Changed;
        }
        effect
    }

    /// Erases a message whose payload is random, so that no other message has those bytes.
    fn erase(&mut self, id: StreamId) -> Effect {
        let Fixture { store, model, rng, .. } = &mut self.fixture;
        let stream = model.0.get_mut(&id).unwrap();
        let is_unique = |it: &Message| it.payload.len() > 16 && it.payload[..4] != it.payload[1..5];
        let found = stream.messages.range(stream.random_seq(rng)..).find(|(_, it)| is_unique(it));
        let Some((&seq, _)) = found else { return Effect::Nothing };
        assert!(store.erase(id, seq));
        self.gathering.erased.push((id, stream.messages.remove(&seq).unwrap().payload));
        if store.is_erasing(id) {
            self.waiting.insert(self.owner_of(id));
        }
        Effect::Changed
    }

    fn note_change(&mut self, owner: StreamId, effect: Effect) {
        if effect == Effect::Nothing {
            return;
        }
        self.gathering.touched.insert(owner);
        self.gathering.redefined.extend((effect == Effect::Redefined).then_some(owner));
        match self.fixture.rng.u8(..10) {
            0 => self.fixture.store.hold(owner, Flush::Write),
            1 => {
                self.fixture.store.hold(owner, Flush::Sync);
                self.gathering.is_synced = true;
            }
            _ => {}
        }
    }

    /// Notes that the next commit has the removals of the purges that loading has completed.
    fn note_loaded(&mut self, ids: &[StreamId]) {
        for &id in ids {
            if self.fixture.store.streams[&id].unlogged.ends_purges {
                self.gathering.touched.insert(self.owner_of(id));
            }
        }
    }

    fn owner_of(&self, id: StreamId) -> StreamId {
        self.owners.get(&id).copied().unwrap_or(id)
    }

    /// A random stream, unless it must wait.
    fn usable_stream(&mut self) -> Option<StreamId> {
        let id = *self.fixture.rng.choice(self.fixture.model.0.keys())?;
        let owner = self.owner_of(id);
        let must_wait = self.fixture.store.must_wait(owner);
        assert!(must_wait || !self.undone.contains(&owner));
        self.waiting.extend(must_wait.then_some(owner));
        (!must_wait).then_some(id)
    }

    fn handle_events(&mut self) {
        while let Some(event) = self.fixture.store.poll_event() {
            match event {
                Event::Committed(_) => {
                    let (mut changes, state) = self.writing.take().unwrap();
                    if changes.is_synced {
                        self.committed.clear();
                    }
                    if self.committed.last() != Some(&state) {
                        self.committed.push(state);
                    }
                    self.refused.clear();
                    self.erased.append(&mut changes.erased);
                }
                Event::Failed { undone, .. } => self.undo(undone),
                Event::Reloaded { owner, members } => {
                    assert!(self.undone.remove(&owner));
                    self.waiting.remove(&owner);
                    self.note_loaded(&members);
                }
                Event::Ready(id) => drop(self.waiting.remove(&self.owner_of(id))),
                Event::Loss(loss) => panic!("{loss:?}"),
                Event::Log(_, line) => {
                    assert!(line.contains("refused") || line.contains("works again"), "{line}");
                    assert!(self.faults.errors || self.faults.fills, "{line}");
                }
            }
        }
        assert_eq!(self.fixture.store.files.damaged, [].into());
        self.check_erases();
    }

    fn undo(&mut self, undone: BTreeSet<StreamId>) {
        let (failed, state) = self.writing.take().unwrap();
        assert_eq!(undone, &failed.touched | &self.gathering.redefined);
        self.refused.push(state);
        let is_undone = |id: &StreamId| undone.contains(self.owners.get(id).unwrap_or(id));
        let model = &mut self.fixture.model.0;
        model.retain(|id, _| !is_undone(id));
        let committed = self.committed.last().unwrap().0.iter();
        model.extend(committed.filter(|(id, _)| is_undone(id)).map(|(&id, it)| (id, it.clone())));
        self.purges.retain(|id, _| !is_undone(id));
        self.gathering.erased.retain(|(id, _)| !is_undone(id));
        self.gathering.touched.retain(|id| !is_undone(id));
        self.gathering.redefined.clear();
        self.undone.extend(undone);
    }

    fn check_erases(&mut self) {
        let Fixture { store, disk, rng, .. } = &mut self.fixture;
        let has_ended = |(id, _): &mut (StreamId, _)| {
            *id != StreamId(0) && store.fault().is_none() && !store.is_erasing(*id)
        };
        for (id, payload) in self.erased.extract_if(.., has_ended) {
            assert!(!any_file_contains(disk, &payload), "{id:?}");
            assert!(!any_file_contains(&disk.after_power_cut(rng.u64(..)), &payload), "{id:?}");
        }
    }

    /// The states that a crash may leave.
    fn allowed(&self) -> Vec<Model> {
        let writing = self.writing.iter().map(|(_, state)| state);
        self.committed.iter().chain(&self.refused).chain(writing).cloned().collect()
    }

    fn check_power_cuts(&self) {
        let cuts = self.fixture.disk.take_power_cuts();
        if !cuts.is_empty() {
            let allowed = self.allowed();
            cuts.iter().for_each(|cut| drop(assert_recovers(cut, &allowed)));
        }
    }
}

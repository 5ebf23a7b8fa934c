//! A store on a simulated disk, whose jobs run one at a time.

use core::mem;
use core::time::Duration;

use super::*;

/// More jobs than any test causes without a change or a timer in between.
const MAX_JOBS: usize = 5000;

/// A store, its disk, the model of its expected contents, and the events so far.
pub(super) struct Fixture {
    pub(super) disk: TestDisk,
    pub(super) store: Store,
    pub(super) model: Model,
    pub(super) rng: Rng,
    pub(super) now: Time,
    pub(super) log_lines: Vec<(Level, String)>,
    pub(super) losses: Vec<MessageLoss>,
    /// The other events.
    pub(super) events: Vec<Event>,
}

pub(super) fn message<'a>(seq: u64, subject: &'a str, payload: &'a [u8]) -> StoredMessage<'a> {
    StoredMessage {
        seq,
        time: Date::UNIX_EPOCH,
        subject: subject.as_bytes(),
        headers: &[],
        payload,
    }
}

pub(super) fn any_file_contains(disk: &TestDisk, text: impl AsRef<[u8]>) -> bool {
    disk.files().values().any(|bytes| memchr::memmem::find(bytes, text.as_ref()).is_some())
}

impl Fixture {
    pub(super) fn new(seed: u64) -> Self {
        Self::on(TestDisk::default(), seed)
    }

    /// Opens the store on `disk`, and reads it into the model.
    pub(super) fn on(disk: TestDisk, seed: u64) -> Self {
        let mut fixture = Self::unread(disk, seed);
        fixture.model = fixture.contents();
        fixture
    }

    /// Opens the store on `disk`, and runs no job.
    pub(super) fn unread(disk: TestDisk, seed: u64) -> Self {
        Self::with_store(open(&disk).unwrap(), disk, seed)
    }

    /// Wraps a store that was opened on `disk`.
    pub(super) fn with_store(store: Store, disk: TestDisk, seed: u64) -> Self {
        let mut fixture = Self {
            store,
            disk,
            model: Model::default(),
            rng: Rng::with_seed(seed),
            now: Time::UNIX_EPOCH,
            log_lines: Vec::new(),
            losses: Vec::new(),
            events: Vec::new(),
        };
        fixture.drain_events();
        fixture
    }

    pub(super) fn create(&mut self, storage: Storage) -> StreamId {
        self.store.create_stream(storage, b"", None)
    }

    pub(super) fn change(&mut self, storages: &[Storage]) {
        for _ in 0..self.rng.usize(1..12) {
            self.model.change(&mut self.store, &mut self.rng, storages);
        }
    }

    pub(super) fn run_job(&mut self, job: StoreJob) {
        self.store.handle_outcome(job.run(&self.disk));
        self.drain_events();
    }

    /// Runs the next job, and returns whether there was one.
    pub(super) fn run_next_job(&mut self) -> bool {
        self.store.maintain(self.now, u64::from(u32::MAX));
        self.drain_events();
        self.store.poll_job().map(|job| self.run_job(job)).is_some()
    }

    /// Runs jobs until there are none, without advancing time.
    pub(super) fn run_jobs(&mut self) {
        assert!((0..MAX_JOBS).any(|_| !self.run_next_job()), "the jobs never end");
    }

    /// Returns the job that writes the changes so far, and runs the jobs that come before it.
    pub(super) fn start_commit(&mut self, flush: Flush) -> StoreJob {
        self.store.gathering.flush = Some(flush);
        loop {
            match self.store.poll_job().expect("a commit is due") {
                job if job.is_commit() => return job,
                job => self.run_job(job),
            }
        }
    }

    /// Writes the changes so far, and starts no job after that.
    pub(super) fn commit(&mut self, flush: Flush) -> Result<(), DiskError> {
        let job = self.start_commit(flush);
        self.events.clear();
        self.run_job(job);
        let result = self.events.iter().find_map(|event| match event {
            Event::Committed(_) => Some(Ok(())),
            Event::Failed { error, .. } => Some(Err(error.clone())),
            _ => None,
        });
        result.expect("the end of a commit is reported")
    }

    /// Advances time a little, and runs the jobs that are due.
    pub(super) fn maintain(&mut self) {
        self.run_jobs();
        self.now = self.now + Duration::from_millis(400);
        self.run_jobs();
    }

    /// Advances time until the store has no job and no timer left.
    pub(super) fn run_until_idle(&mut self) {
        for _ in 0..1000 {
            self.run_jobs();
            let Some(next) = self.store.poll_timeout() else { return };
            self.now = self.now.max(next);
        }
        let files = self.disk.files().into_iter().map(|(file, it)| format!("{file}: {}", it.len()));
        panic!(
            "maintenance never finishes: {:?} {:?}",
            self.log_lines.last(),
            Vec::from_iter(files)
        );
    }

    /// Advances time until every undone stream has been reloaded.
    pub(super) fn await_reloads(&mut self) {
        for _ in 0..100 {
            if !self.store.is_reloading() {
                return;
            }
            self.maintain();
        }
        panic!("the reload never succeeds");
    }

    pub(super) fn commit_and_maintain(&mut self) {
        self.commit(Flush::Sync).unwrap();
        self.maintain();
    }

    pub(super) fn checkpoint(&mut self) {
        self.store.logs.request_checkpoint(CheckpointReason::Routine);
        self.run_jobs();
    }

    pub(super) fn run(&mut self, rounds: usize, storages: &[Storage]) {
        for _ in 0..rounds {
            self.change(storages);
            self.commit_and_maintain();
        }
    }

    pub(super) fn restart(&mut self) {
        self.store.close();
        self.run_jobs();
        self.reopen();
    }

    /// Opens the store again without closing it, as after a kill.
    pub(super) fn reopen(&mut self) {
        self.store = open(&self.disk).unwrap();
        self.drain_events();
    }

    /// Appends a message on `subject`, without updating the model.
    pub(super) fn append(
        &mut self,
        id: StreamId,
        subject: &str,
        payload: &[u8],
    ) -> Result<u64, StoreError> {
        let seq = self.store.index(id).last_seq() + 1;
        self.store.append(id, &message(seq, subject, payload)).map(|()| seq)
    }

    /// Appends and commits a message on `subject`, without updating the model.
    pub(super) fn publish(
        &mut self,
        id: StreamId,
        subject: &str,
        payload: &[u8],
    ) -> Result<u64, StoreError> {
        let seq = self.append(id, subject, payload)?;
        let result = self.commit(Flush::Sync);
        self.maintain();
        Ok(result.map(|()| seq)?)
    }

    /// Removes the messages on a subject, as a purge that fits in one commit does.
    pub(super) fn purge(&mut self, id: StreamId, subject: &str) -> u64 {
        let filter = Filter::new([subject]);
        self.store.begin_purge(id, &filter, u64::MAX);
        let purged = model::remove_matching(&mut self.store, id, &filter, u64::MAX);
        self.store.end_purges(id);
        purged
    }

    /// Repeats a call until it no longer waits for a job.
    pub(super) fn wait<T>(
        &mut self,
        mut call: impl FnMut(&mut Store) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        for _ in 0..MAX_JOBS {
            match call(&mut self.store) {
                Err(StoreError::Pending(_)) => {
                    let losses = self.losses.len();
                    let has_run = self.run_next_job();
                    assert!(has_run || self.losses.len() > losses, "the call waits for no job");
                }
                done => return done,
            }
        }
        panic!("the call waits for ever");
    }

    /// Reads the whole contents of the store.
    pub(super) fn contents(&mut self) -> Model {
        Model::of(self)
    }

    pub(super) fn take_log_lines(&mut self) -> Vec<(Level, String)> {
        mem::take(&mut self.log_lines)
    }

    pub(super) fn files_of(&self, kind: FileKind) -> BTreeSet<u64> {
        let files = self.disk.list().unwrap().into_iter();
        files.filter(|file| file.kind == kind).map(|file| file.number).collect()
    }

    /// Checks that an idle store has only the files that it needs, and knows how much of each is
    /// live.
    pub(super) fn assert_no_garbage(&self) {
        let (mut live, mut snapshots) = (BTreeMap::new(), BTreeSet::new());
        for stream in self.store.streams.values() {
            for it in &stream.segments {
                assert_eq!(it.live, stream.index.bytes_in(it.segment.seqs.clone()));
                *live.entry(it.segment.number).or_insert(0) += it.live;
            }
            snapshots.extend(stream.index_snapshot.map(|snapshot| snapshot.file().number));
        }
        live.retain(|_, bytes| *bytes > 0);
        assert_eq!(self.store.files.live(), live);
        assert_eq!(self.files_of(FileKind::Segment), live.into_keys().collect());
        assert!(self.files_of(FileKind::Index).is_subset(&snapshots));
        assert_eq!(self.files_of(FileKind::Draft), [].into());
        let files = self.disk.files();
        let logs = files.iter().filter(|(file, _)| file.kind == FileKind::Log);
        let longest = logs.map(|(_, bytes)| bytes.len() as u64).max().unwrap();
        assert!(longest <= self.store.logs.limit() / 2, "a log of {longest} bytes");
    }

    fn drain_events(&mut self) {
        while let Some(event) = self.store.poll_event() {
            match event {
                Event::Log(level, line) => self.log_lines.push((level, line)),
                Event::Loss(loss) => self.losses.push(loss),
                other => self.events.push(other),
            }
        }
    }
}

/// Opens the disk left by a crash. The state must be one of `allowed`, with no damage reported.
pub(super) fn assert_recovers(disk: &TestDisk, allowed: &[Model]) -> Fixture {
    let mut fixture = Fixture::on(disk.clone(), 0);
    assert_eq!((fixture.take_log_lines(), &fixture.losses), ([].into(), &[].into()));
    assert!(allowed.contains(&fixture.model), "{}", fixture.model.differences(allowed));
    fixture
}

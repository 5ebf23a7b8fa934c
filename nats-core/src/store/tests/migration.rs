//! Opens a store of format 1, which is written here byte by byte.

use super::fixture::assert_recovers;
use super::frame::{HEAD_LEN, encode};
use super::stream::add_to_index;
use super::*;

const SALT: Salt = Salt(99);
const CATALOG_SALT: Salt = Salt(u64::from_le_bytes(*b"natsd js"));
const EPOCH: u64 = 4;
const LOG: FileName = FileKind::Log.file(0);
const ORDERS: StreamId = StreamId(1);

/// The messages that are left: the catalog lacks 3, and the log removes others in each way.
const LIVE: [u64; 9] = [1, 7, 9, 21, 23, 24, 25, 26, 27];

fn subject(seq: u64) -> &'static str {
    if seq.is_multiple_of(2) { "even" } else { "odd" }
}

fn payload(seq: u64) -> Vec<u8> {
    format!("message {seq:03} {:60}", "").into()
}

fn record(seq: u64) -> Vec<u8> {
    let mut record = Vec::new();
    message(seq, subject(seq), &payload(seq)).encode(&mut record);
    record
}

fn push(bytes: &mut Vec<u8>, salt: Salt, body: impl Serialize) {
    salt.frame(bytes, |out| encode(&body, out));
}

fn write(disk: &TestDisk, file: FileName, bytes: &[u8]) {
    disk.create(file).unwrap();
    disk.write(file, 0, bytes).unwrap();
    disk.sync(file).unwrap();
    disk.sync_folder().unwrap();
}

/// Writes a segment, and returns its entry in the catalog.
fn segment(disk: &TestDisk, number: u64, seqs: core::ops::Range<u64>) -> impl Serialize + use<> {
    let (salt, mut bytes) = (SALT.with(!number), Vec::new());
    for seq in seqs.clone() {
        salt.frame(&mut bytes, |out| out.extend([0].into_iter().chain(record(seq))));
    }
    let table_offset = bytes.len();
    push(&mut bytes, salt, (2_u8, 1_u32, &[(seqs.start, 0_u64)][..]));
    write(disk, FileKind::Segment.file(number), &bytes);
    let size = |seq| Storage::File.size_of(subject(seq).as_bytes(), b"", &payload(seq));
    let total: u64 = seqs.clone().map(size).sum();
    (number, seqs, table_offset, bytes.len(), total, total)
}

/// Writes an index snapshot of the first `messages`, and returns its entry in the catalog.
fn index_snapshot(disk: &TestDisk, number: u64, messages: u64) -> impl Serialize + use<> {
    let (mut index, mut bytes) = (Index::new(0), Vec::new());
    for seq in 1..=messages {
        add_to_index(&mut index, Storage::File, &message(seq, subject(seq), &payload(seq)));
    }
    index.chunks().for_each(|chunk| push(&mut bytes, SALT.with(!number), (1_u32, chunk)));
    write(disk, FileKind::Index.file(number), &bytes);
    (number, bytes.len(), messages, messages)
}

/// A store with segments, an index snapshot, messages in the catalog, and a log with spare room.
fn format_1_store() -> TestDisk {
    let disk = TestDisk::default();
    let segments = [segment(&disk, 1, 1..11), segment(&disk, 2, 11..21)];
    let snapshot = Some(index_snapshot(&disk, 3, 22));
    let consumers = BTreeMap::from([(2_u64, (&b"billing"[..], &b"snapshot"[..], &b""[..]))]);
    let (live, tail) = (&[(1_u64, 2_u64), (1, 21)][..], Vec::from_iter((21..25).flat_map(record)));
    let settings = (ORDERS, false, &b"orders"[..], consumers);
    let stream = (settings, 24_u64, Some(0_u64), live, &segments[..], snapshot, tail);
    let mut catalog = Vec::new();
    push(&mut catalog, CATALOG_SALT, (1_u32, EPOCH, SALT, 2_u64, 3_u64, &[stream][..]));
    (0..2).for_each(|copy| write(&disk, FileKind::Catalog.file(copy), &catalog));

    // An entry starts with 0 for a command and 1 for the end of a commit. A command starts with
    // the number that format 1 gives it.
    let (salt, mut log) = (SALT.with(EPOCH), Vec::new());
    let (append, remove, erase, purge, save_record, drop_file) =
        (2_u8, 4_u8, 5_u8, 6_u8, 10_u8, 11_u8);
    (25..28).for_each(|seq| push(&mut log, salt, (0_u8, ORDERS, append, record(seq))));
    push(&mut log, salt, (0_u8, ORDERS, save_record, 2_u64, &b"ack"[..]));
    push(&mut log, salt, (1_u8, 1_u32, 0_u64));
    let durable = log.len();
    push(&mut log, salt, (0_u8, ORDERS, purge, &[&b"even"[..]][..], 23_u64));
    (11..20_u64).step_by(2).for_each(|seq| push(&mut log, salt, (0_u8, ORDERS, remove, seq)));
    push(&mut log, salt, (0_u8, ORDERS, drop_file, 2_u64));
    push(&mut log, salt, (0_u8, ORDERS, erase, 5_u64));
    push(&mut log, salt, (1_u8, 1_u32, durable));
    log.resize(log.len() + 4 * LIMITS.spare_log as usize, 0);
    write(&disk, LOG, &log);
    disk.remove(FileKind::Segment.file(2)).unwrap();
    disk.sync_folder().unwrap();
    disk
}

/// Whether a release that knows only format 1 finds a later version where it looks for one.
fn is_refused_by_format_1(disk: &TestDisk) -> bool {
    let files = disk.files();
    let is_later_end = |(_, body): (_, &[u8])| matches!(body, [1, 2..=u8::MAX, ..]);
    (0..2).any(|copy| files[&FileKind::Catalog.file(copy)][HEAD_LEN] > 1)
        || SALT.with(EPOCH).frames(&files[&LOG]).any(is_later_end)
}

/// Checks that format 1 refuses `disk`, or finds every file as it left it and misses no commit.
fn assert_safe_for_format_1(disk: &TestDisk, original: &BTreeMap<FileName, Vec<u8>>) {
    if is_refused_by_format_1(disk) {
        return;
    }
    let files = disk.files();
    for (file, bytes) in original {
        let used = bytes.len() - if *file == LOG { 4 * LIMITS.spare_log as usize } else { 0 };
        assert!(files[file].starts_with(&bytes[..used]), "{file}");
    }
    let next_log = files.get(&FileKind::Log.file(1));
    assert!(next_log.is_none_or(|bytes| SALT.with(EPOCH + 1).frames(bytes).next().is_none()));
}

fn assert_migrated(fixture: &mut Fixture) {
    fixture.run_until_idle();
    fixture.assert_no_garbage();
    let files = fixture.disk.files();
    let version = crate::store::catalog::VERSION as u8;
    assert!((0..2).all(|copy| files[&FileKind::Catalog.file(copy)][HEAD_LEN] == version));
    assert!(!any_file_contains(&fixture.disk, payload(5)), "the erase is completed");
    assert_recovers(&fixture.disk.after_kill(), core::slice::from_ref(&fixture.model));
}

#[test]
fn a_store_of_format_1_opens_whole_with_or_without_its_index_snapshot() {
    let without_snapshot = format_1_store();
    without_snapshot.remove(FileKind::Index.file(3)).unwrap();
    for disk in [format_1_store(), without_snapshot] {
        let mut fixture = Fixture::on(disk, 0);
        let stream = &fixture.model.0[&ORDERS];
        let messages = stream.messages.iter().map(|(&seq, it)| (seq, it.payload.clone()));
        assert_eq!(Vec::from_iter(messages), LIVE.map(|seq| (seq, payload(seq))));
        let consumer = &stream.consumers[&ConsumerId(2)];
        assert_eq!((&*stream.meta, &*consumer.meta), (&b"orders"[..], &b"billing"[..]));
        assert_eq!(
            (&*consumer.snapshot, &*consumer.records),
            (&b"snapshot"[..], &[b"ack".into()][..])
        );
        assert_migrated(&mut fixture);
        assert_eq!((fixture.create(Storage::File), &fixture.log_lines), (StreamId(3), &[].into()));
    }
}

#[test]
fn a_power_cut_or_a_failure_at_any_step_of_the_migration_loses_nothing() {
    let (expected, original) = ([Fixture::on(format_1_store(), 0).model], format_1_store().files());
    for_each_seed(1, |seed| {
        for delay in 0..45 {
            let disk = format_1_store();
            disk.record_power_cuts(100 * seed + delay);
            disk.fail(delay, 1 + (seed + delay) % 3);
            // A start fails while the last commits cannot be synced.
            let store = (0..4).find_map(|_| open(&disk).ok()).unwrap();
            let mut fixture = Fixture::with_store(store, disk, 0);
            fixture.model = expected[0].clone();
            assert_migrated(&mut fixture);
            assert_eq!(fixture.contents(), expected[0]);
            for (at, cut) in fixture.disk.take_power_cuts().iter().enumerate() {
                assert_safe_for_format_1(cut, &original);
                let mut recovered = assert_recovers(cut, &expected);
                if at as u64 == delay {
                    assert_migrated(&mut recovered);
                }
            }
        }
    });
}

#[test]
fn a_store_of_format_1_is_encrypted_at_its_first_start_with_a_key() {
    let (expected, disk) = ([Fixture::on(format_1_store(), 0).model], format_1_store());
    assert!(any_file_contains(&disk, payload(LIVE[0])));
    Keys::CHACHA.apply(|| {
        drop(open(&disk).unwrap());
        assert!(!(1..28).any(|seq| any_file_contains(&disk, payload(seq))));
        assert_recovers(&disk, &expected);
    });
}

#[test]
fn a_store_of_format_1_opens_on_a_full_disk_and_can_be_purged() {
    let expected = Fixture::on(format_1_store(), 0).model;
    for free in (0..3000).step_by(100) {
        let disk = format_1_store();
        let original = disk.files();
        disk.set_capacity(Some(disk.used() + free));
        let mut fixture = Fixture::on(disk, 0);
        (0..10).for_each(|_| fixture.maintain());
        assert!(fixture.contents() == expected && !fixture.store.has_refused());
        assert_safe_for_format_1(&fixture.disk, &original);

        fixture.store.clear(ORDERS);
        assert_eq!(fixture.commit(Flush::Sync), Ok(()), "{free}");
        assert!(is_refused_by_format_1(&fixture.disk));
        fixture.maintain();
        assert_eq!(fixture.files_of(FileKind::Segment), [].into());
        fixture.disk.set_capacity(None);
        fixture.model = fixture.contents();
        assert_migrated(&mut fixture);
    }
}

#[test]
fn format_1_refuses_the_store_before_the_second_log_takes_a_commit() {
    let disk = format_1_store();
    // With an empty log, the migration has no command to commit.
    disk.damage(LOG, Vec::clear);
    let mut fixture = Fixture::unread(disk, 0);
    assert!(!is_refused_by_format_1(&fixture.disk));
    fixture.commit(Flush::Write).unwrap();
    assert!(fixture.store.file_jobs.sealed.is_some() && is_refused_by_format_1(&fixture.disk));
}

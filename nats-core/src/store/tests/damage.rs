use super::catalog::{Catalog, EncodedCatalog, VERSION};
use super::folder::Folder;
use super::*;

/// A store with segments, an index snapshot and a non-empty log.
fn populated_store(seed: u64, storage: Storage) -> Fixture {
    let mut fixture = Fixture::new(seed);
    let id = fixture.store.create_stream(storage, b"orders", None);
    fixture.store.create_consumer(id, b"billing");
    for round in 0..2 {
        fixture.restart();
        for at in 0..[150, 10][round] {
            fixture
                .publish(id, &format!("s.{}", at % 7), format!("message {at:040}").as_bytes())
                .unwrap();
        }
    }
    fixture.model = fixture.contents();
    let kinds: Vec<_> = fixture.disk.files().keys().map(|file| file.kind).collect();
    assert!(kinds.contains(&FileKind::Segment) && kinds.contains(&FileKind::Index));
    fixture
}

fn active_log(fixture: &Fixture) -> log::Log {
    let mut folder = Folder::new(&fixture.disk, fixture.store.salt, FileKeys::default());
    let loaded = EncodedCatalog::read(&mut folder, &[].into(), &mut keyring()).unwrap().unwrap();
    let catalog = loaded.encoded.decode();
    log::Log::open(&folder, catalog.epoch, FileKind::Log.file(catalog.log)).unwrap().0
}

/// The sequences missing from `after`. Asserts that the models are otherwise equal.
fn lost(before: &Model, after: &Model) -> Vec<u64> {
    let (mut expected, mut lost) = (before.clone(), Vec::new());
    for (id, stream) in &mut expected.0 {
        let is_gone = |seq: &u64, _: &mut _| !after.0[id].messages.contains_key(seq);
        lost.extend(stream.messages.extract_if(.., is_gone).map(|(seq, _)| seq));
    }
    assert_eq!(after, &expected);
    lost
}

fn damaged_copies(disk: &TestDisk) -> Vec<Vec<u8>> {
    let files = disk.files().into_iter();
    files.filter(|(file, _)| file.kind == FileKind::Damaged).map(|(_, bytes)| bytes).collect()
}

#[test]
fn a_flipped_bit_anywhere_is_logged_and_backed_up_and_loses_at_most_one_message() {
    let fixture = populated_store(1, Storage::File);
    let log = active_log(&fixture);
    for_each_seed(25, |seed| {
        let mut rng = Rng::with_seed(seed);
        // The reserve holds no data.
        let files = fixture.disk.files().into_iter();
        for (file, bytes) in files.filter(|(file, _)| file.kind != FileKind::Reserve) {
            // Skip the end of the log: the empty commit that records the last sync, and the unused
            // space.
            let len = if file.kind == FileKind::Log { log.len as usize - 16 } else { bytes.len() };
            let disk = fixture.disk.after_kill();
            disk.damage(file, |bytes| bytes[rng.usize(..len)] ^= 1 << rng.u8(..8));
            let damaged = disk.files()[&file].clone();

            let mut after = Fixture::on(disk, seed);
            assert!(lost(&fixture.model, &after.model).len() <= 1, "{file}");
            after.run_jobs();
            let log_lines = after.take_log_lines();
            assert!(
                matches!(&log_lines[..], [(Level::Error, text)] if text.contains(&format!("{file}"))),
                "{file}: {log_lines:?}"
            );
            after.commit_and_maintain();
            after.restart();
            assert_eq!(after.contents(), after.model);
            assert_eq!(
                (after.take_log_lines(), damaged_copies(&after.disk)),
                (Vec::new(), [damaged].into())
            );
        }
    });
}

#[test]
fn lost_messages_are_reported_whether_found_at_start_on_read_or_on_rewrite() {
    for storage in [Storage::File, Storage::Compressed] {
        for found_by in ["start", "read", "rewrite"] {
            let mut fixture = populated_store(1, storage);
            let (id, _) = fixture.store.streams().next().unwrap();
            let files = fixture.disk.files().into_keys();
            let segment = fixture.store.streams[&id].segments[0].segment.clone();
            let (erased, bytes) = (segment.seqs.end - 1, fixture.store.index(id).bytes());
            fixture.disk.damage(segment.file(), |bytes| bytes[..200].fill(0xff));
            if found_by == "start" {
                files
                    .filter(|file| file.kind == FileKind::Index)
                    .for_each(|file| fixture.disk.remove(file).unwrap());
            }
            fixture.reopen();
            if found_by == "rewrite" {
                fixture.store.erase(id, erased);
                fixture.model.0.get_mut(&id).unwrap().messages.remove(&erased);
                fixture.commit_and_maintain();
            }
            let contents = fixture.contents();
            let lost = lost(&fixture.model, &contents);
            fixture.run_jobs();
            let [loss] = &fixture.losses[..] else { panic!("{found_by}") };
            assert_eq!((loss.stream, &loss.seqs, lost[0]), (id, &lost, 1));
            assert!(found_by == "rewrite" || loss.bytes == bytes - fixture.store.index(id).bytes());
            assert_eq!(damaged_copies(&fixture.disk).len(), 1);
        }
    }
}

#[test]
fn with_any_file_but_the_log_emptied_or_missing_the_stream_opens_and_reuses_no_sequence() {
    let fixture = populated_store(1, Storage::File);
    for file in fixture.disk.files().into_keys().filter(|file| file.kind != FileKind::Log) {
        let (emptied, missing) = (fixture.disk.after_kill(), fixture.disk.after_kill());
        emptied.damage(file, Vec::clear);
        missing.remove(file).unwrap();
        for disk in [emptied, missing] {
            let mut after = Fixture::on(disk, 0);
            after.run_jobs();
            let lost = lost(&fixture.model, &after.model);
            assert_eq!(lost.is_empty(), file.kind != FileKind::Segment);
            assert!(lost.is_empty() || !after.take_log_lines().is_empty());
        }
    }
}

#[test]
fn a_store_with_no_readable_catalog_is_refused_and_left_untouched() {
    let fixture = populated_store(1, Storage::File);
    (0..2).for_each(|copy| fixture.disk.damage(FileKind::Catalog.file(copy), Vec::clear));
    let files = fixture.disk.files();
    assert_eq!(open(&fixture.disk).unwrap_err(), StoreError::NoCatalog);
    assert_eq!(fixture.disk.files(), files);
}

#[test]
fn a_store_of_a_later_format_is_refused_and_left_untouched() {
    let fixture = populated_store(1, Storage::File);
    let later = Catalog { version: VERSION + 1, epoch: 99, ..Catalog::empty(Salt(1)) };
    let folder = Folder::new(&fixture.disk, Salt(1), FileKeys::default());
    later.encode().unwrap().write_drafts(&folder).unwrap();
    EncodedCatalog::install(&folder).unwrap();
    let files = fixture.disk.files();
    assert_eq!(open(&fixture.disk).unwrap_err(), StoreError::Version(VERSION + 1));
    assert_eq!(fixture.disk.files(), files);
}

#[test]
fn a_log_with_a_commit_of_a_later_format_is_refused_and_left_untouched() {
    let fixture = populated_store(1, Storage::File);
    let log = active_log(&fixture);
    let salt = fixture.store.salt.with(log.epoch);
    fixture.disk.damage(log.file, |bytes| {
        bytes.truncate(log.len as usize);
        let (unknown_command, later_end) = ([0, 1, 99], [1, VERSION as u8 + 1, 0]);
        salt.frame(bytes, |body| body.extend(unknown_command));
        salt.frame(bytes, |body| body.extend(later_end));
    });
    let files = fixture.disk.files();
    assert_eq!(open(&fixture.disk).unwrap_err(), StoreError::Version(VERSION + 1));
    assert_eq!(fixture.disk.files(), files);
}

#[test]
fn a_failed_read_returns_an_error_and_removes_no_message() {
    let mut fixture = populated_store(1, Storage::File);
    let (id, _) = fixture.store.streams().next().unwrap();
    fixture.restart();
    fixture.disk.fail_reads(true);
    let read = fixture.wait(|store| store.load(id, 1, Access::Random).map(drop));
    assert!(matches!(read, Err(StoreError::Disk(_))));
    fixture.disk.fail_reads(false);
    assert_eq!(fixture.contents(), fixture.model);
}

#[test]
fn a_damaged_message_is_an_error_while_the_disk_fails_and_is_removed_once_it_works() {
    let mut fixture = populated_store(1, Storage::File);
    let (id, _) = fixture.store.streams().next().unwrap();
    fixture.restart();
    let file = fixture.store.streams[&id].segments[0].segment.file();
    fixture.disk.damage(file, |bytes| bytes[20] ^= 1);
    fixture.disk.fail(0, u64::MAX);
    let load = |store: &mut Store| Ok(store.load(id, 1, Access::Random)?.is_some());
    assert_eq!(fixture.wait(load), Err(StoreError::Damaged(1)));
    fixture.disk.fail(0, 0);
    fixture.run_until_idle();
    assert_eq!(fixture.wait(load), Ok(false));
    assert_eq!(lost(&fixture.model.clone(), &fixture.contents()), [1]);
}

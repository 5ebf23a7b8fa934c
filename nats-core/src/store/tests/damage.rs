use alloc::format;

use super::disk::FileKind;
use super::*;

/// A store with segments, an index snapshot and a non-empty log.
fn populated_store(seed: u64, storage: Storage) -> Fixture {
    let mut fixture = Fixture::new(seed);
    let id = fixture.store.create_stream(storage, b"orders");
    fixture.store.create_consumer(id, b"billing");
    for round in 0..2 {
        fixture.restart();
        for at in 0..[150, 10][round] {
            fixture
                .publish(id, &format!("s.{}", at % 7), format!("message {at:040}").as_bytes())
                .unwrap();
        }
    }
    fixture.model = Model::of(&mut fixture.store);
    let kinds: Vec<_> = fixture.disk.files().keys().map(|file| file.kind).collect();
    assert!(kinds.contains(&FileKind::Segment) && kinds.contains(&FileKind::Index));
    fixture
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

fn damaged_copies(disk: &SimDisk) -> Vec<Vec<u8>> {
    let files = disk.files().into_iter();
    files.filter(|(file, _)| file.kind == FileKind::Damaged).map(|(_, bytes)| bytes).collect()
}

#[test]
fn a_flipped_bit_anywhere_is_logged_and_backed_up_and_loses_at_most_one_message() {
    let fixture = populated_store(1, Storage::File);
    for_each_seed(25, |seed| {
        let mut rng = Rng::with_seed(seed);
        for (file, bytes) in fixture.disk.files() {
            // Skip the end of the log: the empty commit that records the last sync, and the unused
            // space.
            let len = if file.kind == FileKind::Log {
                fixture.store.log.len() as usize - 16
            } else {
                bytes.len()
            };
            let disk = fixture.disk.after_kill();
            disk.damage(file, |bytes| bytes[rng.usize(..len)] ^= 1 << rng.u8(..8));
            let damaged = disk.files()[&file].clone();

            let mut after = Fixture::on(disk, seed);
            assert!(lost(&fixture.model, &after.model).len() <= 1, "{file}");
            let log_lines = after.store.take_log_lines();
            assert!(
                matches!(&log_lines[..], [(Level::Error, text)] if text.contains(&format!("{file}"))),
                "{file}: {log_lines:?}"
            );
            after.commit_and_maintain();
            after.restart();
            assert_eq!(Model::of(&mut after.store), after.model);
            assert_eq!(
                (after.store.take_log_lines(), damaged_copies(&after.disk)),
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
            let (segment, _) = fixture.store.streams[&id].segments.split_first().unwrap();
            let (erased, bytes) = (segment.seqs.end - 1, fixture.store.index(id).bytes());
            fixture.disk.damage(segment.file(), |bytes| bytes[..200].fill(0xff));
            if found_by == "start" {
                files
                    .filter(|file| file.kind == FileKind::Index)
                    .for_each(|file| fixture.disk.remove(file).unwrap());
            }
            fixture.store = open(&fixture.disk);
            if found_by == "rewrite" {
                fixture.store.erase(id, erased);
                fixture.model.0.get_mut(&id).unwrap().messages.remove(&erased);
                fixture.commit_and_maintain();
            }
            let lost = lost(&fixture.model, &Model::of(&mut fixture.store));
            let [loss] = &fixture.store.take_losses()[..] else { panic!("{found_by}") };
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
        let (emptied, mut missing) = (fixture.disk.after_kill(), fixture.disk.after_kill());
        emptied.damage(file, Vec::clear);
        missing.remove(file).unwrap();
        for disk in [emptied, missing] {
            let mut after = Fixture::on(disk, 0);
            let lost = lost(&fixture.model, &after.model);
            assert_eq!(lost.is_empty(), file.kind != FileKind::Segment);
            assert!(lost.is_empty() || !after.store.take_log_lines().is_empty());
        }
    }
}

#[test]
fn a_store_with_no_readable_catalog_is_refused_and_left_untouched() {
    let fixture = populated_store(1, Storage::File);
    (0..2).for_each(|copy| fixture.disk.damage(FileKind::Catalog.file(copy), Vec::clear));
    let files = fixture.disk.files();
    assert_eq!(Store::open(fixture.disk.boxed(), 1).unwrap_err(), StoreError::NoCatalog);
    assert_eq!(fixture.disk.files(), files);
}

#[test]
fn a_store_of_a_later_format_is_refused_and_left_untouched() {
    let mut fixture = populated_store(1, Storage::File);
    let (salt, streams) = (Salt(1), Vec::new());
    let later =
        catalog::Catalog { version: 2, epoch: 99, salt, last_id: 0, last_number: 0, streams };
    later.write_drafts(&mut fixture.store.folder).unwrap();
    catalog::Catalog::install(&mut fixture.store.folder).unwrap();
    let files = fixture.disk.files();
    assert_eq!(Store::open(fixture.disk.boxed(), 1).unwrap_err(), StoreError::Version(2));
    assert_eq!(fixture.disk.files(), files);
}

#[test]
fn a_log_with_a_commit_of_a_later_format_is_refused_and_left_untouched() {
    let fixture = populated_store(1, Storage::File);
    let (salt, end) =
        (fixture.store.folder.salt.with(fixture.store.log.epoch()), fixture.store.log.len());
    fixture.disk.damage(log::FILE, |bytes| {
        bytes.truncate(end as usize);
        let (unknown_command, end_of_version_2) = ([0, 1, 99], [1, 2, 0]);
        salt.frame(bytes, |body| body.extend(unknown_command));
        salt.frame(bytes, |body| body.extend(end_of_version_2));
    });
    let files = fixture.disk.files();
    assert_eq!(Store::open(fixture.disk.boxed(), 1).unwrap_err(), StoreError::Version(2));
    assert_eq!(fixture.disk.files(), files);
}

#[test]
fn a_failed_read_returns_an_error_and_removes_no_message() {
    let mut fixture = populated_store(1, Storage::File);
    let (id, _) = fixture.store.streams().next().unwrap();
    fixture.restart();
    fixture.disk.fail_reads(true);
    assert!(matches!(fixture.store.load(id, 1), Err(StoreError::Disk(_))));
    fixture.disk.fail_reads(false);
    assert_eq!(Model::of(&mut fixture.store), fixture.model);
}

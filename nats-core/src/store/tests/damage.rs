use alloc::format;

use super::disk::FileKind;
use super::*;

/// A store with segments, an index snapshot and a non-empty log.
fn used_store(seed: u64, storage: Storage) -> Rig {
    let mut rig = Rig::new(seed);
    let id = rig.store.create_stream(storage, b"orders");
    rig.store.create_consumer(id, b"billing");
    for round in 0..2 {
        rig.restart();
        for at in 0..[150, 10][round] {
            rig.publish(id, &format!("s.{}", at % 7), format!("message {at:040}").as_bytes())
                .unwrap();
        }
    }
    rig.model = Model::of(&mut rig.store);
    let kinds: Vec<_> = rig.disk.files().keys().map(|file| file.kind).collect();
    assert!(kinds.contains(&FileKind::Segment) && kinds.contains(&FileKind::Index));
    rig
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

fn copies(disk: &SimDisk) -> Vec<Vec<u8>> {
    let files = disk.files().into_iter();
    files.filter(|(file, _)| file.kind == FileKind::Damaged).map(|(_, bytes)| bytes).collect()
}

#[test]
fn a_flipped_bit_anywhere_is_reported_and_set_aside_and_costs_one_message_at_most() {
    let rig = used_store(1, Storage::File);
    for_each_seed(25, |seed| {
        let mut rng = Rng::with_seed(seed);
        for (file, bytes) in rig.disk.files() {
            // Skip the end of the log: the empty commit that records the last sync, and the unused
            // space.
            let len = if file.kind == FileKind::Log {
                rig.store.log.len() as usize - 16
            } else {
                bytes.len()
            };
            let disk = rig.disk.after_kill();
            disk.damage(file, |bytes| bytes[rng.usize(..len)] ^= 1 << rng.u8(..8));
            let damaged = disk.files()[&file].clone();

            let mut after = Rig::on(disk, seed);
            assert!(lost(&rig.model, &after.model).len() <= 1, "{file}");
            let reports = after.store.take_reports();
            assert!(
                matches!(&reports[..], [(Level::Error, text)] if text.contains(&format!("{file}"))),
                "{file}: {reports:?}"
            );
            after.settle();
            after.restart();
            assert_eq!(Model::of(&mut after.store), after.model);
            assert_eq!(
                (after.store.take_reports(), copies(&after.disk)),
                (Vec::new(), [damaged].into())
            );
        }
    });
}

#[test]
fn lost_messages_are_named_whether_found_at_a_start_a_read_or_a_rewrite() {
    for storage in [Storage::File, Storage::Compressed] {
        for found_by in ["start", "read", "rewrite"] {
            let mut rig = used_store(1, storage);
            let (id, _) = rig.store.streams().next().unwrap();
            let files = rig.disk.files().into_keys();
            let (segment, _) = rig.store.streams[&id].segments.split_first().unwrap();
            let (erased, bytes) = (segment.seqs.end - 1, rig.store.index(id).bytes());
            rig.disk.damage(segment.file(), |bytes| bytes[..200].fill(0xff));
            if found_by == "start" {
                files
                    .filter(|file| file.kind == FileKind::Index)
                    .for_each(|file| rig.disk.remove(file).unwrap());
            }
            rig.store = open(&rig.disk);
            if found_by == "rewrite" {
                rig.store.erase(id, erased);
                rig.model.0.get_mut(&id).unwrap().messages.remove(&erased);
                rig.settle();
            }
            let lost = lost(&rig.model, &Model::of(&mut rig.store));
            let [loss] = &rig.store.take_losses()[..] else { panic!("{found_by}") };
            assert_eq!((loss.stream, &loss.seqs, lost[0]), (id, &lost, 1));
            assert!(found_by == "rewrite" || loss.bytes == bytes - rig.store.index(id).bytes());
            assert_eq!(copies(&rig.disk).len(), 1);
        }
    }
}

#[test]
fn with_any_file_but_the_log_emptied_or_missing_the_stream_opens_and_reuses_no_sequence() {
    let rig = used_store(1, Storage::File);
    for file in rig.disk.files().into_keys().filter(|file| file.kind != FileKind::Log) {
        let (emptied, mut missing) = (rig.disk.after_kill(), rig.disk.after_kill());
        emptied.damage(file, Vec::clear);
        missing.remove(file).unwrap();
        for disk in [emptied, missing] {
            let mut after = Rig::on(disk, 0);
            let lost = lost(&rig.model, &after.model);
            assert_eq!(lost.is_empty(), file.kind != FileKind::Segment);
            assert!(lost.is_empty() || !after.store.take_reports().is_empty());
        }
    }
}

#[test]
fn a_store_with_no_readable_catalog_is_refused_and_left_untouched() {
    let rig = used_store(1, Storage::File);
    (0..2).for_each(|copy| rig.disk.damage(FileKind::Catalog.file(copy), Vec::clear));
    let files = rig.disk.files();
    assert_eq!(Store::open(rig.disk.boxed(), 1).unwrap_err(), StoreError::NoCatalog);
    assert_eq!(rig.disk.files(), files);
}

#[test]
fn a_store_of_a_later_format_is_refused_and_left_untouched() {
    let mut rig = used_store(1, Storage::File);
    let (salt, streams) = (Salt(1), Vec::new());
    let later =
        catalog::Catalog { version: 2, epoch: 99, salt, last_id: 0, last_number: 0, streams };
    later.draft(&mut rig.store.folder).unwrap();
    catalog::Catalog::install(&mut rig.store.folder).unwrap();
    let files = rig.disk.files();
    assert_eq!(Store::open(rig.disk.boxed(), 1).unwrap_err(), StoreError::Version(2));
    assert_eq!(rig.disk.files(), files);
}

#[test]
fn a_log_with_a_commit_of_a_later_format_is_refused_and_left_untouched() {
    let rig = used_store(1, Storage::File);
    let (salt, end) = (rig.store.folder.salt.with(rig.store.log.epoch()), rig.store.log.len());
    rig.disk.damage(log::FILE, |bytes| {
        bytes.truncate(end as usize);
        let (unknown_command, end_of_version_2) = ([0, 1, 99], [1, 2, 0]);
        salt.frame(bytes, |body| body.extend(unknown_command));
        salt.frame(bytes, |body| body.extend(end_of_version_2));
    });
    let files = rig.disk.files();
    assert_eq!(Store::open(rig.disk.boxed(), 1).unwrap_err(), StoreError::Version(2));
    assert_eq!(rig.disk.files(), files);
}

#[test]
fn a_read_that_fails_is_an_error_and_no_loss() {
    let mut rig = used_store(1, Storage::File);
    let (id, _) = rig.store.streams().next().unwrap();
    rig.restart();
    rig.disk.fail_reads(true);
    assert!(matches!(rig.store.load(id, 1), Err(StoreError::Disk(_))));
    rig.disk.fail_reads(false);
    assert_eq!(Model::of(&mut rig.store), rig.model);
}

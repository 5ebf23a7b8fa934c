use super::fixture::assert_recovers;
use super::*;
use crate::store::block::Block;
use crate::store::frame::HEAD_LEN;

const SECOND: Keys = Keys { key: Some("second"), ..Keys::CHACHA };
const ROTATION: Keys = Keys { previous: Some("first"), ..SECOND };

/// The settings before a conversion, for it, and those that suffice after it.
const CONVERSIONS: [(Keys, Keys, Keys); 3] = [
    (Keys::NONE, Keys::CHACHA, Keys::CHACHA),
    (Keys::AES, ROTATION, SECOND),
    (Keys::CHACHA, Keys::AES, Keys::AES),
];

/// The disk and the contents of a server that was killed with segments, an index snapshot, and
/// commits in both logs.
fn killed_store(keys: Keys, seed: u64) -> (TestDisk, [Model; 1]) {
    keys.apply(|| {
        let mut fixture = Fixture::new(seed);
        let id = fixture.store.create_stream(Storage::File, b"secret name", None);
        fixture.store.create_consumer(id, b"secret consumer");
        for at in 0..150 {
            fixture.publish(id, &format!("secret.{}", at % 7), &b"secret text".repeat(6)).unwrap();
        }
        fixture.restart();
        // The random changes go to other streams, so that this one keeps its files.
        let mut model = fixture.contents();
        fixture.run(3, ON_DISK);
        fixture.store.logs.request_checkpoint(CheckpointReason::Routine);
        for _ in 0..2 {
            fixture.change(ON_DISK);
            fixture.store.sync();
            let jobs = core::iter::from_fn(|| fixture.store.poll_job());
            let commit = Vec::from_iter(jobs).into_iter().find(StoreJob::is_commit).unwrap();
            fixture.run_job(commit);
        }
        assert!(fixture.store.file_jobs.sealed.is_some());
        assert!(fixture.files_of(FileKind::Segment).len() > 2);
        assert!(!fixture.files_of(FileKind::Index).is_empty());
        model.0.append(&mut fixture.model.0);
        (fixture.disk.after_kill(), [model])
    })
}

fn assert_refused(disk: &TestDisk, keys: Keys, error: StoreError) {
    let steps = disk.steps();
    assert_eq!(keys.apply(|| open(disk)).unwrap_err(), error, "{keys:?}");
    assert_eq!(disk.steps(), steps);
}

/// The first frame of each file that has one.
fn frames_of(disk: &TestDisk) -> Vec<Vec<u8>> {
    let first = |file: Vec<u8>| frame::split(&file).next().map(Vec::from);
    disk.files().into_values().filter_map(first).filter(|frame| frame.len() > HEAD_LEN).collect()
}

#[test]
fn a_wrong_or_missing_key_is_refused_and_changes_nothing() {
    let (disk, model) = killed_store(Keys::CHACHA, 1);
    // Not even a damaged catalog is copied.
    disk.damage(FileKind::Catalog.file(0), |bytes| bytes[HEAD_LEN] ^= 1);
    assert_refused(&disk, Keys::NONE, StoreError::NoKey);
    assert_refused(&disk, Keys { key: None, ..ROTATION }, StoreError::NoKey);
    assert_refused(&disk, SECOND, StoreError::WrongKey);
    assert_refused(&disk, Keys { previous: Some("third"), ..SECOND }, StoreError::WrongKey);
    assert_eq!([Keys::CHACHA.apply(|| Fixture::on(disk, 0).model)], model);
}

#[test]
fn a_conversion_replaces_every_file_and_needs_only_the_new_key_afterwards() {
    for (before, during, after) in CONVERSIONS {
        let (disk, model) = killed_store(before, 1);
        assert_eq!(any_file_contains(&disk, "secret"), before == Keys::NONE);
        let old_frames = frames_of(&disk);
        drop(during.apply(|| open(&disk)).unwrap());

        let disk = disk.after_power_cut(1);
        assert!(!any_file_contains(&disk, "secret"));
        assert!(!old_frames.iter().any(|frame| any_file_contains(&disk, frame)));
        if before.key != after.key {
            let error = if before == Keys::NONE { StoreError::NoKey } else { StoreError::WrongKey };
            assert_refused(&disk, before, error);
        }
        after.apply(|| {
            let mut fixture = assert_recovers(&disk, &model);
            fixture.run(5, ON_DISK);
            fixture.restart();
            assert_eq!(fixture.contents(), fixture.model);
            fixture.run_until_idle();
            fixture.assert_no_garbage();
        });
    }
}

#[test]
fn a_power_cut_at_any_step_of_a_conversion_loses_nothing_and_the_next_start_finishes_it() {
    for_each_seed(1, |seed| {
        for (before, during, after) in CONVERSIONS {
            let (disk, model) = killed_store(before, seed);
            disk.record_power_cuts(seed);
            drop(during.apply(|| open(&disk)).unwrap());
            for cut in disk.take_power_cuts() {
                drop(during.apply(|| open(&cut)).unwrap());
                let cut = cut.after_power_cut(seed);
                assert!(!any_file_contains(&cut, "secret"));
                after.apply(|| assert_recovers(&cut, &model));
            }
        }
    });
}

#[test]
fn a_rotation_that_failed_at_any_step_can_be_finished_or_turned_back() {
    let (original, model) = killed_store(Keys::CHACHA, 1);
    let back = Keys { previous: Some("second"), ..Keys::CHACHA };
    let mut unfinished = 0;
    for delay in 0.. {
        let disk = original.after_kill();
        disk.fail(delay, 1);
        match ROTATION.apply(|| open(&disk)) {
            Ok(_) => break,
            Err(error) => assert!(matches!(error, StoreError::Conversion(_)), "{error}"),
        }
        let refusal = SECOND.apply(|| open(&disk.after_kill())).err();
        unfinished += u32::from(refusal == Some(StoreError::NoPreviousKey));
        let (during, after) = [(ROTATION, SECOND), (back, Keys::CHACHA)][delay as usize % 2];
        drop(during.apply(|| open(&disk)).unwrap());
        after.apply(|| assert_recovers(&disk.after_power_cut(delay), &model));
    }
    assert!(unfinished > 0);
}

#[test]
fn a_store_is_converted_on_a_full_disk() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    (0..1000).for_each(|_| _ = fixture.publish(id, "secret", &[7; 100]).unwrap());
    let (model, disk) = ([fixture.contents()], fixture.disk.after_kill());
    disk.set_capacity(Some(disk.used()));
    drop(Keys::AES.apply(|| open(&disk)).unwrap());
    assert!(!any_file_contains(&disk, "secret"));
    Keys::AES.apply(|| assert_recovers(&disk.after_kill(), &model));
}

#[test]
fn a_conversion_logs_before_each_step() {
    let (disk, _) = killed_store(Keys::NONE, 1);
    let mut lines = Vec::new();
    let mut log_line = |_, line| lines.push((disk.steps(), line));
    Keys::AES.apply(|| Store::open(&disk, 7, keys::keyring(), &mut log_line)).unwrap();
    let [(_, first), steps @ .., (_, last)] = &lines[..] else { panic!("{lines:?}") };
    assert!(first.contains("converting all files") && last.contains("all files are converted"));
    assert!(steps.len() > 1 && steps.iter().all(|(_, line)| line.contains("MB left")), "{lines:?}");
    assert!(lines.is_sorted_by(|a, b| a.0 < b.0), "{lines:?}");
}

#[test]
fn damage_that_a_conversion_finds_is_reported_and_so_is_the_unconverted_copy() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    (0..3).for_each(|_| _ = fixture.append(id, "a", b"text").unwrap());
    fixture.restart();
    let file = fixture.store.streams[&id].segments[0].segment.file();
    fixture.disk.damage(file, |bytes| bytes[20] ^= 1);
    let converted = Keys::AES.apply(|| Fixture::on(fixture.disk, 0));
    assert_eq!(converted.losses, [MessageLoss { stream: id, seqs: [1].into(), bytes: 35 }]);
    assert_eq!(converted.model.0[&id].messages.len(), 2);
    let is_warning = |(level, line): &(Level, String)| {
        *level == Level::Warn && line.contains("1.damaged is not converted")
    };
    assert!(converted.log_lines.iter().any(is_warning), "{:?}", converted.log_lines);
}

#[test]
fn a_flipped_bit_in_any_block_of_a_commit_loses_only_messages_of_that_block() {
    const PAYLOAD: [u8; 1000] = [7; 1000];
    Keys::CHACHA.apply(|| {
        let mut fixture = Fixture::new(1);
        let id = fixture.store.create_stream(Storage::File, b"orders", None);
        fixture.store.create_consumer(id, b"billing");
        (0..40).for_each(|_| _ = fixture.append(id, "a", &PAYLOAD).unwrap());
        fixture.commit(Flush::Sync).unwrap();
        let (in_log, expected) = (fixture.disk.after_kill(), fixture.contents());
        let log = &in_log.files()[&FileKind::Log.file(0)];
        let frames = frame::split(log).take_while(|frame| frame.len() > HEAD_LEN);
        let mut ends = Vec::from_iter(frames.scan(0, |end, frame| {
            *end += frame.len();
            Some(*end)
        }));
        // The last block only records the sync.
        ends.pop();
        let mut most_lost = 0;
        for end in ends {
            let disk = in_log.after_kill();
            disk.damage(FileKind::Log.file(0), |bytes| bytes[end - 20] ^= 4);
            let after = Fixture::on(disk, 0);
            assert!(matches!(after.log_lines[..], [(Level::Error, _)]), "{:?}", after.log_lines);
            let (stream, expected) = (&after.model.0[&id], &expected.0[&id]);
            assert_eq!((stream.last_seq, &stream.consumers), (40, &expected.consumers));
            assert!(stream.messages.iter().all(|(seq, it)| *it == expected.messages[seq]));
            most_lost = most_lost.max(40 - stream.messages.len());
        }
        assert!((1..=Block::SIZE / PAYLOAD.len()).contains(&most_lost), "{most_lost}");
    });
}

#[test]
fn a_frame_that_is_changed_or_moved_is_damage_even_with_valid_checksums() {
    Keys::AES.apply(|| {
        let mut fixture = Fixture::new(1);
        let ids = [(); 2].map(|()| fixture.create(Storage::File));
        ids.iter().for_each(|&id| _ = fixture.append(id, "a", b"text").unwrap());
        fixture.restart();
        let [first, second] = ids.map(|id| fixture.store.streams[&id].segments[0].segment.clone());
        assert_eq!(first.file(), second.file());
        let block = |it: &segment::Segment| it.offsets.start as usize..it.table_offset as usize;
        for is_moved in [false, true] {
            let disk = fixture.disk.after_kill();
            disk.damage(first.file(), |bytes| {
                match is_moved {
                    true => bytes.copy_within(block(&second), block(&first).start),
                    false => bytes[block(&first).end - 17] ^= 1,
                }
                fixture.store.salt.with(!first.number).add_checksums(&mut bytes[block(&first)]);
            });
            let after = Fixture::on(disk, 0);
            assert_eq!(ids.map(|id| after.model.0[&id].messages.len()), [0, 1]);
            assert_eq!(after.losses.len(), 1);
        }
    });
}

#[test]
fn an_erase_removes_the_encrypted_copies_of_its_message() {
    Keys::CHACHA.apply(|| {
        let mut fixture = Fixture::new(1);
        let id = fixture.create(Storage::File);
        ["secret", "kept"].iter().for_each(|text| drop(fixture.publish(id, "a", text.as_bytes())));
        let mut old_frames = frames_of(&fixture.disk);
        fixture.checkpoint();
        old_frames.extend(frames_of(&fixture.disk));
        assert!(fixture.store.erase(id, 1));
        fixture.run_jobs();
        assert!(!fixture.store.is_erasing(id));
        let is_gone = |frame: &Vec<u8>| !any_file_contains(&fixture.disk, frame);
        assert!(old_frames.iter().all(is_gone));
        assert_eq!(Fixture::on(fixture.disk, 0).model.0[&id].messages.len(), 1);
    });
}

#[test]
fn debug_output_shows_no_key() {
    let store = ROTATION.apply(|| (keyring(), open(&TestDisk::default()).unwrap()));
    let text = format!("{store:?}");
    assert!(text.contains("ChaCha") && !text.contains("\"second\"") && !text.contains("hkdf"));
}

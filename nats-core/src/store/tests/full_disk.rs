//! Another program has filled the disk to the last byte.

use super::*;

const MESSAGES: u64 = 1000;

/// How the store comes to be on the full disk.
#[derive(Debug, Clone, Copy)]
enum Start {
    Running,
    AfterRestart,
    AfterKill,
}

/// Runs `test` with a stream in which one message in ten has the subject `kept`. The log holds
/// none, a few or many of the messages.
fn on_each_full_disk(test: impl Fn(&mut Fixture, StreamId, ConsumerId)) {
    with_unsaved_messages(&[0, 2, 9], &test);
    Keys::AES.apply(|| with_unsaved_messages(&[2], &test));
}

fn with_unsaved_messages(counts: &[u64], test: impl Fn(&mut Fixture, StreamId, ConsumerId)) {
    for start in [Start::Running, Start::AfterRestart, Start::AfterKill] {
        for &unsaved in counts {
            let mut fixture = Fixture::new(1);
            let id = fixture.create(Storage::File);
            let consumer = fixture.store.create_consumer(id, b"worker");
            for seq in 1..=MESSAGES {
                let subject = if seq.is_multiple_of(10) { "kept" } else { "purged" };
                fixture.publish(id, subject, &[7; 100]).unwrap();
                if seq == MESSAGES - unsaved {
                    fixture.checkpoint();
                }
            }
            fixture.disk.set_capacity(Some(fixture.disk.used()));
            match start {
                Start::Running => {}
                Start::AfterRestart => fixture.restart(),
                Start::AfterKill => fixture.reopen(),
            }
            fixture.disk.set_capacity(Some(fixture.disk.used()));
            fixture.run_jobs();
            assert!(!fixture.store.has_refused(), "{start:?} {unsaved}");
            test(&mut fixture, id, consumer);
        }
    }
}

/// Publishes until the store keeps refusing messages.
fn fill(fixture: &mut Fixture, id: StreamId) {
    for _ in 0..200 {
        if fixture.publish(id, "purged", &[7; 100]).is_err() && fixture.store.has_refused() {
            return;
        }
    }
    panic!("the disk never fills");
}

fn work_off(fixture: &mut Fixture, id: StreamId, consumer: ConsumerId) {
    let full = fixture.disk.used();
    while let Some(seq) = fixture.store.index(id).next(0) {
        let read = fixture.wait(|store| Ok(store.load(id, seq, Access::Sequential)?.is_some()));
        assert_eq!(read, Ok(true));
        fixture.store.remove(id, seq);
        fixture.store.save_record(id, consumer, &seq.to_le_bytes());
        // Scaled down with the other sizes, from a snapshot after each 4 KiB of records.
        if seq.is_multiple_of(8) {
            fixture.store.save_snapshot(id, consumer, &seq.to_le_bytes());
        }
        assert_eq!(fixture.commit(Flush::Sync), Ok(()), "at {seq}");
        fixture.run_jobs();
    }
    fixture.run_until_idle();
    assert!(fixture.disk.used() < full / 20, "{} of {full}", fixture.disk.used());
    fixture.publish(id, "a", b"taken again").unwrap();
}

#[test]
fn a_work_queue_is_worked_off_with_one_commit_per_ack_and_the_space_returns() {
    on_each_full_disk(work_off);
}

#[test]
fn a_work_queue_is_worked_off_after_publishers_have_used_the_last_space() {
    on_each_full_disk(|fixture, id, consumer| {
        fill(fixture, id);
        work_off(fixture, id, consumer);
    });
}

#[test]
fn a_purge_by_subject_returns_the_space_a_file_at_a_time() {
    on_each_full_disk(|fixture, id, _| {
        let full = fixture.disk.used();
        assert_eq!(fixture.purge(id, "purged"), MESSAGES / 10 * 9);
        fixture.commit(Flush::Sync).unwrap();
        fixture.run_until_idle();
        assert!(fixture.disk.used() < full / 4, "{} of {full}", fixture.disk.used());
        fixture.assert_no_garbage();
        assert_eq!(fixture.contents().0[&id].messages.len() as u64, MESSAGES / 10);
        fixture.publish(id, "a", b"taken again").unwrap();
    });
}

#[test]
fn publishing_resumes_within_a_second_after_space_is_freed() {
    on_each_full_disk(|fixture, id, _| {
        fill(fixture, id);
        (0..10).for_each(|_| fixture.maintain());
        fixture.disk.set_capacity(None);
        fixture.now = fixture.now + core::time::Duration::from_secs(1);
        fixture.run_jobs();
        assert!(fixture.append(id, "a", b"taken again").is_ok() && !fixture.store.has_refused());
    });
}

#[test]
fn a_fault_found_at_the_start_counts_as_a_refusal_only_once_a_message_is_refused() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    (0..100).for_each(|_| drop(fixture.publish(id, "a", &[7; 100])));
    fixture.disk.remove(FileKind::Reserve.file(0)).unwrap();
    fixture.reopen();
    fixture.disk.set_capacity(Some(fixture.disk.used()));
    (0..10).for_each(|_| fixture.maintain());
    assert!(fixture.store.fault().is_some() && !fixture.store.has_refused());
    assert_eq!(fixture.append(id, "a", b""), Err(DiskError::Full.into()));
    assert!(fixture.store.has_refused());
}

#[test]
fn a_stream_can_be_deleted_even_if_another_program_takes_every_byte_that_is_freed() {
    // The spare room of a unit test's log is too small for an encrypted commit.
    with_unsaved_messages(&[0, 2, 9], |fixture, id, _| {
        fixture.store.logs.request_checkpoint(CheckpointReason::Routine);
        for _ in 0..5 {
            fixture.disk.set_capacity(Some(0));
            fixture.maintain();
        }
        fixture.store.delete_stream(id);
        fixture.commit_and_maintain();
        assert_eq!(fixture.files_of(FileKind::Segment), [].into());
    });
}

#[test]
fn a_message_that_is_too_large_for_the_free_space_does_not_keep_that_space() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    fixture.restart();
    fixture.run_until_idle();
    let used = fixture.disk.used();
    fixture.disk.set_capacity(Some(used + 20_000));
    assert!(fixture.publish(id, "a", &[7; 30_000]).is_err());
    fixture.run_until_idle();
    assert!(fixture.disk.used() < used + 1000, "{} after {used}", fixture.disk.used());
}

use alloc::vec;

use super::*;

/// Opens the disk left by a crash. The state must be one of `allowed`, with no damage reported.
fn assert_recovers(disk: &SimDisk, allowed: &[Model]) -> Rig {
    let mut rig = Rig::on(disk.clone(), 0);
    assert_eq!(rig.store.take_reports(), []);
    assert!(allowed.contains(&rig.model), "{:?}\nis none of\n{allowed:?}", rig.model);
    rig
}

/// Checks a power cut before each disk step of each round. `flush` chooses how each round commits.
fn cut_everywhere(seed: u64, flush: impl Fn(&mut Rng) -> Flush) {
    let disk = SimDisk::default();
    disk.record_power_cuts(seed);
    let mut rig = Rig::on(disk, seed);
    let mut allowed = vec![Model::default()];
    for turn in 1..=60 {
        rig.change(ON_DISK);
        allowed.push(rig.model.clone());
        let flush = flush(&mut rig.rng);
        rig.store.commit(flush).unwrap();
        rig.disk.take_power_cuts().iter().for_each(|cut| drop(assert_recovers(cut, &allowed)));
        if flush == Flush::Sync {
            allowed = vec![rig.model.clone()];
        }
        rig.maintain();
        if turn % 25 == 0 {
            rig.restart();
        } else if turn % 7 == 0 {
            rig.rest();
        }
        rig.disk.take_power_cuts().iter().for_each(|cut| drop(assert_recovers(cut, &allowed)));
    }
}

#[test]
fn a_power_cut_at_any_step_keeps_every_synced_commit_and_all_or_none_of_the_next() {
    for_each_seed(3, |seed| cut_everywhere(seed, |_| Flush::Sync));
}

#[test]
fn a_power_cut_takes_unsynced_commits_from_the_end_only() {
    let mostly_unsynced = |rng: &mut Rng| if rng.u8(..5) == 0 { Flush::Sync } else { Flush::Write };
    for_each_seed(3, |seed| cut_everywhere(seed, mostly_unsynced));
}

#[test]
fn work_goes_on_after_each_crash_and_crashes_during_recovery_lose_nothing() {
    for_each_seed(4, |seed| {
        let (mut rig, mut rng) = (Rig::new(seed), Rng::with_seed(seed));
        for _ in 0..20 {
            rig.run(rng.usize(..5), ON_DISK);
            let before = rig.model.clone();
            rig.disk.record_power_cuts(rng.u64(..));
            rig.run(1, ON_DISK);
            let crashed = rng.choice(rig.disk.take_power_cuts()).unwrap_or(rig.disk);
            let allowed = [before, rig.model];
            crashed.record_power_cuts(rng.u64(..));
            rig = Rig { rng: rng.fork(), ..assert_recovers(&crashed, &allowed) };
            crashed.take_power_cuts().iter().for_each(|cut| drop(assert_recovers(cut, &allowed)));
        }
    });
}

#[test]
fn what_a_start_shows_after_a_kill_survives_a_later_power_cut() {
    for_each_seed(10, |seed| {
        let mut rig = Rig::new(seed);
        rig.run(10, ON_DISK);
        rig.change(ON_DISK);
        rig.store.commit(Flush::Write).unwrap();
        let (killed, shown) = (rig.disk.after_kill(), [rig.model]);
        assert_recovers(&killed, &shown);
        assert_recovers(&killed.after_power_cut(&mut rig.rng), &shown);
    });
}

#[test]
fn a_failed_write_or_sync_undoes_its_commit_in_memory_and_on_disk() {
    for_each_seed(4, |seed| {
        let (mut rig, mut failures) = (Rig::new(seed), 0);
        // A failed commit may stay on disk until the log has been repaired.
        let mut refused = Vec::new();
        for _ in 0..150 {
            if rig.rng.u8(..4) == 0 {
                rig.disk.fail(rig.rng.u64(..12), [1, 1, 2, 6][rig.rng.usize(..4)]);
            }
            let before = rig.model.clone();
            rig.change(ON_DISK);
            if rig.store.commit(Flush::Sync).is_err() {
                refused.push(core::mem::replace(&mut rig.model, before));
                failures += 1;
            }
            rig.maintain();
            assert_eq!(Model::of(&mut rig.store), rig.model);
            if rig.store.fault().is_none() {
                refused.clear();
            }
            let allowed = [&refused[..], &[rig.model.clone()]].concat();
            assert_recovers(&rig.disk.after_power_cut(&mut rig.rng), &allowed);
        }
        assert!(failures > 0);
    });
}

#[test]
fn a_commit_whose_sync_failed_does_not_come_back_after_a_kill() {
    let mut rig = Rig::new(1);
    let id = rig.store.create_stream(Storage::File, b"");
    rig.publish(id, "a", b"kept").unwrap();
    let kept = [Model::of(&mut rig.store)];
    rig.disk.fail(1, 1);
    assert!(rig.publish(id, "a", b"refused").is_err());
    assert_recovers(&rig.disk.after_kill(), &kept);
}

#[test]
fn a_failed_commit_leaves_memory_streams_as_they_are() {
    let mut rig = Rig::new(1);
    let memory = rig.store.create_stream(Storage::Memory, b"");
    rig.publish(memory, "a", b"kept").unwrap();
    rig.store.create_stream(Storage::File, b"");
    rig.disk.fail(0, u64::MAX);
    assert!(rig.store.commit(Flush::Sync).is_err());
    assert_eq!(rig.store.streams().map(|(id, _)| id).collect::<Vec<_>>(), [memory]);
    assert_eq!(rig.publish(memory, "a", b"still taken"), Ok(2));
}

#[test]
fn no_commit_succeeds_while_a_failed_one_cannot_be_undone() {
    let mut rig = Rig::new(1);
    let id = rig.store.create_stream(Storage::File, b"");
    rig.publish(id, "a", b"kept").unwrap();
    rig.disk.fail(1, 1);
    rig.disk.fail_reads(true);
    assert!(rig.publish(id, "a", b"refused").is_err());
    rig.maintain();
    assert!(rig.store.commit(Flush::Sync).is_err());

    rig.disk.fail_reads(false);
    assert!(rig.store.commit(Flush::Sync).is_err(), "the caller must learn that it was undone");
    rig.settle();
    assert_eq!(rig.publish(id, "a", b"next"), Ok(2));
}

#[test]
fn a_commit_is_one_write_and_one_sync() {
    let mut rig = Rig::new(1);
    let ids = [(); 3].map(|()| rig.store.create_stream(Storage::File, b"meta"));
    for id in ids {
        rig.store.create_consumer(id, b"meta");
        let message =
            Stored { seq: 1, time: Date::UNIX_EPOCH, subject: b"a", headers: b"", payload: b"" };
        rig.store.append(id, &message).unwrap();
    }
    rig.store.log.reserve(&mut *rig.store.folder.disk, 1000).unwrap();
    let before = rig.disk.steps();
    rig.store.commit(Flush::Sync).unwrap();
    rig.store.commit(Flush::Sync).unwrap();
    assert_eq!(rig.disk.steps() - before, 2);
}

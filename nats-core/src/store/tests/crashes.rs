use alloc::vec;

use super::*;

/// Opens the disk left by a crash. The state must be one of `allowed`, with no damage reported.
fn assert_recovers(disk: &SimDisk, allowed: &[Model]) -> Fixture {
    let mut fixture = Fixture::on(disk.clone(), 0);
    assert_eq!(fixture.store.take_log_lines(), []);
    assert!(allowed.contains(&fixture.model), "{:?}\nis none of\n{allowed:?}", fixture.model);
    fixture
}

/// Checks a power cut before each disk step of each round. `flush` chooses how each round commits.
fn check_power_cuts_at_every_step(seed: u64, flush: impl Fn(&mut Rng) -> Flush) {
    let disk = SimDisk::default();
    disk.record_power_cuts(seed);
    let mut fixture = Fixture::on(disk, seed);
    let mut allowed = vec![Model::default()];
    for round in 1..=60 {
        fixture.change(ON_DISK);
        allowed.push(fixture.model.clone());
        let flush = flush(&mut fixture.rng);
        fixture.store.commit(flush).unwrap();
        fixture.disk.take_power_cuts().iter().for_each(|cut| drop(assert_recovers(cut, &allowed)));
        if flush == Flush::Sync {
            allowed = vec![fixture.model.clone()];
        }
        fixture.maintain();
        if round % 25 == 0 {
            fixture.restart();
        } else if round % 7 == 0 {
            fixture.run_until_idle();
        }
        fixture.disk.take_power_cuts().iter().for_each(|cut| drop(assert_recovers(cut, &allowed)));
    }
}

#[test]
fn a_power_cut_at_any_step_keeps_every_synced_commit_and_all_or_none_of_the_next() {
    for_each_seed(3, |seed| check_power_cuts_at_every_step(seed, |_| Flush::Sync));
}

#[test]
fn a_power_cut_loses_only_a_suffix_of_the_unsynced_commits() {
    let mostly_unsynced = |rng: &mut Rng| if rng.u8(..5) == 0 { Flush::Sync } else { Flush::Write };
    for_each_seed(3, |seed| check_power_cuts_at_every_step(seed, mostly_unsynced));
}

#[test]
fn store_is_usable_after_each_crash_and_crashes_during_recovery_lose_nothing() {
    for_each_seed(4, |seed| {
        let (mut fixture, mut rng) = (Fixture::new(seed), Rng::with_seed(seed));
        for _ in 0..20 {
            fixture.run(rng.usize(..5), ON_DISK);
            let before = fixture.model.clone();
            fixture.disk.record_power_cuts(rng.u64(..));
            fixture.run(1, ON_DISK);
            let crashed = rng.choice(fixture.disk.take_power_cuts()).unwrap_or(fixture.disk);
            let allowed = [before, fixture.model];
            crashed.record_power_cuts(rng.u64(..));
            fixture = Fixture { rng: rng.fork(), ..assert_recovers(&crashed, &allowed) };
            crashed.take_power_cuts().iter().for_each(|cut| drop(assert_recovers(cut, &allowed)));
        }
    });
}

#[test]
fn state_recovered_after_a_kill_survives_a_later_power_cut() {
    for_each_seed(10, |seed| {
        let mut fixture = Fixture::new(seed);
        fixture.run(10, ON_DISK);
        fixture.change(ON_DISK);
        fixture.store.commit(Flush::Write).unwrap();
        let (killed, visible) = (fixture.disk.after_kill(), [fixture.model]);
        assert_recovers(&killed, &visible);
        assert_recovers(&killed.after_power_cut(&mut fixture.rng), &visible);
    });
}

#[test]
fn a_failed_write_or_sync_undoes_its_commit_in_memory_and_on_disk() {
    for_each_seed(4, |seed| {
        let (mut fixture, mut failures) = (Fixture::new(seed), 0);
        // A failed commit may stay on disk until the log has been repaired.
        let mut refused = Vec::new();
        for _ in 0..150 {
            if fixture.rng.u8(..4) == 0 {
                fixture.disk.fail(fixture.rng.u64(..12), [1, 1, 2, 6][fixture.rng.usize(..4)]);
            }
            let before = fixture.model.clone();
            fixture.change(ON_DISK);
            if fixture.store.commit(Flush::Sync).is_err() {
                refused.push(core::mem::replace(&mut fixture.model, before));
                failures += 1;
            }
            fixture.maintain();
            assert_eq!(Model::of(&mut fixture.store), fixture.model);
            if fixture.store.fault().is_none() {
                refused.clear();
            }
            let allowed = [&refused[..], &[fixture.model.clone()]].concat();
            assert_recovers(&fixture.disk.after_power_cut(&mut fixture.rng), &allowed);
        }
        assert!(failures > 0);
    });
}

#[test]
fn a_commit_whose_sync_failed_does_not_come_back_after_a_kill() {
    let mut fixture = Fixture::new(1);
    let id = fixture.store.create_stream(Storage::File, b"");
    fixture.publish(id, "a", b"kept").unwrap();
    let kept = [Model::of(&mut fixture.store)];
    fixture.disk.fail(1, 1);
    assert!(fixture.publish(id, "a", b"refused").is_err());
    assert_recovers(&fixture.disk.after_kill(), &kept);
}

#[test]
fn a_failed_commit_leaves_memory_streams_as_they_are() {
    let mut fixture = Fixture::new(1);
    let memory = fixture.store.create_stream(Storage::Memory, b"");
    fixture.publish(memory, "a", b"kept").unwrap();
    fixture.store.create_stream(Storage::File, b"");
    fixture.disk.fail(0, u64::MAX);
    assert!(fixture.store.commit(Flush::Sync).is_err());
    assert_eq!(fixture.store.streams().map(|(id, _)| id).collect::<Vec<_>>(), [memory]);
    assert_eq!(fixture.publish(memory, "a", b"still taken"), Ok(2));
}

#[test]
fn no_commit_succeeds_while_a_failed_one_cannot_be_undone() {
    let mut fixture = Fixture::new(1);
    let id = fixture.store.create_stream(Storage::File, b"");
    fixture.publish(id, "a", b"kept").unwrap();
    fixture.disk.fail(1, 1);
    fixture.disk.fail_reads(true);
    assert!(fixture.publish(id, "a", b"refused").is_err());
    fixture.maintain();
    assert!(fixture.store.commit(Flush::Sync).is_err());

    fixture.disk.fail_reads(false);
    assert!(fixture.store.commit(Flush::Sync).is_err(), "the caller must learn that it was undone");
    fixture.commit_and_maintain();
    assert_eq!(fixture.publish(id, "a", b"next"), Ok(2));
}

#[test]
fn a_commit_is_one_write_and_one_sync() {
    let mut fixture = Fixture::new(1);
    let ids = [(); 3].map(|()| fixture.store.create_stream(Storage::File, b"meta"));
    for id in ids {
        fixture.store.create_consumer(id, b"meta");
        let message = StoredMessage {
            seq: 1,
            time: Date::UNIX_EPOCH,
            subject: b"a",
            headers: b"",
            payload: b"",
        };
        fixture.store.append(id, &message).unwrap();
    }
    fixture.store.log.reserve(&mut *fixture.store.folder.disk, 1000).unwrap();
    let before = fixture.disk.steps();
    fixture.store.commit(Flush::Sync).unwrap();
    fixture.store.commit(Flush::Sync).unwrap();
    assert_eq!(fixture.disk.steps() - before, 2);
}

use alloc::vec;

use super::fixture::assert_recovers;
use super::*;

/// Checks a power cut before each disk step of each round. `flush` chooses how each round commits.
fn check_power_cuts_at_every_step(seed: u64, flush: impl Fn(&mut Rng) -> Flush) {
    let disk = TestDisk::default();
    disk.record_power_cuts(seed);
    let mut fixture = Fixture::on(disk, seed);
    let mut allowed = vec![Model::default()];
    for round in 1..=60 {
        fixture.change(ON_DISK);
        allowed.push(fixture.model.clone());
        let flush = flush(&mut fixture.rng);
        fixture.commit(flush).unwrap();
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
    for_each_seed_and_cipher(2, |seed| check_power_cuts_at_every_step(seed, |_| Flush::Sync));
}

#[test]
fn a_power_cut_loses_only_a_suffix_of_the_unsynced_commits() {
    let mostly_unsynced = |rng: &mut Rng| if rng.u8(..5) == 0 { Flush::Sync } else { Flush::Write };
    for_each_seed_and_cipher(2, |seed| check_power_cuts_at_every_step(seed, mostly_unsynced));
}

#[test]
fn store_is_usable_after_each_crash_and_crashes_during_recovery_lose_nothing() {
    for_each_seed_and_cipher(4, |seed| {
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
    for_each_seed_and_cipher(10, |seed| {
        let mut fixture = Fixture::new(seed);
        fixture.run(10, ON_DISK);
        fixture.change(ON_DISK);
        fixture.commit(Flush::Write).unwrap();
        let (killed, visible) = (fixture.disk.after_kill(), [fixture.model]);
        assert_recovers(&killed, &visible);
        assert_recovers(&killed.after_power_cut(fixture.rng.u64(..)), &visible);
    });
}

#[test]
fn a_failing_disk_opens_only_if_its_commits_are_known_to_be_synced() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    for (flush, opens) in [(Flush::Sync, true), (Flush::Write, false)] {
        fixture.append(id, "a", b"").unwrap();
        fixture.commit(flush).unwrap();
        let killed = fixture.disk.after_kill();
        killed.fail(0, u64::MAX);
        assert_eq!(open(&killed).is_ok(), opens, "after {flush:?}");
        killed.fail(0, 0);
        assert_recovers(&killed, &[fixture.contents()]);
    }
}

#[test]
fn a_failed_write_or_sync_undoes_its_commit_in_memory_and_on_disk() {
    for_each_seed_and_cipher(4, |seed| {
        let (mut fixture, mut failures) = (Fixture::new(seed), 0);
        // A failed commit may stay on disk until the log has been repaired.
        let mut refused = Vec::new();
        for _ in 0..150 {
            if fixture.rng.u8(..4) == 0 {
                fixture.disk.fail(fixture.rng.u64(..12), [1, 1, 2, 6][fixture.rng.usize(..4)]);
            }
            let before = fixture.model.clone();
            fixture.change(ON_DISK);
            if fixture.commit(Flush::Sync).is_err() {
                refused.push(core::mem::replace(&mut fixture.model, before));
                failures += 1;
            }
            fixture.maintain();
            fixture.await_reloads();
            assert_eq!(fixture.contents(), fixture.model);
            if fixture.store.fault().is_none() {
                refused.clear();
            }
            let allowed = [&refused[..], &[fixture.model.clone()]].concat();
            assert_recovers(&fixture.disk.after_power_cut(fixture.rng.u64(..)), &allowed);
        }
        assert!(failures > 0);
    });
}

#[test]
fn a_commit_whose_sync_failed_does_not_come_back_after_a_kill() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    fixture.publish(id, "a", b"kept").unwrap();
    let kept = [fixture.contents()];
    fixture.append(id, "a", b"refused").unwrap();
    fixture.disk.fail(1, 1);
    assert!(fixture.commit(Flush::Sync).is_err());
    assert_recovers(&fixture.disk.after_kill(), &kept);
}

#[test]
fn a_failed_commit_leaves_memory_streams_as_they_are() {
    let mut fixture = Fixture::new(1);
    let memory = fixture.create(Storage::Memory);
    fixture.publish(memory, "a", b"kept").unwrap();
    fixture.create(Storage::File);
    fixture.disk.fail(0, u64::MAX);
    assert!(fixture.commit(Flush::Sync).is_err());
    fixture.run_jobs();
    assert_eq!(fixture.store.streams().map(|(id, _)| id).collect::<Vec<_>>(), [memory]);
    assert_eq!(fixture.append(memory, "a", b"still taken"), Ok(2));
}

#[test]
fn a_commit_is_one_write_and_one_sync_and_the_record_of_that_sync() {
    let mut fixture = Fixture::new(1);
    let ids = [(); 3].map(|()| fixture.create(Storage::File));
    let change_all = |fixture: &mut Fixture| {
        for id in ids {
            fixture.store.create_consumer(id, b"meta");
            fixture.append(id, "a", b"").unwrap();
        }
    };
    // A log file that is used again has room.
    for _ in 0..2 {
        (0..3).for_each(|_| change_all(&mut fixture));
        fixture.checkpoint();
    }
    change_all(&mut fixture);
    let (steps, syncs) = (fixture.disk.steps(), fixture.disk.syncs());
    fixture.commit(Flush::Sync).unwrap();
    fixture.commit(Flush::Sync).unwrap();
    assert_eq!((fixture.disk.steps() - steps, fixture.disk.syncs() - syncs), (3, 1));
}

use super::*;

/// The size of all files but the reserve, which does not depend on how much is stored.
fn stored(fixture: &Fixture) -> usize {
    fixture.disk.used() - fixture.disk.size(FileKind::Reserve.file(0)).unwrap() as usize
}

#[test]
fn a_full_disk_refuses_messages_loses_none_and_recovers_once_a_purge_makes_room() {
    for capacity in (20_000..24_000).step_by(53).chain((24_000..40_000).step_by(1_700)) {
        let mut fixture = Fixture::new(1);
        fixture.disk.set_capacity(Some(capacity));
        let id = fixture.create(Storage::File);
        let mut taken = 0;
        while fixture.store.fault().is_none() {
            taken += u64::from(fixture.publish(id, "a", &[7; 100]).is_ok());
        }
        // Earlier faults have ended, since emptying the log made room.
        let earlier = fixture.log_lines.len() - 1;
        fixture.log_lines.drain(..earlier);
        fixture.disk.set_capacity(Some(fixture.disk.used()));
        assert_eq!(fixture.publish(id, "a", &[7; 100]), Err(DiskError::Full.into()));

        let crashed = fixture.disk.after_power_cut(fixture.rng.u64(..));
        crashed.set_capacity(Some(crashed.used()));
        assert_eq!(Fixture::on(crashed, 0).model.0[&id].messages.len() as u64, taken);

        assert_eq!(fixture.store.index(id).messages(), taken);
        fixture.store.clear(id);
        fixture.commit_and_maintain();
        assert_eq!(fixture.publish(id, "a", &[7; 100]), Ok(taken + 1));
        let levels: Vec<_> = fixture.take_log_lines().into_iter().map(|(level, _)| level).collect();
        assert_eq!(levels, [Level::Error, Level::Info]);
    }
}

#[test]
fn memory_and_disk_stay_consistent_when_the_disk_keeps_filling_up() {
    for_each_seed_and_cipher(4, |seed| {
        let mut fixture = Fixture::new(seed);
        for _ in 0..120 {
            if fixture.rng.u8(..8) == 0 {
                fixture.disk.set_capacity(Some(fixture.disk.used() + fixture.rng.usize(..8000)));
            }
            let before = fixture.model.clone();
            fixture.change(ON_DISK);
            if fixture.commit(Flush::Sync).is_err() {
                fixture.model = before;
            }
            fixture.maintain();
            assert_eq!(fixture.contents(), fixture.model);
            assert_eq!(
                Fixture::on(fixture.disk.after_power_cut(fixture.rng.u64(..)), 0).model,
                fixture.model
            );
        }
    });
}

#[test]
fn disk_usage_and_file_count_are_proportional_to_live_data() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    for _ in 0..3000 {
        // One message in fifty is kept, so no segment becomes empty without compaction.
        let seq = fixture.publish(id, "a", &[7; 100]).unwrap();
        if seq > 100 && !seq.is_multiple_of(50) {
            fixture.store.remove(id, seq - 100);
        }
    }
    fixture.commit_and_maintain();
    let live = fixture.store.index(id).bytes() as usize;
    assert!(stored(&fixture) < 3 * live, "{} for {live}", stored(&fixture));
    assert!(fixture.disk.files().len() < 15);

    fixture.store.delete_stream(id);
    fixture.commit_and_maintain();
    assert_eq!(fixture.files_of(FileKind::Segment), [].into());
    fixture.run_until_idle();
    assert_eq!(fixture.disk.files().len(), 4, "two catalogs, the log and the reserve");
}

#[test]
fn an_idle_store_reclaims_the_space_of_removed_messages() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    for at in 0..500 {
        fixture.publish(id, if at % 10 == 0 { "kept" } else { "purged" }, &[7; 100]).unwrap();
    }
    let full = stored(&fixture);
    fixture.purge(id, "purged");
    fixture.commit(Flush::Sync).unwrap();
    fixture.run_until_idle();
    assert!(stored(&fixture) < full / 3, "{} of {full}", stored(&fixture));
}

#[test]
fn an_idle_store_truncates_its_log() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    fixture.publish(id, "a", "deleted ".repeat(100).as_bytes()).unwrap();
    fixture.store.delete_stream(id);
    fixture.commit(Flush::Sync).unwrap();
    assert!(any_file_contains(&fixture.disk, "deleted"));
    fixture.run_until_idle();
    assert!(!any_file_contains(&fixture.disk, "deleted") && stored(&fixture) < 400);
}

#[test]
fn compression_shrinks_the_files() {
    let [plain, compressed] = [Storage::File, Storage::Compressed].map(|storage| {
        let mut fixture = Fixture::new(1);
        let id = fixture.create(storage);
        (0..100).for_each(|_| drop(fixture.publish(id, "a", &[7; 500])));
        fixture.restart();
        stored(&fixture)
    });
    assert!(compressed < plain / 5, "{compressed} and {plain}");
}

#[test]
fn the_cache_stays_within_its_limit_and_is_freed_when_idle() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    (0..200).for_each(|_| drop(fixture.publish(id, "a", &[7; 1000])));
    fixture.restart();
    let cached = |fixture: &mut Fixture| {
        let blocks = &mut stream_mut(&mut fixture.store.streams, id).blocks;
        1000 * (1..=200).filter(|&seq| blocks.find(seq).is_some()).count()
    };
    assert_eq!(fixture.contents().0[&id].messages.len(), 200);
    assert!((1..LIMITS.cache + 2 * LIMITS.segment as usize).contains(&cached(&mut fixture)));
    fixture.run_until_idle();
    assert_eq!(cached(&mut fixture), 0);
}

#[test]
fn a_log_that_one_commit_has_made_huge_is_not_kept() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    fixture.publish(id, "a", &[7; 10 * LIMITS.log as usize]).unwrap();
    fixture.run_until_idle();
    fixture.assert_no_garbage();
}

#[test]
fn a_checkpoint_that_fails_at_any_step_leaves_no_file_behind() {
    for (delay, count) in (0..40).flat_map(|delay| [(delay, 1), (delay, 4)]) {
        let mut fixture = Fixture::new(1);
        let id = fixture.create(Storage::File);
        fixture.publish(id, "a", &[7; 1500]).unwrap();
        fixture.disk.fail(delay, count);
        fixture.checkpoint();
        fixture.run_until_idle();
        fixture.assert_no_garbage();
        assert_eq!(fixture.contents().0[&id].messages.len(), 1);
    }
}

#[test]
fn a_checkpoint_of_a_thousand_small_streams_syncs_only_a_few_shared_files() {
    let mut fixture = Fixture::new(1);
    fixture.run_until_idle();
    for _ in 0..1000 {
        let id = fixture.create(Storage::File);
        fixture.append(id, "a", b"x").unwrap();
    }
    let syncs = fixture.disk.syncs();
    fixture.commit(Flush::Sync).unwrap();
    fixture.checkpoint();
    let files = fixture.files_of(FileKind::Segment).len() as u64;
    assert_eq!(files, (1000 * 32_u64).div_ceil(LIMITS.merged_segment));
    assert!(fixture.disk.syncs() - syncs <= files + 12, "{}", fixture.disk.syncs() - syncs);
}

#[test]
fn each_of_many_small_streams_keeps_few_segments() {
    let mut fixture = Fixture::new(1);
    let ids = [(); 60].map(|()| fixture.create(Storage::File));
    for _ in 0..100 {
        for id in ids {
            fixture.append(id, "a", b"x").unwrap();
        }
        fixture.checkpoint();
        let most = fixture.store.streams.values().map(|stream| stream.segments.len()).max();
        assert!(most < Some(20), "{most:?}");
    }
    assert!(fixture.contents().0.values().all(|stream| stream.messages.len() == 100));
}

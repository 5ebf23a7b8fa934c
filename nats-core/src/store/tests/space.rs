use alloc::format;

use super::*;

fn any_file_contains(disk: &SimDisk, text: &str) -> bool {
    disk.files().values().any(|bytes| memchr::memmem::find(bytes, text.as_bytes()).is_some())
}

#[test]
fn a_full_disk_refuses_messages_loses_none_and_recovers_once_a_purge_makes_room() {
    for capacity in (20_000..24_000).step_by(53).chain((24_000..40_000).step_by(1_700)) {
        let mut fixture = Fixture::new(1);
        fixture.disk.set_capacity(Some(capacity));
        let id = fixture.store.create_stream(Storage::File, b"");
        let mut taken = 0;
        while fixture.store.fault().is_none() {
            taken += u64::from(fixture.publish(id, "a", &[7; 100]).is_ok());
        }
        fixture.disk.set_capacity(Some(fixture.disk.used()));
        assert_eq!(fixture.publish(id, "a", &[7; 100]), Err(DiskError::Full.into()));

        let crashed = fixture.disk.after_power_cut(&mut fixture.rng);
        crashed.set_capacity(Some(crashed.used()));
        assert_eq!(Fixture::on(crashed, 0).model.0[&id].messages.len() as u64, taken);

        assert_eq!(fixture.store.purge(id, &Filter::ALL, u64::MAX), taken);
        fixture.commit_and_maintain();
        assert_eq!(fixture.publish(id, "a", &[7; 100]), Ok(taken + 1));
        let levels: Vec<_> =
            fixture.store.take_log_lines().into_iter().map(|(level, _)| level).collect();
        assert_eq!(levels, [Level::Error, Level::Info]);
    }
}

#[test]
fn memory_and_disk_stay_consistent_when_the_disk_keeps_filling_up() {
    for_each_seed(4, |seed| {
        let mut fixture = Fixture::new(seed);
        for _ in 0..120 {
            if fixture.rng.u8(..8) == 0 {
                fixture.disk.set_capacity(Some(fixture.disk.used() + fixture.rng.usize(..8000)));
            }
            let before = fixture.model.clone();
            fixture.change(ON_DISK);
            if fixture.store.commit(Flush::Sync).is_err() {
                fixture.model = before;
            }
            fixture.maintain();
            assert_eq!(Model::of(&mut fixture.store), fixture.model);
            assert_eq!(
                Fixture::on(fixture.disk.after_power_cut(&mut fixture.rng), 0).model,
                fixture.model
            );
        }
    });
}

#[test]
fn disk_usage_and_file_count_are_proportional_to_live_data() {
    let mut fixture = Fixture::new(1);
    let id = fixture.store.create_stream(Storage::File, b"");
    for _ in 0..3000 {
        // One message in fifty is kept, so no segment becomes empty without compaction.
        let seq = fixture.publish(id, "a", &[7; 100]).unwrap();
        if seq > 100 && !seq.is_multiple_of(50) {
            fixture.store.remove(id, seq - 100);
        }
    }
    fixture.commit_and_maintain();
    let live = fixture.store.index(id).bytes() as usize;
    assert!(fixture.disk.used() < 3 * live, "{} for {live}", fixture.disk.used());
    assert!(fixture.disk.files().len() < 15);

    fixture.store.delete_stream(id);
    fixture.commit_and_maintain();
    assert_eq!(fixture.disk.files().len(), 3, "two catalogs and the log");
}

#[test]
fn an_idle_store_reclaims_the_space_of_removed_messages() {
    let mut fixture = Fixture::new(1);
    let id = fixture.store.create_stream(Storage::File, b"");
    for at in 0..500 {
        fixture.publish(id, if at % 10 == 0 { "kept" } else { "purged" }, &[7; 100]).unwrap();
    }
    let full = fixture.disk.used();
    fixture.store.purge(id, &Filter::new(["purged"]), u64::MAX);
    fixture.store.commit(Flush::Sync).unwrap();
    fixture.run_until_idle();
    assert!(fixture.disk.used() < full / 3, "{} of {full}", fixture.disk.used());
}

#[test]
fn an_idle_store_truncates_its_log() {
    let mut fixture = Fixture::new(1);
    let id = fixture.store.create_stream(Storage::File, b"");
    fixture.publish(id, "a", "deleted ".repeat(100).as_bytes()).unwrap();
    fixture.store.delete_stream(id);
    fixture.store.commit(Flush::Sync).unwrap();
    assert!(any_file_contains(&fixture.disk, "deleted"));
    fixture.run_until_idle();
    assert!(!any_file_contains(&fixture.disk, "deleted") && fixture.disk.used() < 400);
}

#[test]
fn compression_shrinks_the_files() {
    let [plain, compressed] = [Storage::File, Storage::Compressed].map(|storage| {
        let mut fixture = Fixture::new(1);
        let id = fixture.store.create_stream(storage, b"");
        (0..100).for_each(|_| drop(fixture.publish(id, "a", &[7; 500])));
        fixture.restart();
        fixture.disk.used()
    });
    assert!(compressed < plain / 5, "{compressed} and {plain}");
}

#[test]
fn no_file_holds_an_erased_message_once_it_is_committed() {
    let mut fixture = Fixture::new(1);
    let id = fixture.store.create_stream(Storage::File, b"");
    for seq in 1..=203 {
        fixture
            .publish(id, &format!("subject.{seq:03}"), format!("secret {seq:03}").as_bytes())
            .unwrap();
        if seq == 200 {
            fixture.restart();
        }
    }
    for seq in [203, 202, 1, 100] {
        let texts = [format!("subject.{seq:03}"), format!("secret {seq:03}")];
        assert!(texts.iter().all(|text| any_file_contains(&fixture.disk, text)));
        fixture.store.erase(id, seq);
        fixture.store.commit(Flush::Write).unwrap();
        assert!(!texts.iter().any(|text| any_file_contains(&fixture.disk, text)), "{seq}");
    }
    assert_eq!(Fixture::on(fixture.disk, 0).model.0[&id].messages.len(), 199);
}

#[test]
fn no_block_stays_cached_once_its_file_is_gone() {
    let (mut fixture, mut most) = (Fixture::new(1), 0);
    for _ in 0..200 {
        fixture.run(1, ON_DISK);
        let files = fixture.disk.files();
        assert!(fixture.store.cache.files().all(|file| files.contains_key(&file)));
        assert_eq!(Model::of(&mut fixture.store), fixture.model);
        most = most.max(fixture.store.cache.files().count());
    }
    assert!(most > 0, "nothing was read from a segment");
}

use alloc::format;

use super::*;

fn holds(disk: &SimDisk, text: &str) -> bool {
    disk.files().values().any(|bytes| memchr::memmem::find(bytes, text.as_bytes()).is_some())
}

#[test]
fn a_full_disk_refuses_messages_loses_none_and_recovers_once_a_purge_makes_room() {
    for capacity in (20_000..24_000).step_by(53).chain((24_000..40_000).step_by(1_700)) {
        let mut rig = Rig::new(1);
        rig.disk.set_capacity(Some(capacity));
        let id = rig.store.create_stream(Storage::File, b"");
        let mut taken = 0;
        while rig.store.fault().is_none() {
            taken += u64::from(rig.publish(id, "a", &[7; 100]).is_ok());
        }
        rig.disk.set_capacity(Some(rig.disk.used()));
        assert_eq!(rig.publish(id, "a", &[7; 100]), Err(DiskError::Full.into()));

        let crashed = rig.disk.after_power_cut(&mut rig.rng);
        crashed.set_capacity(Some(crashed.used()));
        assert_eq!(Rig::on(crashed, 0).model.0[&id].messages.len() as u64, taken);

        assert_eq!(rig.store.purge(id, &Filter::ALL, u64::MAX), taken);
        rig.settle();
        assert_eq!(rig.publish(id, "a", &[7; 100]), Ok(taken + 1));
        let levels: Vec<_> = rig.store.take_reports().into_iter().map(|(level, _)| level).collect();
        assert_eq!(levels, [Level::Error, Level::Info]);
    }
}

#[test]
fn random_work_on_a_disk_that_keeps_filling_up_keeps_memory_and_disk_agreeing() {
    for_each_seed(4, |seed| {
        let mut rig = Rig::new(seed);
        for _ in 0..120 {
            if rig.rng.u8(..8) == 0 {
                rig.disk.set_capacity(Some(rig.disk.used() + rig.rng.usize(..8000)));
            }
            let before = rig.model.clone();
            rig.change(ON_DISK);
            if rig.store.commit(Flush::Sync).is_err() {
                rig.model = before;
            }
            rig.maintain();
            assert_eq!(Model::of(&mut rig.store), rig.model);
            assert_eq!(Rig::on(rig.disk.after_power_cut(&mut rig.rng), 0).model, rig.model);
        }
    });
}

#[test]
fn space_and_file_count_follow_what_is_live_and_not_what_was_written() {
    let mut rig = Rig::new(1);
    let id = rig.store.create_stream(Storage::File, b"");
    for _ in 0..3000 {
        // One message in fifty is kept, so no segment becomes empty without compaction.
        let seq = rig.publish(id, "a", &[7; 100]).unwrap();
        if seq > 100 && !seq.is_multiple_of(50) {
            rig.store.remove(id, seq - 100);
        }
    }
    rig.settle();
    let live = rig.store.index(id).bytes() as usize;
    assert!(rig.disk.used() < 3 * live, "{} for {live}", rig.disk.used());
    assert!(rig.disk.files().len() < 15);

    rig.store.delete_stream(id);
    rig.settle();
    assert_eq!(rig.disk.files().len(), 3, "two catalogs and the log");
}

#[test]
fn an_idle_store_gives_back_the_space_of_removed_messages() {
    let mut rig = Rig::new(1);
    let id = rig.store.create_stream(Storage::File, b"");
    for at in 0..500 {
        rig.publish(id, if at % 10 == 0 { "kept" } else { "purged" }, &[7; 100]).unwrap();
    }
    let full = rig.disk.used();
    rig.store.purge(id, &Filter::new(["purged"]), u64::MAX);
    rig.store.commit(Flush::Sync).unwrap();
    rig.rest();
    assert!(rig.disk.used() < full / 3, "{} of {full}", rig.disk.used());
}

#[test]
fn a_lull_gives_back_the_space_of_the_log() {
    let mut rig = Rig::new(1);
    let id = rig.store.create_stream(Storage::File, b"");
    rig.publish(id, "a", "deleted ".repeat(100).as_bytes()).unwrap();
    rig.store.delete_stream(id);
    rig.store.commit(Flush::Sync).unwrap();
    assert!(holds(&rig.disk, "deleted"));
    rig.rest();
    assert!(!holds(&rig.disk, "deleted") && rig.disk.used() < 400);
}

#[test]
fn compression_shrinks_the_files() {
    let [plain, compressed] = [Storage::File, Storage::Compressed].map(|storage| {
        let mut rig = Rig::new(1);
        let id = rig.store.create_stream(storage, b"");
        (0..100).for_each(|_| drop(rig.publish(id, "a", &[7; 500])));
        rig.restart();
        rig.disk.used()
    });
    assert!(compressed < plain / 5, "{compressed} and {plain}");
}

#[test]
fn no_file_holds_an_erased_message_once_it_is_committed() {
    let mut rig = Rig::new(1);
    let id = rig.store.create_stream(Storage::File, b"");
    for seq in 1..=203 {
        rig.publish(id, &format!("subject.{seq:03}"), format!("secret {seq:03}").as_bytes())
            .unwrap();
        if seq == 200 {
            rig.restart();
        }
    }
    for seq in [203, 202, 1, 100] {
        let texts = [format!("subject.{seq:03}"), format!("secret {seq:03}")];
        assert!(texts.iter().all(|text| holds(&rig.disk, text)));
        rig.store.erase(id, seq);
        rig.store.commit(Flush::Write).unwrap();
        assert!(!texts.iter().any(|text| holds(&rig.disk, text)), "{seq}");
    }
    assert_eq!(Rig::on(rig.disk, 0).model.0[&id].messages.len(), 199);
}

#[test]
fn no_block_stays_cached_once_its_file_is_gone() {
    let (mut rig, mut most) = (Rig::new(1), 0);
    for _ in 0..200 {
        rig.run(1, ON_DISK);
        let files = rig.disk.files();
        assert!(rig.store.cache.files().all(|file| files.contains_key(&file)));
        assert_eq!(Model::of(&mut rig.store), rig.model);
        most = most.max(rig.store.cache.files().count());
    }
    assert!(most > 0, "nothing was read from a segment");
}

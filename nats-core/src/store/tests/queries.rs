use alloc::vec;

use super::*;

#[test]
fn every_query_agrees_with_the_model_across_restarts() {
    for_each_seed(6, |seed| {
        let storage = [Storage::Memory, Storage::File, Storage::Compressed][seed as usize % 3];
        let mut rig = Rig::new(seed);
        for turn in 1..=300 {
            rig.run(1, &[storage]);
            if turn % 70 == 0 && storage != Storage::Memory {
                rig.restart();
            }
            for (&id, stream) in &rig.model.0 {
                stream.check_queries(rig.store.index(id), storage, &mut rig.rng);
            }
        }
        assert_eq!(Model::of(&mut rig.store), rig.model);
    });
}

#[test]
fn queries_agree_while_a_long_stream_thins_out_to_nothing() {
    for_each_seed(1, |seed| {
        let Rig { mut store, mut rng, .. } = Rig::new(seed);
        let (id, mut stream) =
            (store.create_stream(Storage::Memory, b""), model::Stream::default());
        (0..4000).for_each(|_| stream.append(&mut store, id, &mut rng));
        while !stream.messages.is_empty() {
            (0..100).for_each(|_| stream.remove(&mut store, id, &mut rng));
            (0..10).for_each(|_| stream.append(&mut store, id, &mut rng));
            (0..15).for_each(|_| stream.remove(&mut store, id, &mut rng));
            stream.check_queries(store.index(id), Storage::Memory, &mut rng);
        }
        assert_eq!(Model::of(&mut store).0[&id], stream);
    });
}

#[test]
fn memory_streams_never_touch_the_disk() {
    let mut rig = Rig::new(1);
    let steps = rig.disk.steps();
    rig.run(100, &[Storage::Memory]);
    assert_eq!(rig.disk.steps(), steps);
}

#[test]
fn sizes_are_counted_as_nats_server_counts_them() {
    let headers = b"NATS/1.0\r\nA: b\r\n\r\n";
    assert_eq!(Storage::File.size_of(b"foo", b"", b"hello"), 38);
    assert_eq!(Storage::Compressed.size_of(b"foo", headers, b"hello"), 60);
    assert_eq!(Storage::Memory.size_of(b"foo", headers, b"hello"), 42);
}

#[test]
fn a_used_sequence_or_an_endless_subject_is_refused_and_changes_nothing() {
    let mut rig = Rig::new(1);
    let id = rig.store.create_stream(Storage::File, b"");
    rig.publish(id, "a", b"first").unwrap();
    let before = Model::of(&mut rig.store);
    let message =
        Stored { seq: 2, time: Date::UNIX_EPOCH, subject: b"a", headers: b"", payload: b"" };
    for seq in [0, 1, u64::MAX] {
        assert_eq!(
            rig.store.append(id, &Stored { seq, ..message }),
            Err(StoreError::Sequence(seq))
        );
    }
    let subject = &vec![b'a'; 1 << 16];
    assert_eq!(rig.store.append(id, &Stored { subject, ..message }), Err(StoreError::TooLarge));
    assert_eq!(Model::of(&mut rig.store), before);
}

#[test]
fn only_the_stores_own_file_names_are_recognised() {
    assert_eq!(FileName::parse("12.segment"), Some(disk::FileKind::Segment.file(12)));
    for name in ["../1.log", "1.log/x", "01.log", "+1.log", "1.blk", "lock", ".log"] {
        assert_eq!(FileName::parse(name), None, "{name}");
    }
}

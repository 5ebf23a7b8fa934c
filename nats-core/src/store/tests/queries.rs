use alloc::vec;

use super::*;

#[test]
fn every_query_agrees_with_the_model_across_restarts() {
    for_each_seed(6, |seed| {
        let storage = [Storage::Memory, Storage::File, Storage::Compressed][seed as usize % 3];
        let mut fixture = Fixture::new(seed);
        for round in 1..=300 {
            fixture.run(1, &[storage]);
            if round % 70 == 0 && storage != Storage::Memory {
                fixture.restart();
            }
            for (&id, stream) in &fixture.model.0 {
                stream.check_queries(fixture.store.index(id), storage, &mut fixture.rng);
            }
        }
        assert_eq!(Model::of(&mut fixture.store), fixture.model);
    });
}

#[test]
fn queries_agree_with_the_model_while_a_long_stream_is_emptied() {
    for_each_seed(1, |seed| {
        let Fixture { mut store, mut rng, .. } = Fixture::new(seed);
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
    let mut fixture = Fixture::new(1);
    let steps = fixture.disk.steps();
    fixture.run(100, &[Storage::Memory]);
    assert_eq!(fixture.disk.steps(), steps);
}

#[test]
fn sizes_are_counted_as_nats_server_counts_them() {
    let headers = b"NATS/1.0\r\nA: b\r\n\r\n";
    assert_eq!(Storage::File.size_of(b"foo", b"", b"hello"), 38);
    assert_eq!(Storage::Compressed.size_of(b"foo", headers, b"hello"), 60);
    assert_eq!(Storage::Memory.size_of(b"foo", headers, b"hello"), 42);
}

#[test]
fn an_invalid_sequence_or_oversized_subject_is_refused_and_changes_nothing() {
    let mut fixture = Fixture::new(1);
    let id = fixture.store.create_stream(Storage::File, b"");
    fixture.publish(id, "a", b"first").unwrap();
    let before = Model::of(&mut fixture.store);
    let message =
        StoredMessage { seq: 2, time: Date::UNIX_EPOCH, subject: b"a", headers: b"", payload: b"" };
    for seq in [0, 1, u64::MAX] {
        assert_eq!(
            fixture.store.append(id, &StoredMessage { seq, ..message }),
            Err(StoreError::Sequence(seq))
        );
    }
    let subject = &vec![b'a'; 1 << 16];
    assert_eq!(
        fixture.store.append(id, &StoredMessage { subject, ..message }),
        Err(StoreError::TooLarge)
    );
    assert_eq!(Model::of(&mut fixture.store), before);
}

#[test]
fn only_the_stores_own_file_names_are_recognised() {
    assert_eq!(FileName::parse("12.segment"), Some(disk::FileKind::Segment.file(12)));
    for name in ["../1.log", "1.log/x", "01.log", "+1.log", "1.blk", "lock", ".log"] {
        assert_eq!(FileName::parse(name), None, "{name}");
    }
}

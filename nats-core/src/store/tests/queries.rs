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
            let model = core::mem::take(&mut fixture.model);
            model
                .0
                .iter()
                .for_each(|(&id, stream)| stream.check_queries(&mut fixture, id, storage));
            fixture.model = model;
        }
        assert_eq!(fixture.contents(), fixture.model);
    });
}

#[test]
fn queries_agree_with_the_model_while_a_long_stream_is_emptied() {
    for_each_seed(1, |seed| {
        let (mut fixture, mut rng) = (Fixture::new(seed), Rng::with_seed(seed));
        let (id, mut stream) = (fixture.create(Storage::Memory), model::Stream::default());
        (0..4000).for_each(|_| stream.append(&mut fixture.store, id, &mut rng));
        while !stream.messages.is_empty() {
            (0..100).for_each(|_| stream.remove(&mut fixture.store, id, &mut rng));
            (0..10).for_each(|_| stream.append(&mut fixture.store, id, &mut rng));
            (0..15).for_each(|_| stream.remove(&mut fixture.store, id, &mut rng));
            stream.check_queries(&mut fixture, id, Storage::Memory);
        }
        assert_eq!(fixture.contents().0[&id], stream);
    });
}

#[test]
fn a_long_query_is_asked_again_if_its_stream_changes_while_the_job_runs() {
    let mut fixture = Fixture::new(1);
    let (id, filter) = (fixture.create(Storage::Memory), Filter::new(["*.x"]));
    fixture.run_until_idle();
    (0..500).for_each(|at| drop(fixture.append(id, &format!("{at}.x"), b"")));
    assert_eq!(fixture.store.count(id, &filter, 0), Err(StoreError::Pending(Wait::Query)));
    let job = fixture.store.poll_job().unwrap();
    fixture.store.remove(id, 7);
    fixture.run_job(job);
    assert_eq!(fixture.events.last(), Some(&Event::Ready(id)));
    assert_eq!(fixture.wait(|store| store.count(id, &filter, 0)), Ok(499));
}

#[test]
fn memory_streams_never_touch_the_disk() {
    let mut fixture = Fixture::new(1);
    fixture.run_until_idle();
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
    let id = fixture.create(Storage::File);
    fixture.publish(id, "a", b"first").unwrap();
    let before = fixture.contents();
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
    assert_eq!(fixture.contents(), before);
}

#[test]
fn only_the_stores_own_file_names_are_recognised() {
    assert_eq!(FileName::parse("12.segment"), Some(FileKind::Segment.file(12)));
    for name in ["../1.log", "1.log/x", "01.log", "+1.log", "1.blk", "lock", ".log"] {
        assert_eq!(FileName::parse(name), None, "{name}");
    }
}

use super::*;

/// Erases a message, and runs jobs only until the store says that it is done.
fn erase(fixture: &mut Fixture, id: StreamId, seq: u64) {
    assert!(fixture.store.erase(id, seq));
    fixture.events.clear();
    while fixture.store.is_erasing(id) {
        assert!(fixture.run_next_job(), "the erase waits for no job");
    }
    assert!(fixture.events.contains(&Event::Ready(id)));
}

#[test]
fn no_file_holds_an_erased_message_or_its_subject_once_the_erase_has_ended() {
    let mut fixture = Fixture::new(1);
    let id = fixture.create(Storage::File);
    for seq in 1..=203 {
        let (subject, payload) = (format!("subject.{seq:03}"), format!("secret {seq:03}"));
        fixture.publish(id, &subject, payload.as_bytes()).unwrap();
        if seq == 200 {
            fixture.restart();
            assert_eq!(fixture.files_of(FileKind::Index).len(), 1);
        }
    }
    for seq in [203, 202, 1, 100] {
        let texts = [format!("subject.{seq:03}"), format!("secret {seq:03}")];
        assert!(texts.iter().all(|text| any_file_contains(&fixture.disk, text)));
        erase(&mut fixture, id, seq);
        assert!(!texts.iter().any(|text| any_file_contains(&fixture.disk, text)), "{seq}");
    }
    assert_eq!(Fixture::on(fixture.disk, 0).model.0[&id].messages.len(), 199);
}

#[test]
fn an_erase_removes_the_copy_that_a_merge_has_left_in_a_shared_file() {
    let mut fixture = Fixture::new(1);
    let [merged, neighbour] = [(); 2].map(|()| fixture.create(Storage::File));
    fixture.append(neighbour, "a", &[7; 500]).unwrap();
    for payload in ["secret", "second", "third"] {
        fixture.append(merged, "a", payload.as_bytes()).unwrap();
        fixture.checkpoint();
    }
    let holds_secret = |(file, bytes): &(FileName, Vec<u8>)| {
        file.kind == FileKind::Segment && memchr::memmem::find(bytes, b"secret").is_some()
    };
    assert_eq!(fixture.disk.files().into_iter().filter(holds_secret).count(), 2);
    fixture.restart();
    erase(&mut fixture, merged, 1);
    assert!(!any_file_contains(&fixture.disk, "secret"));
    let contents = fixture.contents();
    assert_eq!([merged, neighbour].map(|id| contents.0[&id].messages.len()), [2, 1]);
}

#[test]
fn an_erase_rewrites_only_the_file_that_held_the_message() {
    let mut fixture = Fixture::new(1);
    let ids = [(); 200].map(|()| fixture.create(Storage::File));
    for id in ids {
        fixture.append(id, "a", format!("secret {:03}", id.0).as_bytes()).unwrap();
        fixture.append(id, "a", &[7; 100]).unwrap();
    }
    fixture.checkpoint();
    let before = fixture.files_of(FileKind::Segment);
    erase(&mut fixture, ids[99], 1);
    let after = fixture.files_of(FileKind::Segment);
    assert!(before.len() > 5 && !any_file_contains(&fixture.disk, "secret 100"));
    assert_eq!(((&before - &after).len(), (&after - &before).len()), (1, 1));
}

#[test]
fn an_erase_that_a_failure_or_a_kill_interrupts_at_any_step_is_completed() {
    for (delay, is_killed) in (0..40).flat_map(|delay| [(delay, false), (delay, true)]) {
        let mut fixture = Fixture::new(1);
        let id = fixture.create(Storage::File);
        ["secret", "kept"].iter().for_each(|text| drop(fixture.publish(id, "a", text.as_bytes())));
        fixture.checkpoint();
        fixture.store.erase(id, 1);
        fixture.disk.fail(delay, if is_killed { u64::MAX } else { 3 });
        fixture.run_jobs();
        if is_killed {
            fixture = Fixture::on(fixture.disk.after_kill(), 0);
        }
        fixture.run_until_idle();
        assert!(!fixture.store.is_erasing(id), "{delay}");
        let is_undone = fixture.store.index(id).contains(1);
        assert_eq!(any_file_contains(&fixture.disk, "secret"), is_undone, "{delay}");
        assert!(!is_undone || delay < 12, "{delay}");
    }
}

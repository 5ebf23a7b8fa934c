use super::fixture::assert_recovers;
use super::*;

/// Runs the job of a commit on a disk that fails, and returns the streams that are undone.
fn fail(fixture: &mut Fixture, commit: StoreJob) -> Vec<StreamId> {
    fixture.disk.fail(0, 1);
    fixture.run_job(commit);
    match fixture.events.pop() {
        Some(Event::Failed { undone, .. }) => undone.into_iter().collect(),
        other => panic!("{other:?}"),
    }
}

/// A stream whose one message is in a segment.
fn saved_stream(fixture: &mut Fixture) -> StreamId {
    let id = fixture.create(Storage::File);
    fixture.append(id, "a", b"kept").unwrap();
    fixture.checkpoint();
    id
}

#[test]
fn a_failed_commit_undoes_its_streams_and_those_redefined_since_but_no_other() {
    let mut fixture = Fixture::new(1);
    let [failed, redefined, other] = [(); 3].map(|()| saved_stream(&mut fixture));
    let owned = fixture.store.create_stream(Storage::File, b"", Some(failed));
    fixture.commit_and_maintain();
    let before = fixture.contents();
    fixture.append(failed, "a", b"refused").unwrap();
    let commit = fixture.start_commit(Flush::Sync);
    fixture.store.update_stream(redefined, Storage::File, b"new");
    [owned, other].into_iter().for_each(|id| drop(fixture.append(id, "a", b"later")));
    assert_eq!(fail(&mut fixture, commit), [failed, redefined]);
    assert!(fixture.store.must_wait(failed) && !fixture.store.must_wait(other));

    fixture.run_until_idle();
    let after = fixture.contents();
    assert!([failed, redefined, owned].iter().all(|id| after.0[id] == before.0[id]));
    assert_eq!(after.0[&other].messages.len(), 2);
    fixture.commit(Flush::Sync).unwrap();
    assert_recovers(&fixture.disk.after_power_cut(fixture.rng.u64(..)), &[after]);
}

#[test]
fn a_stream_that_cannot_be_reloaded_is_unavailable_while_others_commit() {
    let mut fixture = Fixture::new(1);
    let [id, other] = [(); 2].map(|()| saved_stream(&mut fixture));
    fixture.append(id, "a", b"refused").unwrap();
    let commit = fixture.start_commit(Flush::Sync);
    fixture.disk.fail_reads(true);
    fail(&mut fixture, commit);
    (0..5).for_each(|_| fixture.maintain());
    assert!(fixture.store.is_unavailable(id) && fixture.store.must_wait(id));
    assert!(fixture.store.fault().is_some() && !fixture.store.is_unavailable(other));
    fixture.store.create_consumer(other, b"");
    fixture.commit_and_maintain();

    fixture.disk.fail_reads(false);
    fixture.run_until_idle();
    assert!(fixture.events.contains(&Event::Reloaded { owner: id, members: [id].into() }));
    assert_eq!(fixture.publish(id, "a", b"next"), Ok(2));
}

#[test]
fn a_file_that_an_undone_removal_emptied_is_kept_until_its_streams_deletion_is_durable() {
    let mut fixture = Fixture::new(1);
    let id = saved_stream(&mut fixture);
    let kept = fixture.contents();
    fixture.store.clear(id);
    let commit = fixture.start_commit(Flush::Sync);
    fixture.disk.fail_reads(true);
    fail(&mut fixture, commit);
    fixture.commit_and_maintain();
    fixture.disk.fail_reads(false);
    fixture.disk.record_power_cuts(1);
    fixture.store.delete_stream(id);
    fixture.now = fixture.now + core::time::Duration::from_secs(1);
    fixture.run_until_idle();
    let allowed = [kept, Model::default()];
    fixture.disk.take_power_cuts().iter().for_each(|cut| drop(assert_recovers(cut, &allowed)));
}

#[test]
fn a_purge_that_a_crash_interrupts_is_completed_and_undone_with_the_owner() {
    let mut fixture = Fixture::new(1);
    let owner = saved_stream(&mut fixture);
    let id = fixture.store.create_stream(Storage::File, b"", Some(owner));
    (0..100).for_each(|at| drop(fixture.publish(id, ["kept", "purged"][at % 2], b"")));
    fixture.store.begin_purge(id, &Filter::new(["purged"]), 81);
    fixture.store.remove(id, 2);
    fixture.checkpoint();
    fixture.reopen();
    fixture.store.set_owner(id, owner);
    assert_eq!(fixture.store.index(id).messages(), 60);
    let commit = fixture.start_commit(Flush::Sync);
    assert_eq!(fail(&mut fixture, commit), [owner]);
    fixture.run_until_idle();
    fixture.restart();
    assert_eq!(fixture.store.index(id).messages(), 60);
    assert!(fixture.store.gathering.is_empty(), "the purge is recorded as done");
}

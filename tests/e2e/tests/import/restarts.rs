//! Later starts on a directory that has the files of both servers, and imports that do not end.

use std::fs;
use std::path::Path;

use natsd_e2e::{Api, Process, Target, on_every_runtime};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{assert_nothing_is_written, copy_of, copy_tree, fixture_store, go_files, launch_on};

on_every_runtime!(import_happens_once_and_outlives_the_files_of_nats_server);

fn last_payload(server: &Process) -> String {
    let request = json!({"last_by_subj": "orders.*"}).to_string();
    server.client().request("$JS.API.DIRECT.GET.ORDERS", request).text().into()
}

fn import_happens_once_and_outlives_the_files_of_nats_server(target: Target) {
    let dir = fixture_store();
    let files = go_files(dir.path());
    let mut natsd = launch_on(target, dir.path(), "").start();
    natsd.wait_for_log("Imported stream \"A\" > \"ORDERS\" (messages: 19, consumers: 1)");
    natsd.wait_for_log("\"A\" in the store directory may be deleted");
    assert_eq!(last_payload(&natsd), "order 20");
    let info = natsd.client().ok("CONSUMER.INFO.ORDERS.billing", Value::Null);
    assert_eq!([&info["num_pending"], &info["num_ack_pending"]], [15, 1]);
    natsd.client().request("orders.new", "by natsd");

    natsd.restart();
    natsd.wait_for_log("may be deleted");
    assert_eq!(last_payload(&natsd), "by natsd");
    assert!(go_files(dir.path()) == files);
    natsd.stop();
    let moved = copy_of(dir.path());
    assert_eq!(last_payload(&launch_on(target, moved.path(), "").start()), "by natsd");

    fs::remove_dir_all(dir.path().join("jetstream/A")).unwrap();
    natsd.restart();
    assert_eq!(last_payload(&natsd), "by natsd");
    assert!(!natsd.log().contains("may be deleted"), "{}", natsd.log());
}

/// Starts natsd, which must refuse. Returns the values of `--import` that keep and that replace.
fn choices(dir: &Path, settings: &str, reason: &str) -> [String; 2] {
    let log = launch_on(Target::Tokio, dir, settings).expect_startup_failure();
    assert!(log.contains(reason), "{log}");
    let values = log.split("`--import ").skip(1).map(|rest| rest.split('`').next().unwrap().into());
    values.collect::<Vec<_>>().try_into().unwrap()
}

#[test]
#[ignore = "needs nats-server"]
fn operator_chooses_after_nats_server_has_run_again_and_the_choice_applies_once() {
    let dir = fixture_store();
    let run = |target, settings: &str, payload: &str| {
        let mut server = launch_on(target, dir.path(), settings).start();
        let last = last_payload(&server);
        server.client().request("orders.new", payload);
        server.stop();
        last
    };
    run(Target::Tokio, "", "natsd 1");
    assert_eq!(run(Target::Reference, "", "go 1"), "order 20");
    let [keep, _] = choices(dir.path(), "", "nats-server has run on them since");
    assert_eq!(run(Target::Tokio, &format!("import: {keep}"), "natsd 2"), "natsd 1");
    assert_eq!(run(Target::Tokio, "", "natsd 3"), "natsd 2");

    assert_eq!(run(Target::Reference, "", "go 2"), "go 1");
    let [_, replace] = choices(dir.path(), &format!("import: {keep}"), "has run on them since");
    let replace = format!("import: {replace}");
    assert_eq!(run(Target::Tokio, &replace, "natsd 4"), "go 2");
    assert_eq!(run(Target::Tokio, &replace, "natsd 5"), "natsd 4");
}

#[test]
fn store_with_streams_of_its_own_is_replaced_only_by_choice() {
    let dir = TempDir::new().unwrap();
    let mut natsd = launch_on(Target::Tokio, dir.path(), "").start();
    natsd.client().ok("STREAM.CREATE.OWN", json!({"name": "OWN"}));
    natsd.stop();
    copy_tree(fixture_store().path(), dir.path());
    let [keep, replace] = choices(dir.path(), "", "natsd has streams of its own");
    for (choice, stream) in [(keep, "OWN"), (replace, "ORDERS")] {
        let copy = copy_of(dir.path());
        let natsd = launch_on(Target::Tokio, copy.path(), "").args(["--import", &choice]).start();
        assert_eq!(natsd.client().ok("STREAM.NAMES", Value::Null)["streams"], json!([stream]));
        // nats-server would delete them at its start.
        let files = fs::read_dir(copy.path().join("jetstream")).unwrap().map(Result::unwrap);
        assert!(files.filter(|it| it.path().is_file()).map(|it| it.file_name()).eq(["lock"]));
    }
}

/// A store of nats-server with 20 streams of 2 MB.
pub(crate) fn large_store() -> TempDir {
    let dir = TempDir::new().unwrap();
    let mut go = launch_on(Target::Reference, dir.path(), "").start();
    let mut client = go.client();
    for stream in 0..20 {
        client.ok(&format!("STREAM.CREATE.S{stream}"), json!({"name": format!("S{stream}")}));
        (0..20).for_each(|_| drop(client.request(&format!("S{stream}"), [b'x'; 100_000])));
    }
    go.stop();
    dir
}

fn messages(server: &Process) -> Vec<Value> {
    let streams = server.client().ok("STREAM.LIST", Value::Null)["streams"].take();
    streams.as_array().unwrap().iter().map(|info| info["state"]["messages"].clone()).collect()
}

#[test]
#[ignore = "needs nats-server"]
fn import_that_is_killed_leaves_no_stream_and_starts_again() {
    let dir = large_store();
    let mut natsd = launch_on(Target::Tokio, dir.path(), "").spawn();
    natsd.wait_for_nth_log("Imported stream", 2);
    natsd.kill();
    // On a busy machine the import may have ended before the kill.
    let without_source = copy_of(dir.path());
    fs::remove_dir_all(without_source.path().join("jetstream/A")).unwrap();
    let left = messages(&launch_on(Target::Tokio, without_source.path(), "").start());
    assert!(left.is_empty() || left == [20; 20], "{left:?}");

    natsd.restart();
    assert_eq!(messages(&natsd), [20; 20]);
}

#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs nats-server, and mounts a tmpfs"]
fn too_little_room_is_refused_before_anything_is_written() {
    let (store, disk) = (large_store(), natsd_e2e::SmallDisk::mount());
    copy_tree(store.path(), disk.path());
    let log = launch_on(Target::Tokio, disk.path(), "").expect_startup_failure();
    assert!(log.contains("MiB of free disk space, and there are 8"), "{log}");
    assert_nothing_is_written(disk.path());
}

//! Fuzzes the import with arbitrary bytes as the files of nats-server.

mod files;

use std::time::Duration;

use nats_core::config::Options;
use nats_core::testing::TestDisk;
use serde_json::{Value, json};

use self::files::{DiskWithFiles, Files};
use crate::jetstream_server::Server;

/// The key of the seeds that are encrypted.
const KEY: &str = "s3cret";

/// The heap limit is this base plus [`HEAP_PER_BYTE`] for each byte of the input. The base has room
/// for one decompressed file of the largest size.
const HEAP_BASE: u64 = 600 << 20;
const HEAP_PER_BYTE: u64 = 200;

/// Checks that an import uses bounded memory, and either writes no stream, or gives streams that
/// work and survive a restart.
///
/// `input` is a series of files, each a path, a line feed, a length in four bytes, and the contents.
/// It is tried as it is and with its checksums repaired, on a lone server and on a member of a
/// cluster. Returns the messages of each stream on the lone server, or the import's error.
pub fn check(input: &[u8]) -> Result<Vec<u64>, String> {
    let files = Files::parse(input);
    let mut result = None;
    let heap = allocation_counter::measure(|| {
        let repaired = files.with_checksums_repaired();
        if repaired != files {
            let _ = run_alone(&repaired);
        }
        run_as_member(&repaired);
        result = Some(run_alone(&files));
    });
    let allowed = HEAP_BASE + HEAP_PER_BYTE * input.len() as u64;
    assert!(heap.bytes_max <= allowed, "the heap grew to {} bytes", heap.bytes_max);
    result.expect("the measured closure has run")
}

/// Deriving the store's key is slow, so there is one only if `files` has a key file.
fn options(files: &Files, jetstream: &str, top_level: &str) -> Options {
    let key = if files.has_key() { KEY } else { "" };
    let text = format!("server_name: n0, jetstream {{ key: {key:?}, {jetstream} }}, {top_level}");
    text.parse().expect("the config is valid")
}

fn run_alone(files: &Files) -> Result<Vec<u64>, String> {
    let (disk, options) = (TestDisk::default(), || options(files, "clustered: false", ""));
    let open = |disk: &TestDisk| Server::open_with(options(), &DiskWithFiles(disk, files), disk);
    let mut server = open(&disk).inspect_err(|_| {
        let mut without_files =
            Server::open_with(options(), &disk, &disk).expect("the store opens");
        assert_eq!(messages(&mut without_files), []);
    })?;
    let imported = messages(&mut server);
    let mut restarted = open(&disk.after_kill()).expect("the store opens after an import");
    assert_eq!(messages(&mut restarted).len(), imported.len());

    server.advance(Duration::from_secs(60));
    for name in imported.iter().filter_map(|(name, _)| name.as_str()) {
        let consumers =
            server.call(&format!("CONSUMER.LIST.{name}"), &json!({}))["consumers"].take();
        for consumer in consumers.as_array().expect("consumers are listed") {
            let consumer = consumer["name"].as_str().expect("a consumer has a name");
            let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{name}.{consumer}");
            server.request(&subject, br#"{"batch":5,"no_wait":true}"#);
        }
        server.request(&format!("$JS.API.STREAM.DELETE.{name}"), b"");
    }
    Ok(imported.iter().filter_map(|(_, count)| Value::as_u64(count)).collect())
}

/// The member is the whole cluster, so it takes over the streams if it was their only peer.
fn run_as_member(files: &Files) {
    let disk = TestDisk::default();
    let options = options(files, "clustered: true", "cluster { name: c, port: 6222 }");
    if let Ok(mut server) = Server::open_with(options, &DiskWithFiles(&disk, files), &disk) {
        (0..15).for_each(|_| server.advance(Duration::from_millis(100)));
    }
}

/// Each stream's name and number of messages.
fn messages(server: &mut Server) -> Vec<(Value, Value)> {
    let streams = server.call("STREAM.LIST", &json!({}))["streams"].take();
    let streams = streams.as_array().expect("streams are listed").iter();
    streams.map(|it| (it["config"]["name"].clone(), it["state"]["messages"].clone())).collect()
}

/// Imports `input` on a disk that fails at each of its steps in turn, once or from then on, and then
/// loses power. The store must have all streams or none, and the next import must give them all.
/// Returns the number of steps.
pub fn check_disk_faults(input: &[u8]) -> u64 {
    let files = Files::parse(input);
    let options = || options(&files, "clustered: false", "");
    let import = |disk: &TestDisk| Server::open_with(options(), &DiskWithFiles(disk, &files), disk);
    let expected = messages(&mut import(&TestDisk::default()).expect("the input is imported"));
    let has_ended = |&step: &u64| {
        let results = [1, u64::MAX / 2].map(|failures| {
            let disk = TestDisk::default();
            disk.fail(step, failures);
            let has_started = import(&disk).is_ok();
            let left = disk.after_power_cut(step);
            let mut without_files =
                Server::open_with(options(), &left, &left).expect("the store opens");
            let found = messages(&mut without_files);
            assert!(
                found == expected || found.is_empty() && !has_started,
                "step {step}: {found:?}"
            );
            let mut again = import(&disk.after_power_cut(step)).expect("the next import succeeds");
            assert_eq!(messages(&mut again), expected, "step {step}");
            has_started
        });
        results == [true; 2]
    };
    (0..).find(has_ended).expect("an import has a last step")
}

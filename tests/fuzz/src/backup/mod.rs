//! Fuzzes stream restore with arbitrary bytes as the backup archive.

mod s2;

use std::time::Duration;

use nats_core::testing::TestDisk;
use serde_json::{Value, json};

use crate::jetstream_server::Server;

/// The first bytes of a decompressed archive.
const MAGIC: &[u8] = b"NATSARC1";

/// The heap limit is this base plus [`HEAP_PER_BYTE`] for each byte of the archive, compressed and
/// decompressed. Sizes, counts and sequences that an archive only declares must allocate nothing.
const HEAP_BASE: u64 = 16 << 20;
const HEAP_PER_BYTE: u64 = 200;

/// How many of the restored consumers are pulled from.
const CONSUMERS_TO_PULL: usize = 4;

/// Checks that a restore has the same result however the archive is split into chunks, and uses
/// bounded memory. A failed restore must leave no stream. A restored stream must work, survive a
/// restart, and support another backup.
///
/// `input` is either an S2 stream, which is also tried with its checksums repaired, or an
/// uncompressed archive, which is first wrapped in an S2 stream. Returns the state of the restored
/// file stream, or the restore's error.
pub fn check(input: &[u8]) -> Result<Value, String> {
    let framed = if input.starts_with(MAGIC) { s2::frame(input) } else { input.into() };
    let (repaired, inflated_size) = s2::repair_checksums(&framed);
    let on_disk = json!({
        "name": "S", "subjects": ["s.>"], "allow_msg_ttl": true, "max_msgs_per_subject": 100,
        "sources": [{"name": "ORIGIN"}],
    });
    let in_memory = json!({
        "name": "S", "subjects": ["s.>"], "storage": "memory", "retention": "interest",
        "allow_msg_schedules": true,
    });
    let chunk_size = 1 + input.len() % 7 + input.len() / 32;
    let try_with = |archive: &[u8], config: &Value| {
        let mut whole = None;
        let heap = allocation_counter::measure(|| whole = Some(run(archive, 1 << 20, config)));
        let allowed = HEAP_BASE + HEAP_PER_BYTE * (inflated_size + archive.len()) as u64;
        assert!(heap.bytes_max <= allowed, "the heap grew to {} bytes", heap.bytes_max);
        let whole = whole.expect("the measured closure has run");
        assert_eq!(whole, run(archive, chunk_size, config), "in pieces of {chunk_size}");
        whole.map(|observed| observed.state)
    };
    if repaired != framed {
        let _ = try_with(&framed, &on_disk);
    }
    let _ = try_with(&repaired, &in_memory);
    try_with(&repaired, &on_disk)
}

/// The state of a restored stream that is visible to clients.
#[derive(Debug, PartialEq)]
struct Observed {
    state: Value,
    consumers: Value,
    snapshot: Vec<u8>,
    pulled: Vec<Vec<u8>>,
}

fn run(archive: &[u8], chunk_size: usize, config: &Value) -> Result<Observed, String> {
    let disk = TestDisk::default();
    let mut server = Server::open(&disk);
    if let Err(error) = server.restore(config, archive.chunks(chunk_size)) {
        assert_has_no_stream(&mut server);
        assert_has_no_stream(&mut Server::open(&disk));
        return Err(error);
    }
    let state = server.call("STREAM.INFO.S", &Value::Null)["state"].take();
    let consumers = server.call("CONSUMER.LIST.S", &json!({}))["consumers"].take();
    if config["storage"].is_null() {
        assert_same_messages(&mut Server::open(&disk.after_kill()), &state, "after a restart");
    }

    // The subject depends on the archive's checksum, so that no consumer in the archive can have it
    // as its deliver subject.
    let snapshot = server.snapshot(&format!("chunks.{}", s2::checksum(archive)));
    let mut other = Server::open(&TestDisk::default());
    other.restore(config, snapshot.chunks(64 << 10)).expect("a server can restore its own backup");
    assert_same_messages(&mut other, &state, "after a second restore");

    server.request("s.new", b"one more");
    let mut pulled = Vec::new();
    for wait in [Duration::ZERO, Duration::from_secs(3600)] {
        server.advance(wait);
        for consumer in
            consumers.as_array().expect("consumers are listed").iter().take(CONSUMERS_TO_PULL)
        {
            let name = consumer["name"].as_str().expect("a consumer has a name");
            let subject = format!("$JS.API.CONSUMER.MSG.NEXT.S.{name}");
            pulled.extend(server.request(&subject, br#"{"batch":5,"no_wait":true}"#));
        }
    }
    assert_eq!(server.call("STREAM.DELETE.S", &Value::Null)["success"], true);
    assert_has_no_stream(&mut server);
    Ok(Observed { state, consumers, snapshot, pulled })
}

fn assert_has_no_stream(server: &mut Server) {
    let account = server.call("INFO", &Value::Null);
    for count in ["streams", "consumers", "memory", "storage"] {
        assert_eq!(account[count], 0, "{count}");
    }
}

fn assert_same_messages(server: &mut Server, expected: &Value, when: &str) {
    let found = server.call("STREAM.INFO.S", &Value::Null)["state"].take();
    for field in ["messages", "bytes", "last_seq", "num_subjects"] {
        assert_eq!(found[field], expected[field], "{field} {when}");
    }
}

//! A small file system that another program has filled.

use std::fs;

use natsd_e2e::{Api, Client, Process, SmallDisk, Target, error_code, eventually};
use serde_json::{Value, json};

use crate::{add_consumer, add_stream, contents, stream_seq_of};

/// The acks of this many messages take several times the space that the log keeps free.
const MESSAGES: u64 = 30_000;
const BATCH: u64 = 200;
const STORED_BYTES: u64 = MESSAGES * 1000;

fn payload(seq: u64) -> String {
    format!("{seq:010}").repeat(100)
}

/// Starts a server on `disk`, stores [`MESSAGES`] in the stream `S`, and restarts the server on the
/// full disk. Every tenth message is on `s.keep`, and the others are on `s.drop`.
fn start_on_full(disk: &SmallDisk, retention: &str) -> Process {
    let config = format!(
        "http: '127.0.0.1:-1', jetstream {{ store_dir: {:?}, max_file_store: 1GB }}",
        disk.path()
    );
    let mut server = Target::Tokio.config(config).start();
    let mut client = server.client();
    add_stream(&mut client, &json!({"name": "S", "subjects": ["s.*"], "retention": retention}));
    client.subscribe("acks 1");
    for first in (1..=MESSAGES).step_by(BATCH as usize) {
        for seq in first..first + BATCH {
            client.publish(if seq % 10 == 0 { "s.keep acks" } else { "s.drop acks" }, payload(seq));
        }
        (first..first + BATCH).for_each(|seq| assert_eq!(client.message().json()["seq"], seq));
    }
    // A clean stop leaves the smallest logs, and so the least room for later commits.
    assert!(server.stop().success());
    disk.fill();
    server.restart();
    server
}

/// The status of the plain health check, and of the two that do not concern JetStream's disk.
fn health(server: &Process) -> [u16; 3] {
    ["", "?js-server-only=true", "?js-enabled-only=true"]
        .map(|query| server.get(&format!("/healthz{query}")).status)
}

fn assert_publishing_resumes(server: &Process, client: &mut Client) {
    eventually("publishing resumes", || client.request("s.new", "new").json()["error"].is_null());
    assert_eq!(health(server), [200; 3]);
}

#[test]
#[ignore = "needs permission to mount a tmpfs"]
fn work_queue_on_full_disk_is_worked_off_and_its_space_returns() {
    let disk = SmallDisk::mount();
    let mut server = start_on_full(&disk, "workqueue");
    let mut client = server.client();
    add_consumer(
        &mut client,
        "S",
        &json!({"name": "w", "durable_name": "w", "ack_policy": "explicit"}),
    );
    client.subscribe("in 1");
    for first in (1..=MESSAGES).step_by(BATCH as usize) {
        client.publish("$JS.API.CONSUMER.MSG.NEXT.S.w in", BATCH.to_string());
        for (seq, job) in (first..).zip([(); BATCH as usize].map(|()| client.message())) {
            let reply = job.reply.as_ref().unwrap();
            assert!(stream_seq_of(reply) == seq && job.text() == payload(seq), "{seq}: {reply}");
            client.publish(&format!("{reply} in"), "+ACK");
        }
        (0..BATCH).for_each(|_| assert_eq!(client.message().reply, None, "not a confirmation"));
    }
    eventually("the space returns", || disk.free_bytes() > STORED_BYTES * 9 / 10);
    assert_publishing_resumes(&server, &mut client);
    server.restart();
    assert_eq!(server.client().ok("STREAM.INFO.S", Value::Null)["state"]["messages"], 1);
}

#[test]
#[ignore = "needs permission to mount a tmpfs"]
fn purge_by_subject_on_full_disk_frees_space() {
    let disk = SmallDisk::mount();
    let mut server = start_on_full(&disk, "limits");
    let mut client = server.client();
    let purged = client.ok("STREAM.PURGE.S", json!({"filter": "s.drop"}));
    assert_eq!(purged["purged"], MESSAGES * 9 / 10);
    eventually("the space returns", || disk.free_bytes() > STORED_BYTES * 3 / 4);
    assert_publishing_resumes(&server, &mut client);
    server.restart();
    let mut found = contents(&server, "S");
    assert_eq!(found.pop_last().unwrap().1.text(), "new");
    assert!(found.keys().copied().eq((10..=MESSAGES).step_by(10)));
    assert!(found.iter().all(|(&seq, message)| message.text() == payload(seq)));
}

#[test]
#[ignore = "needs permission to mount a tmpfs"]
fn healthz_passes_on_full_disk_until_a_write_fails_and_again_once_space_is_freed() {
    let disk = SmallDisk::mount();
    let server = start_on_full(&disk, "limits");
    assert_eq!(health(&server), [200; 3]);
    let (mut client, mut response) = (server.client(), Value::Null);
    eventually("a publish fails", || {
        response = client.request("s.new", [0; 500_000]).json();
        !response["error"].is_null()
    });
    assert_eq!((error_code(&response), health(&server)), (10077, [503, 200, 200]));
    assert_eq!(client.ok("STREAM.MSG.GET.S", json!({"seq": 1}))["message"]["subject"], "s.drop");
    fs::remove_file(disk.path().join("other")).unwrap();
    assert_publishing_resumes(&server, &mut client);
}

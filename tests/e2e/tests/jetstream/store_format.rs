//! A store written by the first release still opens.
//!
//! The files in `fixtures/store-1` were left by a killed server. Never regenerate them: they
//! represent the stores that users have. They contain every kind of file, frame and command of that
//! format. `store-1.json` has the API responses of that server just before the kill, without the
//! fields that a restart changes.

use std::fs;
use std::path::{Path, PathBuf};

use natsd_e2e::{Client, Process, Target, eventually};
use serde_json::{Value, json};

use crate::support::{Api, CONFIG};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name)
}

fn start() -> Process {
    let files = fs::read_dir(fixture("store-1")).unwrap().map(Result::unwrap);
    let launch = files.fold(Target::Tokio.config(CONFIG), |launch, file| {
        let name = format!("data/jetstream/{}", file.file_name().display());
        launch.file(&name, fs::read(file.path()).unwrap())
    });
    launch.start()
}

/// Asserts that `found` has every field of `expected`. Later releases may add fields.
fn assert_includes(found: &Value, expected: &Value, path: &str) {
    match expected {
        Value::Object(fields) => {
            for (name, expected) in fields {
                assert_includes(&found[name], expected, &format!("{path}/{name}"));
            }
        }
        _ => assert_eq!(found, expected, "{path}"),
    }
}

fn assert_recorded_responses(server: &Process) {
    let responses: Vec<(String, Value, Value)> =
        serde_json::from_slice(&fs::read(fixture("store-1.json")).unwrap()).unwrap();
    let mut client = server.client();
    for (api, request, expected) in responses {
        assert_includes(&client.call(&api, request), &expected, &api);
    }
    for (stream, seqs, payload) in
        [("PLAIN", 1..=33, vec![b'p'; 1000]), ("PACKED", 1..=6, vec![b'z'; 900_000])]
    {
        for seq in seqs {
            let request = json!({"seq": seq}).to_string();
            let message = client.request(&format!("$JS.API.DIRECT.GET.{stream}"), request);
            assert!(message.payload == payload, "{stream} {seq}");
        }
    }
    assert!(!server.log().contains("[ERR]"), "{}", server.log());
}

fn state(client: &mut Client, stream: &str) -> Value {
    client.ok(&format!("STREAM.INFO.{stream}"), json!({}))["state"].take()
}

#[test]
fn format_1_store_gives_same_responses_before_and_after_checkpoint() {
    let mut server = start();
    assert_recorded_responses(&server);
    // A checkpoint keeps the index only if it is in use. Only the `.draft` file is garbage.
    assert!(server.stop().success());
    let is_kept = |name| server.path(&format!("data/jetstream/{name}")).exists();
    assert_eq!(["4.index", "1.damaged", "0.draft"].map(is_kept), [true, true, false]);
    server.restart();
    assert_recorded_responses(&server);
}

#[test]
fn format_1_store_resumes_sources_at_saved_position() {
    let server = start();
    let mut client = server.client();
    client.request("ORIGIN", "new");
    // Each stream had sourced three messages and was then purged. One of the two saved its source
    // position in the catalog.
    for copy in ["EARLY", "LATE"] {
        let last = json!({"last_by_subj": "ORIGIN"});
        eventually("the new message is sourced", || {
            client.call(&format!("STREAM.MSG.GET.{copy}"), last.clone())["message"]["data"]
                == "bmV3"
        });
        assert_eq!(state(&mut client, copy)["messages"], 1, "{copy}");
    }
}

#[test]
fn format_1_store_keeps_msg_ids_counters_and_last_per_subject_state() {
    let server = start();
    let mut client = server.client();
    client.subscribe("in 1");
    let mut publish = |subject: &str, field: &str| {
        let headers = format!("NATS/1.0\r\n{field}\r\n\r\n");
        client.send(format!("HPUB {subject} in {0} {0}\r\n{headers}\r\n", headers.len()));
        client.message().json()
    };
    assert_eq!(publish("orders.0", "Nats-Msg-Id: four")["duplicate"], true);
    assert_eq!(publish("COUNTER", "Nats-Incr: +1")["val"], "43");
    let delivery = client.request("$JS.API.CONSUMER.MSG.NEXT.PLAIN.latest", "1");
    assert_eq!(delivery.reply.unwrap().rsplit('.').nth(3), Some("33"));
}

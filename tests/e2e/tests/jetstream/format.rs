//! A store that the first release wrote still opens.
//!
//! The files in `fixtures/store-1` were left by a kill, and are never to be written again: they
//! stand for the stores that users have. They hold every kind of file, frame and command of that
//! format. `store-1.json` has what their server answered just before, less what a start changes.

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

/// Later releases may say more than was `kept`, but nothing else.
fn assert_includes(found: &Value, kept: &Value, path: &str) {
    match kept {
        Value::Object(fields) => {
            for (name, kept) in fields {
                assert_includes(&found[name], kept, &format!("{path}/{name}"));
            }
        }
        _ => assert_eq!(found, kept, "{path}"),
    }
}

fn assert_answers_as_before(server: &Process) {
    let answers: Vec<(String, Value, Value)> =
        serde_json::from_slice(&fs::read(fixture("store-1.json")).unwrap()).unwrap();
    let mut client = server.client();
    for (api, request, kept) in answers {
        assert_includes(&client.call(&api, request), &kept, &api);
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
fn a_store_of_format_1_answers_as_it_did_and_again_once_it_is_rewritten() {
    let mut server = start();
    assert_answers_as_before(&server);
    // The index is in use, or a checkpoint would not keep it. Only the draft is rubbish.
    assert!(server.stop().success());
    let is_kept = |name| server.path(&format!("data/jetstream/{name}")).exists();
    assert_eq!(["4.index", "1.damaged", "0.draft"].map(is_kept), [true, true, false]);
    server.restart();
    assert_answers_as_before(&server);
}

#[test]
fn the_sources_of_a_store_of_format_1_go_on_where_they_were() {
    let server = start();
    let mut client = server.client();
    client.request("ORIGIN", "new");
    // Each has copied three messages, and was then purged. One saved its place in the catalog.
    for copy in ["EARLY", "LATE"] {
        let last = json!({"last_by_subj": "ORIGIN"});
        eventually("the new one is copied", || {
            client.call(&format!("STREAM.MSG.GET.{copy}"), last.clone())["message"]["data"]
                == "bmV3"
        });
        assert_eq!(state(&mut client, copy)["messages"], 1, "{copy}");
    }
}

#[test]
fn a_store_of_format_1_still_knows_its_ids_totals_and_picks() {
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
    let picked = client.request("$JS.API.CONSUMER.MSG.NEXT.PLAIN.latest", "1");
    assert_eq!(picked.reply.unwrap().rsplit('.').nth(3), Some("33"));
}

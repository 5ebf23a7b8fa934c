//! A store of each format still opens.
//!
//! The files in `fixtures/store-N` were left by a killed server. Never regenerate them: they
//! represent the stores that users have. They contain every kind of file, frame and command of that
//! format. `store-N.json` has the API responses of that server just before the kill, without the
//! fields that a restart changes.
//!
//! The server of `store-2` was in the middle of a checkpoint, two erases and a purge, so both logs
//! are in use. Its catalog has a purge that the older log finishes. The unused parts of the logs
//! and of the reserve have been cut short.
//!
//! `store-3-chacha` and `store-3-aes` are `store-2`, converted by a server with the key `fixture`.
//! That server then created the stream `LATER`, whose message is only in the log.

use std::thread;
use std::time::Instant;

use natsd_e2e::saved_store::{assert_recorded_responses, fixture, with_store};
use natsd_e2e::{Client, Launch, Process, Target, eventually, files_contain};
use serde_json::{Value, json};

use crate::support::{Api, CONFIG};

fn launch(format: u32) -> Launch {
    with_store(Target::Tokio.config(CONFIG), &fixture(&format!("store-{format}")))
}

fn start(format: u32) -> Process {
    launch(format).start()
}

fn state(client: &mut Client, stream: &str) -> Value {
    client.ok(&format!("STREAM.INFO.{stream}"), json!({}))["state"].take()
}

#[test]
fn format_1_store_gives_same_responses_before_and_after_checkpoint() {
    let mut server = start(1);
    assert_recorded_responses(&server, 1);
    // A checkpoint keeps the index only if it is in use. Only the `.draft` file is garbage.
    assert!(server.stop().success());
    let is_kept = |name| server.path(&format!("data/jetstream/{name}")).exists();
    assert_eq!(["4.index", "1.damaged", "0.draft"].map(is_kept), [true, true, false]);
    server.restart();
    assert_recorded_responses(&server, 1);
}

#[test]
fn format_1_store_resumes_sources_at_saved_position() {
    assert_sources_resume(&start(1));
}

#[test]
fn format_2_store_resumes_sources_at_saved_position() {
    assert_sources_resume(&start(2));
}

fn assert_sources_resume(server: &Process) {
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
    assert_keeps_ids_counters_and_last_per_subject(&start(1));
}

#[test]
fn format_2_store_keeps_msg_ids_counters_and_last_per_subject_state() {
    assert_keeps_ids_counters_and_last_per_subject(&start(2));
}

fn assert_keeps_ids_counters_and_last_per_subject(server: &Process) {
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

#[test]
fn format_1_store_opens_whole_after_kills_during_its_first_start() {
    let (began, mut rng) = (Instant::now(), fastrand::Rng::with_seed(1));
    let _first = start(1);
    let start_time = began.elapsed();
    for _ in 0..20 {
        let mut server = launch(1).spawn();
        // The migration is part of the start, and logs nothing that a test could wait for.
        thread::sleep(start_time.mul_f64(rng.f64()));
        server.restart();
        assert_recorded_responses(&server, 1);
    }
}

#[test]
fn format_2_store_gives_same_responses_and_finishes_its_purge_and_erases() {
    let secrets = ["secret"];
    assert!(files_contain(&fixture("store-2"), &secrets));
    let mut server = start(2);
    for _ in 0..2 {
        assert_recorded_responses(&server, 2);
        let mut client = server.client();
        for (stream, subjects) in [
            ("LOGGED", json!({"LOGGED.kept": 3})),
            ("SECRET", json!({"SECRET.a": 2})),
            ("LAST", json!({"LAST.a": 2})),
        ] {
            let info = client.ok(&format!("STREAM.INFO.{stream}"), json!({"subjects_filter": ">"}));
            assert_eq!(info["state"]["subjects"], subjects);
        }
        assert!(server.stop().success());
        assert!(!files_contain(&server.path("data/jetstream"), &secrets));
        let is_kept = |name| server.path(&format!("data/jetstream/{name}")).exists();
        assert_eq!(["3.index", "1.damaged", "0.draft"].map(is_kept), [true, true, false]);
        server.restart();
    }
}

#[test]
fn encrypted_format_3_store_opens_with_its_key_and_is_not_converted() {
    for cipher in ["chacha", "aes"] {
        let config = format!("jetstream {{ store_dir: data, key: fixture, cipher: {cipher} }}");
        let launch = Target::Tokio.config(config);
        let server = with_store(launch, &fixture(&format!("store-3-{cipher}"))).start();
        let reply = server.client().ok("STREAM.MSG.GET.LATER", json!({"seq": 1}));
        assert_eq!(reply["message"]["data"], "bGF0ZXI=");
        server.client().ok("STREAM.DELETE.LATER", Value::Null);
        assert_recorded_responses(&server, 2);
        assert!(!server.log().contains("converted"), "{}", server.log());
    }
}

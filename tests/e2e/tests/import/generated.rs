//! Stores that nats-server fills with generated operations, compared message by message.

use std::path::{Path, PathBuf};
use std::{env, fs};

use natsd_e2e::{Launch, Process, RetryingClient, Target};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::description::{self, Description, assert_same, names};
use crate::workload::{Workload, pull};
use crate::{configure, copy_of, go_files, launch_on};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum End {
    Stopped,
    Killed,
}

/// The releases that `tests/e2e/install-old-servers.sh` has installed.
pub(crate) fn old_server(release: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("nats-server").join(release);
    assert!(fs::exists(&path).unwrap(), "run tests/e2e/install-old-servers.sh for {path:?}");
    path
}

pub(crate) fn seeds() -> std::ops::Range<u64> {
    0..env::var("NATSD_IMPORT_SEEDS").map_or(1, |count| count.parse().unwrap())
}

fn clients(server: &Process) -> [RetryingClient; 2] {
    ["a", "b"].map(|user| RetryingClient::new(server.log_in(user, "p")))
}

/// Leaves out what nats-server gets wrong after a kill. It counts removed messages as pending until
/// their ack wait ends. With a store of 2.9, it also keeps some messages that were acknowledged.
fn describe(client: &mut RetryingClient, end: End, is_2_9: bool) -> Description {
    let mut all = description::describe(client);
    all.retain(|key, _| match key.split(' ').collect::<Vec<_>>()[..] {
        _ if end == End::Stopped => true,
        [stream, .., "unacked"] => stream == "plain",
        ["jobs" | "events", "message" | "state", ..] => !is_2_9,
        _ => true,
    });
    all
}

/// What a client sees that goes on using the account: the answers to repeated message ids, and the
/// messages that each consumer has left.
pub(crate) fn go_on(client: &mut RetryingClient) -> Description {
    let mut seen = Description::new();
    for id in 1..200 {
        let ack = client.request("plain.0", &[("Nats-Msg-Id", &id.to_string())], "").json();
        seen.insert(format!("ack {id}"), json!([ack["seq"], ack["duplicate"]]));
    }
    for stream in names(client, "STREAM.NAMES", "streams") {
        for consumer in names(client, &format!("CONSUMER.NAMES.{stream}"), "consumers") {
            // The ack subject has the number of deliveries and the sequence. When a message that
            // was nak'd comes again depends on a time that nats-server saves in seconds.
            let first_deliveries = std::iter::from_fn(|| pull(client, &stream, &consumer))
                .map(|message| {
                    message.reply.unwrap().split('.').skip(4).take(2).collect::<Vec<_>>().join(" ")
                })
                .filter(|delivery| delivery.starts_with("1 "));
            seen.insert(format!("{stream} {consumer}"), first_deliveries.collect());
        }
    }
    seen
}

/// Fills a store with `writer`. natsd must then show what nats-server 2.15 shows on a copy.
fn compare(writer: impl Fn() -> Launch, settings: &str, stream_settings: &Value, end: End) {
    for seed in seeds() {
        let dir = TempDir::new().unwrap();
        let mut go = configure(writer(), dir.path(), settings).start();
        let mut workloads = clients(&go)
            .into_iter()
            .zip([2 * seed, 2 * seed + 1])
            .map(|(mut client, seed)| {
                let mut workload = Workload::start(&mut client, seed, stream_settings);
                workload.run(&mut client, 400);
                workload
            })
            .collect::<Vec<_>>();
        // The restart leaves an index, which a kill then makes stale.
        go.stop();
        go.restart();
        workloads[0].run(&mut clients(&go)[0], 1200);
        match end {
            End::Stopped => drop(go.stop()),
            End::Killed => go.kill(),
        }

        let is_2_9 = go.log().contains("Version:  2.9.");
        let (copy, files) = (copy_of(dir.path()), go_files(dir.path()));
        let reference = launch_on(Target::Reference, copy.path(), settings).start();
        let mut natsd = launch_on(Target::Tokio, dir.path(), settings).start();
        assert!(!natsd.log().contains("[ERR]"), "seed {seed}: {}", natsd.log());
        natsd.restart();
        for (mut found, mut expected) in clients(&natsd).into_iter().zip(clients(&reference)) {
            let (context, description) =
                (format!("seed {seed}, {end:?}"), describe(&mut expected, end, is_2_9));
            assert!(description.len() > 100, "{context}");
            assert_same(&describe(&mut found, end, is_2_9), &description, &context);
            assert_same(&go_on(&mut found), &go_on(&mut expected), &context);
        }
        natsd.stop();
        assert!(go_files(dir.path()) == files, "seed {seed}: nats-server's files have changed");
    }
}

fn compare_both_ends(writer: impl Fn() -> Launch, settings: &str, stream_settings: &Value) {
    for end in [End::Stopped, End::Killed] {
        compare(&writer, settings, stream_settings, end);
    }
}

fn current() -> Launch {
    Target::Reference.launch()
}

fn old(release: &str) -> impl Fn() -> Launch {
    let program = old_server(release);
    move || Launch::of(&program, Vec::new())
}

#[test]
#[ignore = "needs nats-server"]
fn plain_store_is_imported_whole() {
    compare_both_ends(current, "", &json!({}));
}

#[test]
#[ignore = "needs nats-server"]
fn compressed_store_with_chacha_is_imported_whole() {
    compare_both_ends(current, "key: s3cret", &json!({"compression": "s2"}));
}

#[test]
#[ignore = "needs nats-server"]
fn store_with_aes_is_imported_whole() {
    compare_both_ends(current, "key: s3cret, cipher: aes", &json!({}));
}

#[test]
#[ignore = "needs old releases of nats-server"]
fn store_of_2_9_is_imported_whole() {
    compare_both_ends(old("2.9"), "", &json!({}));
    compare(old("2.9"), "key: s3cret", &json!({}), End::Stopped);
}

#[test]
#[ignore = "needs old releases of nats-server"]
fn store_of_2_10_is_imported_whole() {
    compare_both_ends(old("2.10"), "key: s3cret, cipher: aes", &json!({"compression": "s2"}));
}

#[test]
#[ignore = "needs old releases of nats-server"]
fn stores_of_2_11_and_2_12_are_imported_whole() {
    compare(old("2.11"), "", &json!({"compression": "s2"}), End::Stopped);
    compare(old("2.12"), "", &json!({}), End::Stopped);
}

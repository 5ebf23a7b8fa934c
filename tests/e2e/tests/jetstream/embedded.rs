//! JetStream in an embedded server: its threads, and the release of its store.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use nats_runtime_tokio::Tokio;
use natsd_e2e::{Client, Options, Server, Tap, Target, eventually, on_every_runtime};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::Api;

on_every_runtime!(
    shutdown_stores_waiting_messages_and_unlocks_store_before_it_returns,
    dropped_server_keeps_store_locked_only_until_its_jobs_end,
    message_that_is_republished_during_start_reaches_other_stream,
);

fn options(store: &TempDir) -> Options {
    Target::options(&format!("jetstream {{ store_dir: {:?} }}", store.path()))
}

fn is_locked(store: &TempDir) -> bool {
    File::open(store.path().join("jetstream/lock")).unwrap().try_lock().is_err()
}

fn state(server: &Server) -> Value {
    Client::connect(server.address()).ok("STREAM.INFO.S", Value::Null)["state"].take()
}

/// Starts a server with the stream `S`, and returns a client of it.
fn start(target: Target, store: &TempDir, tap: &Arc<Tap>) -> (Server, Client) {
    let server = target.embed_tapped(options(store), tap.clone());
    let mut client = Client::connect(server.address());
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    (server, client)
}

async fn shutdown_stores_waiting_messages_and_unlocks_store_before_it_returns(target: Target) {
    let (store, tap) = (TempDir::new().unwrap(), Arc::<Tap>::default());
    for round in 1..=5 {
        let (server, mut client) = start(target, &store, &tap);
        // This is more than a step handles, and too little to pause the client.
        client.send("PUB S 0\r\n\r\n".repeat(10_000));
        client.barrier();
        server.shutdown().await;
        // A child process that is starting has a copy of every descriptor.
        natsd_e2e::while_nothing_spawns(|| assert!(!is_locked(&store)));
        let server = target.embed(options(&store));
        assert_eq!(state(&server)["messages"], round * 10_000);
        server.shutdown().await;
    }
}

async fn dropped_server_keeps_store_locked_only_until_its_jobs_end(target: Target) {
    let (store, tap) = (TempDir::new().unwrap(), Arc::<Tap>::default());
    let (server, mut client) = start(target, &store, &tap);
    let stall = tap.hold_jobs();
    client.publish("S", "waiting");
    client.barrier();
    drop(server);
    client.expect_closed();
    assert!(is_locked(&store));
    drop(stall);
    eventually("the store is unlocked", || !is_locked(&store));
    let server = target.embed(options(&store));
    assert_eq!(state(&server)["messages"], 1);
    server.shutdown().await;
}

async fn message_that_is_republished_during_start_reaches_other_stream(target: Target) {
    let (store, tap) = (TempDir::new().unwrap(), Arc::<Tap>::default());
    let server = target.embed_tapped(options(&store), tap.clone());
    let mut client = Client::connect(server.address());
    let hour = 3_600_000_000_000_u64;
    let origin = json!({
        "name": "T", "max_age": hour, "allow_msg_ttl": true, "subject_delete_marker_ttl": 2 * hour,
        "republish": {"src": "T", "dest": "S"}
    });
    client.ok(
        "STREAM.CREATE.S",
        json!({"name": "S", "allow_msg_ttl": true, "allow_rollup_hdrs": true}),
    );
    client.ok("STREAM.CREATE.T", origin);
    // With this many streams, the start goes on for several steps after `T` has run.
    for name in (0..300).map(|number| format!("idle{number}")) {
        client.ok(&format!("STREAM.CREATE.{name}"), json!({"name": name}));
    }
    client.request("T", "expires while the server is down");
    eventually("the message is republished", || state(&server)["last_seq"] == 1);
    server.shutdown().await;

    tap.clock_offset.store(3700, SeqCst);
    let server = target.embed_tapped(options(&store), tap);
    eventually("the delete marker is republished", || state(&server)["last_seq"] == 2);
    server.shutdown().await;
}

#[test]
fn runtime_with_one_thread_and_one_blocking_thread_checkpoints_and_reads() {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.max_blocking_threads(1).enable_all().build().unwrap();
    let store = TempDir::new().unwrap();
    let server = Server::start(Tokio::from(runtime.handle().clone()), options(&store)).unwrap();
    let (address, (done, finished)) = (server.address(), tokio::sync::oneshot::channel::<()>());
    let client = thread::spawn(move || {
        let (_done, mut client) = (done, Client::connect(address));
        client.ok("STREAM.CREATE.S", json!({"name": "S", "allow_direct": true}));
        client.subscribe("acks 1");
        (1..=200).for_each(|seq| client.publish("S acks", [seq; 300_000]));
        (1..=200).for_each(|seq| assert_eq!(client.message().json()["seq"], seq));
        for seq in [1, 100, 200] {
            let found = client.request("$JS.API.DIRECT.GET.S", json!({"seq": seq}).to_string());
            assert!(found.payload == [seq; 300_000]);
        }
    });
    runtime.block_on(async {
        finished.await.unwrap_err();
        server.shutdown().await;
    });
    client.join().unwrap();
}

//! Starting a server on the store and the ports of one that was dropped or has crashed.

use std::fs::{self, File};
use std::sync::Arc;

use nats_runtime_tokio::{MemoryStream, StartError, Tokio};
use natsd_e2e::{
    Api, Client, Options, Server, Tap, Target, block_on, free_port, on_every_runtime, rust_client,
    while_nothing_spawns,
};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use crate::{report, start, stream, with_jetstream};

on_every_runtime!(
    start_finishes_the_jobs_of_a_dropped_server,
    crash_keeps_what_was_acknowledged_and_writes_nothing_more,
    restarts_under_load_lose_nothing_that_was_acknowledged,
);

fn on_store(store: &TempDir) -> Options {
    let mut options = with_jetstream();
    options.jetstream.store_dir = Some(store.path().to_str().unwrap().into());
    options
}

fn messages(server: &Server) -> u64 {
    let info = Client::connect(server.address()).ok("STREAM.INFO.S", Value::Null);
    info["state"]["messages"].as_u64().unwrap()
}

/// Returns once the server has read `count` publishes, with no wait for JetStream to store them.
async fn publish_unacknowledged(server: &Server, count: usize) -> BufReader<MemoryStream> {
    let mut client = BufReader::new(server.connect_in_memory());
    let input =
        format!("CONNECT {{\"verbose\":false}}\r\n{}PING\r\n", "PUB S 0\r\n\r\n".repeat(count));
    client.write_all(input.as_bytes()).await.unwrap();
    let mut lines = client.lines();
    while lines.next_line().await.unwrap().unwrap() != "PONG" {}
    lines.into_inner()
}

#[tokio::test]
async fn store_and_ports_of_a_dropped_server_are_usable_at_once_on_one_thread() {
    let store = TempDir::new().unwrap();
    let mut options = on_store(&store);
    options.port = free_port();
    options.cluster.port = Some(free_port());
    options.monitoring.http_port = Some(free_port());
    options.unix_socket = Some(store.path().join("socket").to_str().unwrap().into());
    // This server is dropped before any of its tasks has run.
    drop(start(options.clone()));
    let mut server = start(options.clone());
    rust_client::jetstream(server.url(), None).await.create_stream(stream()).await.unwrap();
    for round in 1..=3 {
        publish_unacknowledged(&server, 5000).await;
        drop(server);
        server = start(options.clone());
        assert_eq!(report(&server, "/jsz").await["messages"], round * 5000);
    }
    tokio::net::UnixStream::connect(options.unix_socket.unwrap()).await.unwrap();
}

#[test]
fn dropping_the_server_and_then_its_executor_keeps_what_it_had_read() {
    let store = TempDir::new().unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let server = start(on_store(&store));
        rust_client::jetstream(server.url(), None).await.create_stream(stream()).await.unwrap();
        publish_unacknowledged(&server, 5000).await;
    });
    drop(runtime);
    assert_eq!(messages(&Target::Tokio.embed(on_store(&store))), 5000);
}

fn start_finishes_the_jobs_of_a_dropped_server(target: Target) {
    let (store, tap) = (TempDir::new().unwrap(), Arc::<Tap>::default());
    let server = target.embed_tapped(on_store(&store), tap.clone());
    let mut client = Client::connect(server.address());
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    let _stall = tap.hold_jobs();
    client.send("PUB S ack 0\r\n\r\n".repeat(100));
    client.barrier();
    drop(server);
    assert_eq!(messages(&target.embed(on_store(&store))), 100);
}

#[tokio::test]
async fn second_start_fails_on_its_port_or_else_on_the_store() {
    let store = TempDir::new().unwrap();
    let server = start(on_store(&store));
    let mut options = on_store(&store);
    let error = Server::start(Tokio::current(), options.clone()).unwrap_err();
    assert!(matches!(error, StartError::JetStream { .. }), "{error}");
    assert!(error.to_string().contains("in use by another server"), "{error}");
    options.port = server.address().port();
    let error = Server::start(Tokio::current(), options).unwrap_err();
    assert!(matches!(error, StartError::Listen { .. }), "{error}");
    rust_client::jetstream(server.url(), None).await.create_stream(stream()).await.unwrap();
}

fn crash_keeps_what_was_acknowledged_and_writes_nothing_more(target: Target) {
    let (store, tap) = (TempDir::new().unwrap(), Arc::<Tap>::default());
    let folder = store.path().join("jetstream");
    let contents = || {
        let mut paths: Vec<_> =
            fs::read_dir(&folder).unwrap().map(|it| it.unwrap().path()).collect();
        paths.sort();
        paths.into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect::<Vec<_>>()
    };
    let server = target.embed_tapped(on_store(&store), tap.clone());
    let mut client = Client::connect(server.address());
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    assert_eq!(client.request("S", "acknowledged").json()["seq"], 1);
    let stall = tap.hold_jobs();
    client.subscribe("ack 1");
    client.publish("S ack", "waiting");
    client.barrier();
    let before = contents();

    server.crash();
    while_nothing_spawns(|| File::open(folder.join("lock")).unwrap().try_lock().unwrap());
    drop(stall);
    assert_eq!(client.frame(), None);
    // The tap is shared with each job and socket, and with the runtime that the tasks share.
    natsd_e2e::eventually("the server's tasks have ended", || Arc::strong_count(&tap) == 1);
    assert!(contents() == before);
    assert_eq!(messages(&target.embed(on_store(&store))), 1);
}

#[tokio::test]
async fn crash_discards_queued_output_that_a_shutdown_writes() {
    let mut received = Vec::new();
    for crashes in [false, true] {
        let server = start(Options::isolated());
        let mut client = publish_unacknowledged(&server, 0).await;
        let input = format!("SUB a 1\r\nPUB a 1000000\r\n{}\r\n", ".".repeat(1_000_000));
        client.write_all(input.as_bytes()).await.unwrap();
        client.fill_buf().await.unwrap();
        if crashes {
            server.crash()
        } else {
            drop(server)
        }
        received.push(client.read_to_end(&mut Vec::new()).await.unwrap() > 1_000_000);
    }
    assert_eq!(received, [true, false]);
}

fn restarts_under_load_lose_nothing_that_was_acknowledged(target: Target) {
    let (store, mut rng) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let mut server = target.embed(on_store(&store));
    Client::connect(server.address()).ok("STREAM.CREATE.S", json!({"name": "S"}));
    for round in 0..6 {
        let (before, mut client) = (messages(&server), Client::connect(server.address()));
        client.subscribe("ack 1");
        client.send("PUB S ack 2\r\nhi\r\n".repeat(1000));
        let acknowledged = rng.u64(1..500);
        (1..=acknowledged).for_each(|seq| assert_eq!(client.message().json()["seq"], before + seq));
        if round % 2 == 0 {
            server.crash()
        } else {
            drop(server)
        }
        server = target.embed(on_store(&store));
        assert!((acknowledged..=1000).contains(&(messages(&server) - before)));
    }
    block_on(server.shutdown());
}

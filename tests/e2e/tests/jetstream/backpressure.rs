//! A stream that is behind pauses its clients, refuses what comes over links, and delays nobody
//! else.

use std::io::Write;
use std::sync::Arc;
use std::thread;

use natsd_e2e::{Client, Message, Process, Server, Tap, Target, eventually, on_every_runtime};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Api, start};

on_every_runtime!(
    neighbour_is_answered_before_flood_of_stream_with_many_consumers_is_done,
    client_that_floods_stalled_stream_is_paused_and_loses_nothing,
    route_carries_core_messages_while_stream_is_stalled,
    leaf_connection_carries_core_messages_while_stream_is_stalled,
);

/// The headers and payload of the response to a publish to `S` that is refused.
const REFUSAL: (&str, &str) = (
    "NATS/1.0 429 Too Many Requests\r\n\r\n",
    r#"{"error":{"code":429,"err_code":10167,"description":"too many requests"},"stream":"S","seq":0}"#,
);

fn publishes(count: usize, size: usize) -> String {
    format!("PUB S acks {size}\r\n{}\r\n", "x".repeat(size)).repeat(count)
}

fn neighbour_is_answered_before_flood_of_stream_with_many_consumers_is_done(target: Target) {
    const FLOOD: u64 = 10_000;
    let server = start(target);
    let mut client = server.client();
    for name in ["S", "NEIGHBOUR"] {
        client.ok(&format!("STREAM.CREATE.{name}"), json!({"name": name}));
    }
    for name in (0..200).map(|number| format!("c{number}")) {
        let request = json!({"stream_name": "S", "config": {"durable_name": name}});
        client.ok(&format!("CONSUMER.CREATE.S.{name}"), request);
    }
    client.subscribe("acks 1");
    // One connection sends both, so that the neighbour's message is sure to arrive last.
    client.send(publishes(FLOOD as usize, 0) + "PUB NEIGHBOUR acks 0\r\n\r\n");
    let mut acks: Vec<_> = (0..=FLOOD).map(|_| client.message().json()).collect();
    let neighbour = acks.iter().position(|ack| ack["stream"] == "NEIGHBOUR").unwrap();
    assert!(neighbour < FLOOD as usize, "the neighbour was answered last");
    acks.remove(neighbour);
    assert!(acks.iter().map(|ack| ack["seq"].as_u64().unwrap()).eq(1..=FLOOD));
    assert_eq!(client.ok("CONSUMER.INFO.S.c199", Value::Null)["num_pending"], FLOOD);
}

/// An embedded server with the file stream `S` and the memory stream `NEIGHBOUR`.
struct Hub {
    server: Server,
    tap: Arc<Tap>,
    store: TempDir,
    top_level: String,
}

impl Hub {
    fn start(target: Target, top_level: &str) -> Self {
        let (store, tap) = (TempDir::new().unwrap(), Arc::<Tap>::default());
        let options = Target::options(&config(&store, top_level, ""));
        let server = target.embed_tapped(options, tap.clone());
        let mut client = Client::connect(server.address());
        client.ok("STREAM.CREATE.S", json!({"name": "S"}));
        client.ok("STREAM.CREATE.NEIGHBOUR", json!({"name": "NEIGHBOUR", "storage": "memory"}));
        Self { server, tap, store, top_level: top_level.into() }
    }

    fn reload(&self, limit: &str) {
        self.server.reload(Target::options(&config(&self.store, &self.top_level, limit))).unwrap();
    }
}

fn config(store: &TempDir, top_level: &str, limit: &str) -> String {
    format!("{top_level}\njetstream {{ store_dir: {:?}\n{limit} }}", store.path())
}

async fn client_that_floods_stalled_stream_is_paused_and_loses_nothing(target: Target) {
    const FLOOD: u64 = 1000;
    let hub = Hub::start(target, "");
    // The limit does not apply to a client.
    hub.reload("max_buffered_msgs: 1");
    let [mut flooder, mut neighbour] = [(); 2].map(|()| Client::connect(hub.server.address()));
    flooder.subscribe("acks 1");
    let received = || hub.server.stats().received.bytes;
    let stall = hub.tap.hold_jobs();
    let mut socket = flooder.stream().try_clone().unwrap();
    let writer =
        thread::spawn(move || socket.write_all(publishes(FLOOD as usize, 64_000).as_bytes()));
    eventually("the stream is behind", || received() > 3 << 20);
    for seq in 1..=200 {
        assert_eq!(neighbour.request("NEIGHBOUR", "").json()["seq"], seq);
    }
    assert!(received() < 16 << 20, "the server has read {} bytes", received());
    drop(stall);
    (1..=FLOOD).for_each(|seq| assert_eq!(flooder.message().json()["seq"], seq));
    writer.join().unwrap().unwrap();
    hub.server.shutdown().await;
}

async fn route_carries_core_messages_while_stream_is_stalled(target: Target) {
    let cluster = "cluster { name: c, listen: '127.0.0.1:-1', authorization {}";
    let hub = Hub::start(target, &format!("{cluster} }}"));
    let routes = format!("{cluster}, routes: [{:?}] }}", hub.server.cluster_url().unwrap());
    assert_link_is_never_paused(&hub, &target.config(routes).start());
    hub.server.shutdown().await;
}

async fn leaf_connection_carries_core_messages_while_stream_is_stalled(target: Target) {
    let hub = Hub::start(target, "leafnodes { listen: '127.0.0.1:-1', authorization {} }");
    let url = hub.server.leafnode_url().unwrap();
    let remote =
        format!("leafnodes {{ remotes: [{{ url: {url:?}, first_info_timeout: '30s' }}] }}");
    assert_link_is_never_paused(&hub, &target.config(remote).start());
    hub.server.shutdown().await;
}

/// Sends 12.8 MB to the stalled stream through `remote`, with each kind of limit.
fn assert_link_is_never_paused(hub: &Hub, remote: &Process) {
    const FLOOD: usize = 200;
    let (mut local, mut client) = (Client::connect(hub.server.address()), remote.client());
    local.subscribe("core 1");
    eventually("the hub's interest arrives", || {
        client.publish("core", "probe");
        !local.drain().is_empty()
    });
    client.subscribe("acks 1");
    let mut stored = 0;
    // The commit that is written and the one that is gathered take 33 to 100 messages together.
    for (limit, accepted) in [
        ("", FLOOD..=FLOOD),
        ("max_buffered_msgs: 50", 50..=150),
        ("max_buffered_size: 3200000", 50..=150),
    ] {
        hub.reload(limit);
        let stall = hub.tap.hold_jobs();
        client.send(publishes(FLOOD, 64_000) + "PUB NEIGHBOUR acks 0\r\n\r\n");
        client.publish("core", "passed");
        while local.message().text() != "passed" {}
        let mut refused = 0;
        loop {
            let Message { headers, payload, .. } = &client.message();
            if payload.starts_with(br#"{"stream":"NEIGHBOUR""#) {
                break;
            }
            assert_eq!((headers.as_str(), str::from_utf8(payload).unwrap()), REFUSAL);
            refused += 1;
        }
        assert!(accepted.contains(&(FLOOD - refused)), "{limit}: {refused} were refused");
        drop(stall);
        for _ in refused..FLOOD {
            stored += 1;
            assert_eq!(client.message().json()["seq"], stored);
        }
    }
    assert_eq!(local.ok("STREAM.INFO.S", Value::Null)["state"]["messages"], stored);
}

#[test]
#[ignore = "needs nats-server"]
fn go_server_sends_same_refusal() {
    let server = Target::Reference.config("jetstream { max_buffered_size: 100 }").start();
    let mut client = server.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    let refusal = client.request("S", [0; 1000]);
    assert_eq!((refusal.headers.as_str(), refusal.text()), REFUSAL);
}

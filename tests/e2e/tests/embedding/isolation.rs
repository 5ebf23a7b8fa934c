//! `Options::isolated`, and the stores that go with their server.

use std::path::PathBuf;
use std::sync::Mutex;

use nats_runtime_tokio::config::{Store, WebSocket};
use natsd_e2e::{Api, Client, Options, Server, Target, on_every_runtime, rust_client};
use serde_json::{Value, json};

use crate::{report, start, stream, with_jetstream};

on_every_runtime!(
    servers_from_one_options_value_have_their_own_stores,
    temporary_store_is_removed_by_shutdown_drop_and_crash,
);

async fn store_dir(server: &Server) -> PathBuf {
    report(server, "/jsz").await["config"]["store_dir"].as_str().unwrap().into()
}

/// `ISOLATED_SERVERS` is the number of servers.
async fn servers_from_one_options_value_have_their_own_stores(target: Target) {
    let count = std::env::var("ISOLATED_SERVERS").map_or(4, |count| count.parse().unwrap());
    let options = with_jetstream();
    let servers: Vec<_> = (0..count).map(|_| target.embed(options.clone())).collect();
    for server in &servers {
        let jetstream = rust_client::jetstream(server.url(), None).await;
        jetstream.create_stream(stream()).await.unwrap();
        assert_eq!(jetstream.publish("S", "hi".into()).await.unwrap().await.unwrap().sequence, 1);
    }
    let options = servers[0].options();
    drop(servers);
    assert_eq!(report(&target.embed(options), "/jsz").await["streams"], 0);
}

async fn temporary_store_is_removed_by_shutdown_drop_and_crash(target: Target) {
    let [shut_down, dropped, crashed] = [(); 3].map(|()| target.embed(with_jetstream()));
    let mut folders = Vec::new();
    for server in [&shut_down, &dropped, &crashed] {
        let mut client = Client::connect(server.address());
        client.ok("STREAM.CREATE.S", json!({"name": "S"}));
        client.send("PUB S 0\r\n\r\n".repeat(1000));
        folders.push(store_dir(server).await.parent().unwrap().to_owned());
    }
    let existing = || folders.iter().map(|folder| folder.exists()).collect::<Vec<_>>();
    assert_eq!(existing(), [true, true, true]);
    shut_down.shutdown().await;
    assert_eq!(existing(), [false, true, true]);
    drop(dropped);
    assert_eq!(existing(), [false, false, true]);
    crashed.crash();
    assert_eq!(existing(), [false, false, false]);
}

#[tokio::test]
async fn listeners_that_are_enabled_later_are_on_loopback_and_survive_a_reload() {
    let mut options = with_jetstream();
    options.websocket.insert(WebSocket::default()).no_tls = true;
    options.cluster.port = Some(0);
    options.leafnodes.port = Some(0);
    options.monitoring.http_port = Some(0);
    let server = start(options.clone());
    let addresses = [Some(server.address()), server.websocket_address(), server.cluster_address()];
    assert!(addresses.iter().all(|address| address.unwrap().ip().is_loopback()), "{addresses:?}");

    let folder = store_dir(&server).await;
    assert_eq!(server.options(), options);
    options.max_payload = 1000;
    options.websocket.as_mut().unwrap().compression = true;
    server.reload(options.clone()).unwrap();
    let varz = report(&server, "/varz").await;
    let hosts = [
        &varz["http_host"],
        &varz["leaf"]["host"],
        &varz["cluster"]["addr"],
        &varz["websocket"]["host"],
    ];
    assert_eq!(hosts, ["127.0.0.1"; 4]);
    assert_eq!((&varz["max_payload"], store_dir(&server).await), (&json!(1000), folder));
    rust_client::connect(server.websocket_url().unwrap()).await.flush().await.unwrap();

    options.jetstream.store = Store::Persistent;
    let refusal = server.reload(options).unwrap_err().to_string();
    assert!(refusal.contains("jetstream.store: cannot change"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn store_in_memory_holds_file_streams_up_to_its_capacity() {
    let mut options = with_jetstream();
    options.jetstream.store = Store::Memory { capacity: Store::MIN_CAPACITY };
    let server = start(options);
    let config = &report(&server, "/jsz").await["config"];
    assert_eq!(config["max_storage"], Store::MIN_CAPACITY / 4 * 3);
    assert_eq!(config["store_dir"].as_str().unwrap_or_default(), "");

    let mut client = Client::connect(server.address());
    client.ok("STREAM.CREATE.S", json!({"name": "S", "storage": "file", "allow_direct": true}));
    let is_stored = |seq: &u8| client.request("S", [*seq; 1_000_000]).json()["error"].is_null();
    let stored = (1..=100).take_while(is_stored).count() as u64;
    assert!((16..64).contains(&stored), "{stored}");
    assert!(client.request("$JS.API.DIRECT.GET.S", r#"{"seq":1}"#).payload == [1; 1_000_000]);
    client.ok("STREAM.PURGE.S", Value::Null);
    natsd_e2e::eventually("there is room again", || {
        client.request("S", "hi").json()["error"].is_null()
    });
}

/// The target and text of each log line of this process.
struct Lines(Mutex<Vec<(String, String)>>);

impl log::Log for Lines {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        self.0.lock().unwrap().push((record.target().into(), record.args().to_string()));
    }

    fn flush(&self) {}
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn log_target_names_the_server_only_if_asked_to() {
    static LINES: Lines = Lines(Mutex::new(Vec::new()));
    log::set_logger(&LINES).unwrap();
    log::set_max_level(log::LevelFilter::Info);
    let mut named = Options::isolated();
    named.server_name = Some("ann".into());
    let servers = [named, Options::isolated(), Options::ephemeral()].map(start);
    let unnamed = format!("natsd::{}", servers[1].info().server_id);

    for (server, expected) in servers.iter().zip(["natsd::ann", &unnamed, "natsd"]) {
        let mut options = server.options();
        options.max_payload = 100_000 + usize::from(server.address().port());
        server.reload(options.clone()).unwrap();
        // The first line is the driver's, and the second is the core's.
        let listening = format!("client connections on {}", server.address());
        for text in [listening, format!("max_payload = {}", options.max_payload)] {
            let lines = LINES.0.lock().unwrap();
            let (target, _) = lines.iter().rfind(|(_, line)| line.ends_with(&text)).unwrap();
            assert_eq!(target, expected);
        }
    }
}

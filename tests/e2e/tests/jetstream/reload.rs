//! A reload turns JetStream on and off.

use std::fs::File;

use natsd_e2e::{
    Client, Process, Target, eventually, free_port, on_every_runtime, on_every_server,
    while_nothing_spawns,
};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Api, status};

on_every_server!(
    file_streams_outlast_a_time_with_jetstream_off,
    accounts_get_jetstream_in_the_reload_that_turns_it_on,
);
on_every_runtime!(embedded_server_releases_its_store_before_the_reload_returns);

const OFF: &str = "http: '127.0.0.1:-1'\n";
const ON: &str = "http: '127.0.0.1:-1', jetstream { store_dir: data }\n";

fn announces_jetstream(server: &Process) -> bool {
    server.dial().info()["jetstream"] == true
}

fn file_streams_outlast_a_time_with_jetstream_off(target: Target) {
    let server = target.config(OFF).start();
    let mut client = server.client();
    for round in 1..=3 {
        assert!(!announces_jetstream(&server));
        assert_eq!(server.get("/jsz").json()["disabled"], true);
        assert_eq!(server.get("/healthz").status, 200);

        server.reload(ON);
        assert!(announces_jetstream(&server));
        assert_eq!(server.get("/healthz").status, 200);
        for (name, storage, seq) in [("FILE", "file", round), ("MEMORY", "memory", 1)] {
            client.ok(&format!("STREAM.CREATE.{name}"), json!({"name": name, "storage": storage}));
            assert_eq!(client.request(name, "text").json()["seq"], seq);
        }

        server.reload(OFF);
        assert_eq!(status(&client.request("FILE", "text")), "503");
    }
}

fn accounts_get_jetstream_in_the_reload_that_turns_it_on(target: Target) {
    let accounts = |settings: &str| {
        let users = |name: &str| format!("users: [{{user: {name}, password: p}}]");
        format!("accounts {{ A {{ {}, {settings} }}, B {{ {} }} }}", users("a"), users("b"))
    };
    let server = target.config(format!("{OFF}{}", accounts(""))).start();
    server.reload(format!("{ON}{}", accounts("jetstream { max_streams: 1 }")));
    let mut client = server.log_in("a", "p");
    assert_eq!(client.ok("INFO", Value::Null)["limits"]["max_streams"], 1);
    assert_eq!(server.log_in("b", "p").error("STREAM.CREATE.S", json!({"name": "S"})), 10039);
}

#[test]
fn turning_jetstream_off_ends_pulls_and_removes_its_subscriptions() {
    let server = Target::Tokio.config(OFF).start();
    let subscriptions = || server.get("/varz").json()["subscriptions"].take();
    let (mut client, before) = (server.client(), subscriptions());
    server.reload(ON);
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    for config in [json!({"name": "c"}), json!({"name": "p", "deliver_subject": "push"})] {
        let subject = format!("CONSUMER.CREATE.S.{}", config["name"].as_str().unwrap());
        client.ok(&subject, json!({"stream_name": "S", "config": config}));
    }
    let mut puller = server.client();
    puller.subscribe("in 1");
    puller.publish("$JS.API.CONSUMER.MSG.NEXT.S.c in", "1");
    eventually("the pull waits", || {
        client.ok("CONSUMER.INFO.S.c", Value::Null)["num_waiting"] == 1
    });

    server.reload(OFF);
    assert_eq!(status(&puller.message()), "409 Server Shutdown");
    // The push consumer has been waiting for this subscriber.
    puller.subscribe("push 2");
    puller.barrier();
    drop((client, puller));
    eventually("only the server's own subscriptions are left", || subscriptions() == before);
}

#[test]
fn store_that_cannot_be_opened_refuses_the_whole_reload() {
    let on = |key: &str| format!("jetstream {{ store_dir: data, key: {key} }}, max_payload: 999");
    let server = Target::Tokio.config(on("first")).start();
    server.client().ok("STREAM.CREATE.S", json!({"name": "S"}));
    server.reload("");
    server.write_config(on("second"));
    server.signal(Signal::HUP);
    assert!(server.wait_for_log("Failed to reload").contains("neither `key` nor `prev_key`"));
    assert!(!announces_jetstream(&server) && server.dial().info()["max_payload"] != 999);

    server.reload(on("second, prev_key: first"));
    server.client().ok("STREAM.INFO.S", Value::Null);
}

#[test]
fn hub_reaches_the_domain_that_a_reload_gives_its_leaf() {
    let port = free_port();
    let hub = Target::Tokio.config(format!("leafnodes {{ listen: '127.0.0.1:{port}' }}")).start();
    let off =
        format!("{OFF}leafnodes {{ reconnect: 1, remotes: [{{url: 'nats://127.0.0.1:{port}'}}] }}");
    let leaf = Target::Tokio.config(&off).start();
    let mut client = hub.client();
    let mut is_served = || status(&client.request("$JS.edge.API.INFO", "")) != "503";
    eventually("the leaf is connected", || leaf.get("/leafz").json()["leafnodes"] == 1);
    assert!(!is_served());
    leaf.reload(format!("{off}, jetstream {{ store_dir: data, domain: edge }}"));
    hub.wait_for_log("Leafnode connection closed");
    eventually("the leaf answers for its domain", is_served);
}

async fn embedded_server_releases_its_store_before_the_reload_returns(target: Target) {
    let store = TempDir::new().unwrap();
    let on = || Target::options(&format!("jetstream {{ store_dir: {:?} }}", store.path()));
    let server = target.embed(Target::options(""));
    let mut client = Client::connect(server.address());
    for round in 0..3 {
        server.reload(on()).unwrap();
        let created = client.ok("STREAM.CREATE.S", json!({"name": "S"}));
        assert_eq!(created["state"]["messages"], round * 10_000);
        client.send("PUB S 0\r\n\r\n".repeat(10_000));
        client.barrier();
        server.reload(Target::options("")).unwrap();
        let lock = File::open(store.path().join("jetstream/lock")).unwrap();
        while_nothing_spawns(move || lock.try_lock().unwrap());
        server.ready(natsd_e2e::WAIT_TIMEOUT).await.unwrap();
    }
    server.shutdown().await;
}

//! `Server::ready`.

use std::net::TcpListener;
use std::time::Duration;

use futures_lite::future;
use nats_runtime_tokio::ReadyError;
use nats_runtime_tokio::config::{LeafRemote, RemoteGateway};
use natsd_e2e::{
    Api, Client, Options, Server, Target, WAIT_TIMEOUT, free_port, on_every_runtime, rust_client,
};
use serde_json::json;

use crate::{report, start, stream, with_jetstream};

on_every_runtime!(
    ready_leaf_has_exchanged_all_interest_with_its_hub,
    ready_cluster_is_a_full_mesh_that_knows_each_subscription,
    ready_gateway_knows_the_subscriptions_of_the_other_cluster,
);

fn hub_options() -> Options {
    let mut options = with_jetstream();
    options.jetstream.domain = Some("hub".into());
    options.leafnodes.port = Some(0);
    options
}

fn leaf_options(url: &str) -> Options {
    let mut options = Options::isolated();
    options.leafnodes.remotes.push(LeafRemote::new([url.parse().unwrap()]));
    options
}

fn member_options(routes: &[String]) -> Options {
    let mut options = Options::isolated();
    (options.cluster.name, options.cluster.port) = (Some("c".into()), Some(0));
    options.cluster.routes = routes.iter().map(|url| url.parse().unwrap()).collect();
    options
}

/// A client with more subscriptions than a new link is sent in one slice, the last on `NAME.4999`.
fn subscriber(server: &Server, name: &str) -> Client {
    let mut client = Client::connect(server.address());
    client.send((0..5000).map(|sid| format!("SUB {name}.{sid} {sid}\r\n")).collect::<String>());
    client.barrier();
    client
}

async fn ready_gateway_knows_the_subscriptions_of_the_other_cluster(target: Target) {
    let options = |name: &str, remote: Option<(&str, String)>| {
        let mut options = Options::isolated();
        (options.gateway.name, options.gateway.port) = (Some(name.into()), Some(0));
        let remote = remote.map(|(name, url)| RemoteGateway::new(name, [url.parse().unwrap()]));
        options.gateway.remotes.extend(remote);
        options
    };
    let east = target.embed(options("east", None));
    assert!(east.gateway_address().unwrap().ip().is_loopback());
    let nowhere = format!("nats://127.0.0.1:{}", free_port());
    let west = target.embed(options("west", Some(("east", nowhere))));
    let error = west.ready(Duration::ZERO).await.unwrap_err().to_string();
    assert!(error.contains("the gateway \"east\" at 127.0.0.1:"), "{error}");

    let (mut on_east, mut on_west) = (subscriber(&east, "east"), subscriber(&west, "west"));
    west.reload(options("west", Some(("east", east.gateway_url().unwrap())))).unwrap();
    west.ready(WAIT_TIMEOUT).await.unwrap();
    east.ready(WAIT_TIMEOUT).await.unwrap();
    on_east.publish("west.4999", "there");
    on_west.publish("east.4999", "back");
    assert_eq!((on_east.message().text(), on_west.message().text()), ("back", "there"));
}

async fn ready_leaf_has_exchanged_all_interest_with_its_hub(target: Target) {
    let (hub, leaf) = (target.embed(hub_options()), target.embed(Options::isolated()));
    let (mut on_hub, mut on_leaf) = (subscriber(&hub, "hub"), subscriber(&leaf, "leaf"));
    leaf.reload(leaf_options(&hub.leafnode_url().unwrap())).unwrap();
    leaf.ready(WAIT_TIMEOUT).await.unwrap();
    on_hub.publish("leaf.4999", "down");
    on_leaf.publish("hub.4999", "up");
    assert_eq!((on_hub.message().text(), on_leaf.message().text()), ("up", "down"));

    rust_client::jetstream(leaf.url(), Some("hub")).await.create_stream(stream()).await.unwrap();
    assert_eq!(on_hub.ok("STREAM.NAMES", json!({}))["streams"], json!(["S"]));
}

async fn ready_cluster_is_a_full_mesh_that_knows_each_subscription(target: Target) {
    let seed = target.embed(member_options(&[]));
    let options = member_options(&[seed.cluster_url().unwrap()]);
    let servers = [seed, target.embed(options.clone()), target.embed(options)];
    // The first pass joins the seed, and the second the members that the seed has announced.
    for server in servers.iter().chain(&servers) {
        server.ready(WAIT_TIMEOUT).await.unwrap();
    }
    for server in &servers {
        assert_eq!(report(server, "/routez").await["num_routes"], 2);
    }
    let mut publisher = Client::connect(servers[1].address());
    let mut subscriber = subscriber(&servers[2], "late");
    servers[1].ready(WAIT_TIMEOUT).await.unwrap();
    publisher.publish("late.4999", "hi");
    assert_eq!(subscriber.message().text(), "hi");
}

#[tokio::test]
async fn route_to_the_server_itself_is_not_waited_for() {
    let port = free_port();
    let mut options = member_options(&[format!("nats://127.0.0.1:{port}")]);
    options.cluster.port = Some(port);
    start(options).ready(WAIT_TIMEOUT).await.unwrap();
}

#[tokio::test]
async fn missing_link_is_named_without_its_password_and_a_shutdown_ends_the_wait() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let server = start(leaf_options(&format!("nats://ann:secret@{address}")));
    let error = server.ready(Duration::from_millis(20)).await.unwrap_err();
    let expected = format!("the server is not ready: the leafnode at {address} is not connected");
    assert_eq!(error.to_string(), expected);
    let (outcome, ()) = future::zip(server.ready(Duration::MAX), server.shutdown()).await;
    assert_eq!(outcome, Err(ReadyError::Stopped));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn open_link_is_not_ready_until_it_answers_each_ping() {
    let hub = start(hub_options());
    let mut leaf = Client::dial(hub.leafnode_url().unwrap()["nats://".len()..].parse().unwrap());
    leaf.send("CONNECT {\"name\":\"mock\"}\r\n");
    let mut await_ping = |reply: &str| {
        while leaf.raw_frame().unwrap() != b"PING\r\n" {}
        leaf.send(reply);
    };
    await_ping("PONG\r\n");
    let error = hub.ready(Duration::from_millis(20)).await.unwrap_err();
    assert!(error.to_string().ends_with("has not answered a PING"), "{error}");
    await_ping("PONG\r\n");
    let (outcome, ()) =
        future::zip(hub.ready(WAIT_TIMEOUT), async { await_ping("PONG\r\n") }).await;
    assert_eq!(outcome, Ok(()));
}

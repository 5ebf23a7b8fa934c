//! Nodes joining and leaving, and the `connect_urls` that clients receive.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_lite::StreamExt;
use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::{
    Client, Signal, Target, block_on, eventually, eventually_async, free_port, rust_client,
};
use serde_json::Value;

use crate::nodes::{Node, PLAIN, Settings, await_mesh};
use crate::traffic::check_traffic;
use crate::{Mix, in_every_mix};

in_every_mix!(
    full_route_lists_including_self_give_one_route_per_peer,
    dynamic_cluster_names_converge,
    configured_cluster_name_overrides_dynamic_ones,
    connect_urls_update_as_nodes_join_and_leave,
);

fn full_route_lists_including_self_give_one_route_per_peer(mix: Mix) {
    let ports = [(); 3].map(|()| free_port());
    let settings = Settings { seed_host: "localhost", ..PLAIN };
    let nodes = [0, 1, 2].map(|at| settings.start(mix[at].launch(), ports[at], &ports));
    await_mesh(&nodes);
    check_traffic(&nodes);
    for (node, _) in nodes.iter().zip(mix).filter(|(_, target)| *target != Reference) {
        assert_eq!(node.routes().len(), 2);
    }
}

fn cluster_names(nodes: &[Node]) -> BTreeSet<String> {
    nodes
        .iter()
        .map(|node| node.process.dial().info()["cluster"].as_str().unwrap().into())
        .collect()
}

fn dynamic_cluster_names_converge(mix: Mix) {
    let nodes = Settings { cluster: "", ..PLAIN }.mesh(mix);
    assert_eq!(cluster_names(&nodes).len(), 1);
    check_traffic(&nodes);
}

fn configured_cluster_name_overrides_dynamic_ones([first, second, third]: Mix) {
    let unnamed = Settings { cluster: "", ..PLAIN };
    let seed = unnamed.node(first, &[]);
    let (named, last) = (PLAIN.node(second, &[seed.port]), seed.port);
    await_mesh([&seed, &named]);
    let nodes = [seed, named, unnamed.node(third, &[last])];
    await_mesh(&nodes);
    assert_eq!(cluster_names(&nodes), ["c".to_string()].into());
}

fn async_info_client(node: &Node) -> Client {
    node.process.dial().handshake(r#"{"verbose":false,"protocol":1}"#)
}

/// Reads INFOs until one has exactly `nodes` in its `connect_urls`, and returns that INFO.
fn await_urls(client: &mut Client, nodes: &[&Node]) -> Value {
    let expected: BTreeSet<_> =
        nodes.iter().map(|node| node.process.address().to_string()).collect();
    let has_expected_urls = |info: &Value| {
        serde_json::from_value(info["connect_urls"].clone())
            .is_ok_and(|urls: BTreeSet<String>| urls == expected)
    };
    std::iter::repeat_with(|| client.info()).find(has_expected_urls).unwrap()
}

fn connect_urls_update_as_nodes_join_and_leave([first, second, third]: Mix) {
    let seed = PLAIN.node(first, &[]);
    let mut client = async_info_client(&seed);
    let top_level = "lame_duck_grace_period: '1h', lame_duck_duration: '2h'";
    let leaving = Settings { top_level, ..PLAIN }.node(second, &[seed.port]);
    await_urls(&mut client, &[&seed, &leaving]);
    let mut killed = PLAIN.node(third, &[seed.port]);
    await_urls(&mut client, &[&seed, &leaving, &killed]);
    await_mesh([&seed, &leaving, &killed]);

    let mut lame_duck_client = async_info_client(&leaving);
    leaving.process.signal(Signal::USR2);
    assert_eq!(await_urls(&mut lame_duck_client, &[&seed, &killed])["ldm"], true);
    await_urls(&mut client, &[&seed, &killed]);
    assert_eq!(seed.peer_ids().len(), 2, "the lame duck node keeps its routes");
    killed.process.kill();
    await_urls(&mut client, &[&seed]);
}

#[test]
fn no_advertise_omits_connect_urls() {
    let nodes = Settings { cluster: "name: c, no_advertise: true", ..PLAIN }.mesh([Tokio; 3]);
    assert!(nodes.iter().all(|node| node.process.dial().info()["connect_urls"].is_null()));
}

#[test]
fn advertised_urls_are_gossiped() {
    let top_level = "client_advertise: 'one.test:1'
               websocket { listen: '127.0.0.1:-1', no_tls: true, advertise: 'one.test:2' }";
    let seed = PLAIN.node(Tokio, &[]);
    let other = Settings { top_level, ..PLAIN }.node(Tokio, &[seed.port]);
    await_mesh([&seed, &other]);
    let varz = seed.varz();
    assert_eq!(varz["connect_urls"][1], "one.test:1");
    assert_eq!(varz["ws_connect_urls"][0], "one.test:2");
}

#[test]
fn reload_adds_and_removes_routes() {
    let [reloaded, old, new] = [(); 3].map(|()| PLAIN.node(Tokio, &[]));
    reloaded.process.reload(PLAIN.config(reloaded.port, &[old.port]));
    await_mesh([&reloaded, &old]);
    reloaded.process.reload(PLAIN.config(reloaded.port, &[]));
    reloaded.process.wait_for_log("Router connection closed: Route Removed");
    reloaded.process.reload(PLAIN.config(reloaded.port, &[new.port]));
    await_mesh([&reloaded, &new]);
    eventually("the removed node has no routes", || old.routes().is_empty());
}

#[test]
fn cluster_flags_form_cluster_and_ports_file_lists_route_port() {
    let start = |more: &[&str]| {
        let flags =
            ["--cluster", "nats://u:p@127.0.0.1:-1", "--cluster_name=c", "-ports_file_dir=."];
        Tokio.launch().args(flags).args(more).start()
    };
    let seed = start(&["--no_advertise", "--connect_retries", "3"]);
    let address = seed.logged_address("Listening for route connections on ");
    assert_eq!(seed.ports_file()["cluster"][0], format!("nats://{address}"));
    let _other = start(&["--routes", &format!("nats-route://u:p@{address}, nats://u:p@{address}")]);
    seed.wait_for_log("Route connection created");
    let log =
        Tokio.launch().args(["--routes", &format!("nats://{address}")]).expect_startup_failure();
    assert!(log.contains("solicited routes require cluster capabilities"), "{log}");
}

#[test]
fn rolling_restart_keeps_requests_working() {
    rolling_replace_with_natsd(Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn rolling_replacement_of_go_nodes_keeps_requests_working() {
    rolling_replace_with_natsd(Reference);
}

/// Replaces each `old` node with natsd in turn. The clients are configured with only the first
/// node's URL, and the new nodes have different client ports.
fn rolling_replace_with_natsd(old: Target) {
    let ports = [(); 3].map(|()| free_port());
    let mut nodes = ports.map(|port| PLAIN.start(old.launch(), port, &ports));
    await_mesh(&nodes);
    block_on(async {
        let connect = || rust_client::connect(nodes[0].process.url());
        let (responder, requester) = (connect().await, connect().await);
        let mut requests = responder.queue_subscribe("echo", "q".into()).await.unwrap();
        tokio::spawn(async move {
            while let Some(request) = requests.next().await {
                responder.publish(request.reply.unwrap(), request.payload).await.unwrap();
            }
        });
        // A request that is in flight when a connection closes is lost, as on any NATS server.
        let check = async || {
            eventually_async("a request gets a reply", async || {
                let request = async_nats::Request::new().timeout(Some(Duration::from_secs(2)));
                requester.send_request("echo", request).await.is_ok()
            })
            .await;
            for number in 0..20 {
                let response = requester.request("echo", number.to_string().into()).await.unwrap();
                assert_eq!(response.payload, number.to_string());
            }
        };
        for at in 0..3 {
            nodes[at].process.stop();
            await_mesh([&nodes[(at + 1) % 3], &nodes[(at + 2) % 3]]);
            check().await;
            nodes[at] = PLAIN.start(Tokio.launch(), ports[at], &ports);
            await_mesh(&nodes);
            check().await;
        }
    });
    check_traffic(&nodes);
}

//! Members that come and go, and what clients learn of that.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_lite::StreamExt;
use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::{
    Client, Signal, Target, block_on, eventually, eventually_async, free_port, official,
};
use serde_json::Value;

use crate::nodes::{Node, PLAIN, Settings, await_mesh};
use crate::traffic::check_traffic;
use crate::{Mix, in_every_mix};

in_every_mix!(
    members_that_all_list_each_other_and_themselves_keep_their_routes,
    made_up_names_converge,
    made_up_names_give_way_to_a_configured_one,
    clients_learn_of_members_that_come_and_go,
);

fn members_that_all_list_each_other_and_themselves_keep_their_routes(mix: Mix) {
    let ports = [(); 3].map(|()| free_port());
    let settings = Settings { seed_host: "localhost", ..PLAIN };
    let nodes = [0, 1, 2].map(|at| settings.start(mix[at].launch(), ports[at], &ports));
    await_mesh(&nodes);
    check_traffic(&nodes);
    for (node, _) in nodes.iter().zip(mix).filter(|(_, target)| *target != Reference) {
        assert_eq!(node.routes().len(), 2);
    }
}

fn names(nodes: &[Node]) -> BTreeSet<String> {
    nodes
        .iter()
        .map(|node| node.process.dial().info()["cluster"].as_str().unwrap().into())
        .collect()
}

fn made_up_names_converge(mix: Mix) {
    let nodes = Settings { cluster: "", ..PLAIN }.mesh(mix);
    assert_eq!(names(&nodes).len(), 1);
    check_traffic(&nodes);
}

fn made_up_names_give_way_to_a_configured_one([first, second, third]: Mix) {
    let nameless = Settings { cluster: "", ..PLAIN };
    let seed = nameless.node(first, &[]);
    let (named, last) = (PLAIN.node(second, &[seed.port]), seed.port);
    await_mesh([&seed, &named]);
    let nodes = [seed, named, nameless.node(third, &[last])];
    await_mesh(&nodes);
    assert_eq!(names(&nodes), ["c".to_string()].into());
}

fn listening(node: &Node) -> Client {
    node.process.dial().handshake(r#"{"verbose":false,"protocol":1}"#)
}

/// Reads INFO after INFO until one lists just `nodes`, and returns that.
fn await_urls(client: &mut Client, nodes: &[&Node]) -> Value {
    let wanted: BTreeSet<_> = nodes.iter().map(|node| node.process.address().to_string()).collect();
    let lists_them = |info: &Value| {
        serde_json::from_value(info["connect_urls"].clone())
            .is_ok_and(|urls: BTreeSet<String>| urls == wanted)
    };
    std::iter::repeat_with(|| client.info()).find(lists_them).unwrap()
}

fn clients_learn_of_members_that_come_and_go([first, second, third]: Mix) {
    let seed = PLAIN.node(first, &[]);
    let mut client = listening(&seed);
    let top = "lame_duck_grace_period: '1h', lame_duck_duration: '2h'";
    let leaving = Settings { top, ..PLAIN }.node(second, &[seed.port]);
    await_urls(&mut client, &[&seed, &leaving]);
    let mut dying = PLAIN.node(third, &[seed.port]);
    await_urls(&mut client, &[&seed, &leaving, &dying]);
    await_mesh([&seed, &leaving, &dying]);

    let mut sent_away = listening(&leaving);
    leaving.process.signal(Signal::USR2);
    assert_eq!(await_urls(&mut sent_away, &[&seed, &dying])["ldm"], true);
    await_urls(&mut client, &[&seed, &dying]);
    assert_eq!(seed.members().len(), 2, "it serves its last clients");
    dying.process.kill();
    await_urls(&mut client, &[&seed]);
}

#[test]
fn no_advertise_keeps_addresses_from_clients() {
    let nodes = Settings { cluster: "name: c, no_advertise: true", ..PLAIN }.mesh([Tokio; 3]);
    assert!(nodes.iter().all(|node| node.process.dial().info()["connect_urls"].is_null()));
}

#[test]
fn advertised_addresses_are_passed_on() {
    let top = "client_advertise: 'one.test:1'
               websocket { listen: '127.0.0.1:-1', no_tls: true, advertise: 'one.test:2' }";
    let seed = PLAIN.node(Tokio, &[]);
    let other = Settings { top, ..PLAIN }.node(Tokio, &[seed.port]);
    await_mesh([&seed, &other]);
    let varz = seed.varz();
    assert_eq!(varz["connect_urls"][1], "one.test:1");
    assert_eq!(varz["ws_connect_urls"][0], "one.test:2");
}

#[test]
fn reload_adds_and_removes_routes() {
    let [moving, old, new] = [(); 3].map(|()| PLAIN.node(Tokio, &[]));
    moving.process.reload(PLAIN.config(moving.port, &[old.port]));
    await_mesh([&moving, &old]);
    moving.process.reload(PLAIN.config(moving.port, &[]));
    moving.process.wait_for_log("Router connection closed: Route Removed");
    moving.process.reload(PLAIN.config(moving.port, &[new.port]));
    await_mesh([&moving, &new]);
    eventually("the old one stands alone", || old.routes().is_empty());
}

#[test]
fn flags_make_a_cluster_and_the_ports_file_names_its_listener() {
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
    let refusal = Tokio.launch().args(["--routes", &format!("nats://{address}")]).refused();
    assert!(refusal.contains("solicited routes require cluster capabilities"), "{refusal}");
}

#[test]
fn a_rolling_restart_keeps_requests_working() {
    swap_each_for_natsd(Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn a_rolling_swap_of_go_nodes_keeps_requests_working() {
    swap_each_for_natsd(Reference);
}

/// The clients know only the first member, and the new members have other client ports.
fn swap_each_for_natsd(old: Target) {
    let ports = [(); 3].map(|()| free_port());
    let mut nodes = ports.map(|port| PLAIN.start(old.launch(), port, &ports));
    await_mesh(&nodes);
    block_on(async {
        let connect = || official::connect(nodes[0].process.url());
        let (responder, requester) = (connect().await, connect().await);
        let mut requests = responder.queue_subscribe("echo", "q".into()).await.unwrap();
        tokio::spawn(async move {
            while let Some(request) = requests.next().await {
                responder.publish(request.reply.unwrap(), request.payload).await.unwrap();
            }
        });
        // A request that is under way when a connection ends is lost, as on any NATS server.
        let check = async || {
            eventually_async("it answers", async || {
                let request = async_nats::Request::new().timeout(Some(Duration::from_secs(2)));
                requester.send_request("echo", request).await.is_ok()
            })
            .await;
            for number in 0..20 {
                let answer = requester.request("echo", number.to_string().into()).await.unwrap();
                assert_eq!(answer.payload, number.to_string());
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

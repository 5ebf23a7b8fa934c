use std::time::Duration;

use nats_core::config::Options;
use nats_core::protocol::Info;
use nats_core::testing::TestNetwork;

use crate::client::Client;
use crate::{SYSTEM, options};

/// Long enough for PINGs to detect a cut, and for the next dial.
const MINUTES: Duration = Duration::from_secs(600);

/// The servers on which a new subscriber gets a message from a new publisher on `from`.
pub(crate) fn reached_from(network: &mut TestNetwork, from: usize, size: usize) -> Vec<usize> {
    let clients: Vec<_> = (0..size).map(|n| Client::connect(network.server(n))).collect();
    clients[from].send(network.server(from), "PUB inbox 1\r\nx\r\n");
    let reached = (0..size).filter(|&n| clients[n].payloads(network.server(n)) == ["x"]).collect();
    (0..size).for_each(|n| network.server(n).hang_up(clients[n].0));
    reached
}

#[test]
fn cut_closes_the_route_and_healing_restores_it() {
    for seed in 0..10 {
        let network = &mut TestNetwork::cluster(3, options(""), seed).unwrap();
        assert_eq!(reached_from(network, 0, 3), [0, 1, 2]);
        network.cut(0, 2);
        network.advance(MINUTES);
        assert_eq!(reached_from(network, 0, 3), [0, 1]);
        assert!(network.server(0).take_log().iter().any(|(_, line)| line.contains("unreachable")));
        network.heal();
        network.advance(MINUTES);
        assert_eq!(reached_from(network, 2, 3), [0, 1, 2]);
    }
}

#[test]
fn short_cut_delays_messages_and_loses_none() {
    let network = &mut TestNetwork::cluster(2, options(""), 0).unwrap();
    let [publisher, subscriber] = [0, 1].map(|n| Client::connect(network.server(n)));
    network.cut(0, 1);
    publisher.send(network.server(0), "PUB inbox 1\r\nx\r\n");
    network.advance(Duration::from_secs(1));
    assert_eq!(subscriber.payloads(network.server(1)), [""; 0]);
    network.heal();
    assert_eq!(subscriber.payloads(network.server(1)), ["x"]);
}

#[test]
fn crashed_and_restarted_servers_join_again() {
    let network = &mut TestNetwork::cluster(3, options(""), 0).unwrap();
    network.server(1).crash();
    assert_eq!(reached_from(network, 0, 3), [0, 2]);
    network.server(1).restart();
    network.server(2).restart();
    network.advance(MINUTES);
    assert_eq!(reached_from(network, 1, 3), [0, 1, 2]);
}

#[test]
fn connect_urls_lead_to_every_server() {
    let network = &mut TestNetwork::cluster(3, options(""), 0).unwrap();
    let client = network.server(0).connect();
    let info = Info::from_json(&network.server(0).receive(client)[5..]).unwrap();
    let mut found: Vec<_> = info.connect_urls.iter().map(|url| network.find(url)).collect();
    found.sort();
    assert_eq!(found, [Some(0), Some(1), Some(2)]);
    assert_eq!(network.find(&network.address(2)), Some(2));
    assert_eq!(network.find("10.0.0.9:4222"), None);
}

#[test]
fn servers_that_know_one_seed_find_each_other_by_port_or_by_name() {
    let by_port = |n| {
        format!(
            "cluster {{ name: c, listen: 127.0.0.1:622{n}, routes: ['nats://localhost:6220'] }}"
        )
    };
    let by_name = |n| {
        format!("server_name: s{n}, cluster {{ name: c, port: 6222, routes: ['nats://s0:6222'] }}")
    };
    for config in [&by_port as &dyn Fn(usize) -> String, &by_name] {
        let network = &mut TestNetwork::new(0);
        (0..9).for_each(|n| assert_eq!(network.add(options(&config(n))), Ok(n)));
        network.advance(Duration::from_secs(10));
        assert_eq!(reached_from(network, 8, 9), Vec::from_iter(0..9));
    }
}

#[test]
fn system_request_is_answered_by_every_member() {
    let config = SYSTEM.replace("jetstream: enabled,", "");
    let network = &mut TestNetwork::cluster(5, options(&config), 0).unwrap();
    let system = Client::system(network.server(0));
    system.send_request(network.server(0), "$SYS.REQ.SERVER.PING", "");
    assert_eq!(system.payloads(network.server(0)).len(), 5);
}

#[test]
fn mirror_on_a_leaf_catches_up_after_its_hub_has_crashed() {
    let network = &mut TestNetwork::new(0);
    let hub = network.add(options("jetstream { domain: hub }, leafnodes { port: 7422 }")).unwrap();
    let leaf = "jetstream { domain: edge }, leafnodes { remotes: [{ url: 'nats://hub:7422' }] }";
    let leaf = network.add(options(leaf)).unwrap();
    let publisher = Client::connect(network.server(hub));
    publisher.create_stream(network.server(hub));
    publisher.request(network.server(hub), "s.a", "before");
    let client = Client::connect(network.server(leaf));
    let mirror = r#"{"name":"S","mirror":{"name":"S","external":{"api":"$JS.hub.API"}}}"#;
    client.request(network.server(leaf), "$JS.API.STREAM.CREATE.S", mirror);
    assert_eq!(client.stored_messages(network.server(leaf)), 1);

    network.server(hub).crash();
    network.server(hub).restart();
    Client::connect(network.server(hub)).request(network.server(hub), "s.a", "after");
    network.advance(Duration::from_secs(100));
    assert_eq!(client.stored_messages(network.server(leaf)), 2);
}

#[test]
fn crash_loses_the_bytes_that_a_cut_holds() {
    let network = &mut TestNetwork::cluster(2, options(""), 0).unwrap();
    let [publisher, subscriber] = [0, 1].map(|n| Client::connect(network.server(n)));
    network.cut(0, 1);
    publisher.send(network.server(0), "PUB inbox 1\r\nx\r\n");
    network.server(0).crash();
    network.heal();
    assert_eq!(subscriber.payloads(network.server(1)), [""; 0]);
}

#[test]
fn member_of_a_cluster_of_isolated_servers_can_be_found_and_reloaded() {
    let network = &mut TestNetwork::cluster(2, Options::isolated(), 0).unwrap();
    assert_eq!(network.find(&network.address(1)), Some(1));
    let mut changed = network.server(1).options().clone();
    changed.max_payload = 1000;
    assert_eq!(network.server(1).reload(changed), Ok(()));
    assert_eq!(reached_from(network, 0, 2), [0, 1]);
}

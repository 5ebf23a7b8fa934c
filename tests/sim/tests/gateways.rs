//! Superclusters: generated ones under faults, and the choice of the nearest cluster.

use std::net::SocketAddr;
use std::time::Duration;

use natsd_sim::{Client, Conditions, Node, Sim, check_seeds, each_seed, gateways};

#[test]
fn interest_converges_and_nothing_is_doubled_or_left_over() {
    let events = [
        "... to a queue group",
        "... to a leaf of a leaf",
        "... through a stream import",
        "... through a service import",
        "... with a response",
        "no-responders statuses",
        "clusters cut off",
        "crashes of a cluster",
        "link resets",
    ];
    check_seeds(10, &events, gateways::run);
}

#[test]
fn queue_group_is_served_in_the_nearest_cluster_that_has_a_member() {
    each_seed(|sim: Sim| async move {
        sim.set_conditions(Conditions::IDEAL);
        let nodes: Vec<_> = (0..4).map(|_| sim.node()).collect();
        let name = |node: &Node| format!("name: 'at-{}'", node.ip());
        let entry = |node| format!("{{ {}, url: 'nats://{}:7222' }}\n", name(node), node.ip());
        let list: String = nodes.iter().map(entry).collect();

        // The publisher's cluster comes first, and each of the others is further than the last.
        let mut by_distance = nodes.clone();
        sim.rng().shuffle(&mut by_distance);
        for (steps, node) in (0..).zip(&by_distance) {
            sim.delay(&by_distance[0], node, Duration::from_millis(20 * steps));
        }
        let serve = |node: &Node| {
            let gateway =
                format!("{}, listen: '{}:7222', gateways: [{list}]", name(node), node.ip());
            node.serve(format!("no_sys_acc: true, gateway {{ {gateway} }}").parse().unwrap())
        };
        let _servers: Vec<_> = nodes.iter().map(serve).collect();
        let connect = async |it: &Node| Client::connect(it, SocketAddr::new(it.ip(), 4222)).await;
        let (mut publisher, mut members) = (connect(&by_distance[0]).await, Vec::new());
        for node in &by_distance {
            let mut member = connect(node).await;
            member.subscribe("jobs workers 1").await;
            members.push(member);
        }

        while !members.is_empty() {
            sim.sleep(Duration::from_secs(5)).await;
            publisher.send("PUB jobs 0\r\n\r\n".repeat(10)).await;
            sim.sleep(Duration::from_secs(1)).await;
            for (index, member) in members.iter_mut().enumerate() {
                assert_eq!(member.drain().await.len(), if index == 0 { 10 } else { 0 });
            }
            members.remove(0);
        }
    });
}

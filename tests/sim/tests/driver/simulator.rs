//! Tests of the simulator itself.

use std::collections::HashSet;
use std::io::ErrorKind;

use natsd_sim::{Client, Options, Sim, each_seed, run};

use crate::traffic::busy_server;
use crate::{MINUTE, numbered, numbers};

#[test]
fn a_seed_replays_exactly_and_different_seeds_give_different_traces() {
    let traces = || (0..10).map(|seed| run(seed, busy_server).unwrap()).collect::<Vec<_>>();
    let first = traces();
    assert_eq!(traces(), first);
    assert_eq!(HashSet::<_>::from_iter(&first).len(), first.len());
}

#[test]
fn a_failure_reports_the_seed_that_reproduces_it() {
    let flaky = |sim: Sim| async move {
        let roll = sim.rng().u32(..);
        assert!(!roll.is_multiple_of(4), "rolled {roll}");
    };
    let failure = (0..100).find_map(|seed| run(seed, flaky).err()).unwrap();
    assert!(failure.to_string().starts_with("rolled "));
    assert!(failure.to_string().ends_with(&format!("SIM_SEED={}", failure.seed)));
    assert_eq!(run(failure.seed, flaky), Err(failure));
}

#[test]
fn a_deadlocked_scenario_fails() {
    let failure = run(0, |_| std::future::pending()).unwrap_err();
    assert!(failure.message.starts_with("deadlock"), "{failure}");
}

#[test]
fn a_crashed_node_sends_nothing_and_can_restart_on_the_same_port() {
    each_seed(|sim: Sim| async move {
        let (node, outside) = (sim.node(), sim.node());
        let server = node.serve(Options::default());
        let mut client = Client::connect(&outside, server.address()).await;

        node.crash();
        client.send("PING\r\n").await;
        assert_eq!(client.frame().await, None);
        let refusal = outside.dial(server.address()).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused);

        let restarted = node.serve(Options::default());
        Client::connect(&outside, server.address()).await;
        assert_ne!(restarted.info().server_id, server.info().server_id);
        assert_eq!(server.closed_connections().len(), 0, "the crashed server's tasks kept running");
    });
}

#[test]
fn a_partition_delays_only_the_connections_that_cross_it() {
    const NODES: usize = 25;
    for seed in 0..3 {
        let outcome = run(seed, |sim: Sim| async move {
            let nodes: Vec<_> = (0..NODES).map(|_| sim.node()).collect();
            let servers: Vec<_> = nodes.iter().map(|node| node.serve(Options::default())).collect();
            // Each node is a client of the next, in a ring.
            let mut clients = Vec::new();
            for (node, server) in nodes.iter().zip(servers.iter().cycle().skip(1)) {
                clients.push(Client::connect(node, server.address()).await);
            }

            let boundary = sim.rng().usize(1..NODES);
            sim.partition(&nodes[..boundary], &nodes[boundary..]);
            for (client, number) in clients.iter_mut().zip(0..) {
                client.send("SUB ring 1\r\n").await;
                client.publish("ring", &numbered(number, 0)).await;
            }
            sim.sleep(MINUTE).await;
            let unreached = (0..NODES).filter(|&it| servers[it].stats().received.messages == 0);
            assert_eq!(unreached.collect::<Vec<_>>(), [0, boundary]);

            sim.heal();
            for (client, number) in clients.iter_mut().zip(0..) {
                assert_eq!(numbers(&client.drain().await), [number]);
            }
        });
        outcome.unwrap();
    }
}

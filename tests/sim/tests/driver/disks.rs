//! Tests of the simulator's disks.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use natsd_sim::{Client, DiskConditions, Node, Options, Server, Sim, each_seed, run};
use serde_json::Value;

use crate::SECOND;

const CREATE: (&str, &str) = ("$JS.API.STREAM.CREATE.S", r#"{"name":"S"}"#);
const INFO: (&str, &str) = ("$JS.API.STREAM.INFO.S", "");

fn serve(node: &Node, settings: &str) -> Server {
    node.serve(format!("jetstream {{ store_dir: /store, {settings} }}").parse().unwrap())
}

async fn request(sim: &Sim, server: &Server, (subject, body): (&str, &str)) -> Value {
    let mut client = Client::connect(&sim.node(), server.address()).await;
    client.send(format!("SUB reply 1\r\nPUB {subject} reply {}\r\n{body}\r\n", body.len())).await;
    serde_json::from_slice(&client.message().await.payload).unwrap()
}

/// Whether a message that was acknowledged and not synced is there after `crash`.
async fn unsynced_message_survives(sim: Sim, crash: fn(&Node)) -> bool {
    let node = sim.node();
    let server = serve(&node, "");
    request(&sim, &server, CREATE).await;
    node.crash();
    let server = serve(&node, "sync_interval: '1h'");
    assert_eq!(request(&sim, &server, ("S", "hi")).await["seq"], 1);
    crash(&node);
    request(&sim, &serve(&node, ""), INFO).await["state"]["messages"] == 1
}

#[test]
fn a_kill_keeps_what_was_not_synced() {
    each_seed(async |sim| assert!(unsynced_message_survives(sim, Node::crash).await));
}

#[test]
fn a_power_cut_may_lose_what_was_not_synced() {
    const SEEDS: u32 = 20;
    static SURVIVORS: AtomicU32 = AtomicU32::new(0);
    for seed in 0..SEEDS {
        let outcome = run(seed.into(), async |sim| {
            let survives = unsynced_message_survives(sim, Node::cut_power).await;
            SURVIVORS.fetch_add(survives.into(), Relaxed);
        });
        outcome.unwrap();
    }
    assert!((1..SEEDS).contains(&SURVIVORS.load(Relaxed)), "{SURVIVORS:?} survived");
}

#[test]
fn a_stalled_disk_delays_only_its_own_node() {
    each_seed(async |sim| {
        let nodes = [sim.node(), sim.node()];
        let [slow, fast] = nodes.each_ref().map(|node| serve(node, ""));
        let max_stall = 1_000_000 * SECOND;
        let stalls = DiskConditions { stall_probability: 1.0, max_stall, ..DiskConditions::IDEAL };
        nodes[0].disk().set_conditions(stalls);
        assert_eq!(sim.within(10 * SECOND, request(&sim, &slow, CREATE)).await, None);
        assert_eq!(request(&sim, &fast, CREATE).await["did_create"], true);
        Client::connect(&sim.node(), slow.address()).await;
    });
}

#[test]
fn a_disk_has_one_server_at_a_time() {
    each_seed(async |sim| {
        let node = sim.node();
        let first = serve(&node, "");
        let options: Options = "port: 4223, jetstream { store_dir: /store }".parse().unwrap();
        let refusal = node.start(options.clone()).await.unwrap().unwrap_err();
        assert!(refusal.to_string().contains("another server"), "{refusal}");
        first.shutdown().await;
        node.start(options).await.unwrap().unwrap();
    });
}

//! Which clusters a server dials over time, and what it logs when that fails.

use std::time::Duration;

use nats_core::Level;
use nats_core::testing::TestNetwork;

use crate::network::reached_from;
use crate::options;

const SECOND: Duration = Duration::from_secs(1);

/// Long enough for PINGs to detect a cut, and for gossip to reach every link.
const MINUTES: Duration = Duration::from_secs(180);

/// The configuration of `server`, whose cluster is named by its first letter. It lists the clusters
/// of `seeds`.
fn config(server: &str, seeds: &[&str], more: &str) -> String {
    let entry = |seed: &&str| format!("{{ name: {}, url: 'nats://{seed}:7222' }},", &seed[..1]);
    let (cluster, seeds) = (&server[..1], seeds.iter().map(entry).collect::<String>());
    format!(
        "server_name: {server}, cluster {{ port: 6222, routes: ['nats://{cluster}0:6222'] }}
         gateway {{ name: {cluster}, port: 7222, gateways: [{seeds}], {more} }}"
    )
}

fn network(seed: u64, servers: &[(&str, &[&str], &str)]) -> TestNetwork {
    let mut network = TestNetwork::new(seed);
    for (server, seeds, more) in servers {
        network.add(options(&config(server, seeds, more))).unwrap();
    }
    network
}

#[track_caller]
fn assert_all_reach_all(network: &mut TestNetwork, size: usize) {
    for from in 0..size {
        assert_eq!(reached_from(network, from, size), Vec::from_iter(0..size), "from {from}");
    }
}

/// The lines that a server has logged since the last call, and that contain `text`.
fn logged(network: &mut TestNetwork, server: usize, text: &str) -> Vec<(Level, String)> {
    let log = network.server(server).take_log();
    log.into_iter().filter(|(_, line)| line.contains(text)).collect()
}

#[test]
fn chain_of_seeds_becomes_a_full_mesh_with_one_outbound_link_per_cluster() {
    let names: Vec<_> = ('a'..='l').map(|cluster| format!("{cluster}0")).collect();
    let network = &mut TestNetwork::new(1);
    for (index, name) in names.iter().enumerate() {
        let seeds = Vec::from_iter(index.checked_sub(1).map(|previous| &*names[previous]));
        network.add(options(&config(name, &seeds, ""))).unwrap();
    }
    assert_all_reach_all(network, names.len());
    network.advance(MINUTES);
    for server in 0..names.len() {
        assert_eq!(logged(network, server, "Outbound gateway").len(), names.len() - 1);
    }
}

#[test]
fn outbound_link_moves_to_a_random_living_member_at_once() {
    let mut chosen = [0; 3];
    for seed in 0..20 {
        let servers = [("a0", &[][..], ""), ("b0", &["a0"], ""), ("a1", &[], ""), ("a2", &[], "")];
        let network = &mut network(seed, &servers);
        network.server(0).crash();
        network.advance(SECOND / 10);
        assert_eq!(reached_from(network, 1, 4), [1, 2, 3]);
        for member in [1, 2] {
            chosen[member] += logged(network, member + 1, "Inbound gateway").len();
        }
    }
    assert!(chosen[1] > 0 && chosen[2] > 0 && chosen[1] + chosen[2] == 20, "{chosen:?}");
}

#[test]
fn outbound_link_moves_to_a_member_that_only_an_inbound_link_has_named() {
    let network = &mut network(1, &[("a0", &[], ""), ("b0", &["a0"], "")]);
    network.cut(1, 2);
    network.add(options(&config("b1", &["a0"], ""))).unwrap();
    assert_eq!(reached_from(network, 0, 3), [0, 1]);
    network.server(1).crash();
    network.advance(SECOND / 10);
    assert_eq!(reached_from(network, 0, 3), [0, 2]);
}

#[test]
fn host_name_from_gossip_outlasts_the_addresses_that_a_cluster_lists() {
    let network = &mut network(1, &[("a0", &[], ""), ("b0", &["a0"], ""), ("c0", &["b0"], "")]);
    assert_all_reach_all(network, 3);
    network.server(0).crash();
    network.advance(SECOND);
    assert_ne!(logged(network, 2, "a0:7222"), []);
}

#[test]
fn discovered_cluster_is_given_up_after_its_retries() {
    for retries in [0, 3] {
        let more = &format!("connect_retries: {retries}");
        let network = &mut network(1, &[("a0", &[], more), ("b0", &["a0"], "")]);
        network.server(1).crash();
        network.advance(MINUTES);
        let lines = logged(network, 0, "gateway \"b\"");
        assert_eq!(lines.len(), retries + 2, "{lines:?}");
        assert_eq!(lines[retries + 1].1, "Giving up on the discovered gateway \"b\"");
    }
}

#[test]
fn configured_cluster_is_dialled_for_ever_and_less_often_with_backoff() {
    for (more, attempts) in [("", 180..400), ("connect_backoff: true", 10..25)] {
        let network = &mut network(1, &[("a0", &[], ""), ("b0", &["a0"], more)]);
        network.server(0).crash();
        network.advance(MINUTES);
        // Each attempt tries the configured name, and the address that the cluster has given.
        let count = logged(network, 1, "a0:7222").len();
        assert!(attempts.contains(&count), "{count}");
        network.server(0).restart();
        network.advance(30 * SECOND);
        assert_all_reach_all(network, 2);
    }
}

#[test]
fn discovered_cluster_is_dialled_while_it_has_an_inbound_link() {
    let network = &mut network(1, &[("a0", &[], ""), ("b0", &["a0"], "advertise: 'b0:1'")]);
    network.advance(MINUTES);
    assert_eq!((reached_from(network, 0, 2), reached_from(network, 1, 2)), (vec![0], vec![0, 1]));
    network.server(1).reload(options(&config("b0", &["a0"], ""))).unwrap();
    assert_all_reach_all(network, 2);
}

#[test]
fn clusters_that_gave_up_on_each_other_meet_again_by_gossip() {
    for seed in 0..5 {
        let servers = [("a0", &[][..], ""), ("b0", &["a0"], ""), ("c0", &["a0"], "")];
        let network = &mut network(seed, &servers);
        network.cut(1, 2);
        network.advance(MINUTES);
        assert_eq!(logged(network, 1, "Giving up").len(), 1);
        network.heal();
        network.advance(10 * SECOND);
        assert_all_reach_all(network, 3);
    }
}

#[test]
fn reload_adds_a_cluster_and_with_reject_unknown_removes_it() {
    let network = &mut network(1, &[("a0", &[], ""), ("a1", &[], ""), ("b0", &[], "")]);
    let reload = |network: &mut TestNetwork, seeds: &[&str], more| {
        for (index, server) in ["a0", "a1"].into_iter().enumerate() {
            network.server(index).reload(options(&config(server, seeds, more))).unwrap();
        }
    };
    assert_eq!(reached_from(network, 0, 3), [0, 1]);
    reload(network, &["b0"], "");
    assert_all_reach_all(network, 3);
    reload(network, &[], "");
    assert_all_reach_all(network, 3);
    assert_eq!(logged(network, 2, "closed"), []);

    reload(network, &[], "reject_unknown: true");
    network.advance(MINUTES);
    assert_eq!((reached_from(network, 0, 3), reached_from(network, 2, 3)), (vec![0, 1], vec![2]));
    reload(network, &["b0"], "reject_unknown: true");
    assert_all_reach_all(network, 3);
}

#[test]
fn repeated_handshake_failure_is_logged_once_a_minute_at_each_end() {
    let password = "authorization { user: u, password: p }";
    for (more, at_acceptor, at_dialler) in [
        (password, "authentication error", r#"Gateway Error from "a": "Authorization Violation""#),
        ("reject_unknown: true", r#"from gateway "b" to "a" rejected"#, "not in the list"),
    ] {
        let network = &mut network(1, &[("a0", &[], more), ("b0", &["a0"], "")]);
        network.advance(90 * SECOND);
        for (server, text) in [at_acceptor, at_dialler].into_iter().enumerate() {
            let lines = logged(network, server, "gid:");
            assert_eq!(lines.len(), 2, "{lines:?}");
            assert!(
                lines.iter().all(|it| it.0 == Level::Error && it.1.contains(text)),
                "{lines:?}"
            );
        }
    }
}

#[test]
fn silent_link_is_closed_within_three_capped_ping_intervals() {
    let network = &mut network(1, &[("a0", &[], ""), ("b0", &["a0"], "")]);
    network.cut(0, 1);
    network.advance(44 * SECOND);
    assert_eq!(logged(network, 1, "Stale Connection"), []);
    network.advance(2 * SECOND);
    assert_eq!(logged(network, 1, "Stale Connection").len(), 2);
}

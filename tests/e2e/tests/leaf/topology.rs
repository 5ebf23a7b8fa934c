//! More than two servers: chains, loops and clusters.

use natsd_e2e::{Process, Target, eventually, free_port};

use crate::traffic::check_both_ways;
use crate::{
    Pair, config, in_both_roles, links, listen, publish_each, received, remotes, start_connected,
    subjects, subscriber, sync, wait_for_links,
};

in_both_roles!(
    messages_flow_between_leaves_through_hub_and_chain,
    isolated_leaves_exchange_messages_only_with_hub,
    unnamed_leaves_are_isolated_across_hub_cluster_nodes,
    isolation_applies_in_both_directions_of_chain,
    two_named_servers_dialling_each_other_detect_loop,
    remote_with_hub_true_reverses_roles,
    loop_is_detected_and_broken,
    leaf_with_same_cluster_name_as_hub_is_rejected,
    leaf_fails_over_to_advertised_hub_url,
    multiple_leaf_connections_between_clusters_cause_no_duplicates,
    multiple_leaf_connections_between_mixed_clusters_cause_no_duplicates,
    reload_adds_and_removes_a_remote,
);

fn dialling(port: u16) -> String {
    remotes(&[&format!("url: 'nats://127.0.0.1:{port}'")])
}

fn messages_flow_between_leaves_through_hub_and_chain(pair: Pair) {
    let (_hub, sibling) = pair.start();
    let lower = Pair::new(pair.leaf, pair.hub);
    let (_middle, end) = (lower.hub("", &dialling(pair.port)).start(), lower.leaf("", "").start());
    check_both_ways(&sibling, &end, "far");
}

fn isolated_leaves_exchange_messages_only_with_hub(pair: Pair) {
    let (hub, one) = start_connected(pair.hub("", "isolate: true"), pair.leaf("", ""));
    let other = pair.leaf("", "").start();
    let mut reader = subscriber(&other, "news 1");
    sync(&hub, &other);
    sync(&hub, &one);
    assert!(one.client().request("news", "").headers.contains("503"));
    publish_each(&hub, &["news"]);
    assert_eq!(reader.message().subject, "news");
}

fn unnamed_leaves_are_isolated_across_hub_cluster_nodes(pair: Pair) {
    let ports = [free_port(), free_port()];
    let blocks = ports.map(|port| format!("{}, isolate: true", listen(port)));
    let hubs = cluster([pair.hub, pair.leaf], "hub", blocks);
    let leaves = ports.map(|port| pair.leaf.config(config("", &dialling(port))).start());
    for (near, far) in [(0, 1), (1, 0)] {
        let subject = format!("news.{near}");
        let mut reader = subscriber(&leaves[near], &format!("{subject} 1"));
        sync(&leaves[near], &hubs[near]);
        sync(&hubs[near], &hubs[far]);
        sync(&hubs[far], &leaves[far]);
        assert!(leaves[far].client().request(&subject, "").headers.contains("503"));
        publish_each(&hubs[far], &[&subject]);
        assert_eq!(reader.message().subject, subject);
    }
}

fn isolation_applies_in_both_directions_of_chain(pair: Pair) {
    let (top, lower) = (pair.hub("", "").start(), Pair::new(pair.leaf, pair.hub));
    let middle = lower.hub("", &format!("isolate: true\n{}", dialling(pair.port))).start();
    let end = lower.leaf("", "").start();
    for (one, other) in [(&top, &end), (&end, &top)] {
        let _service = subscriber(one, &format!("ask.{} 1", one.pid()));
        sync(one, &middle);
        sync(&middle, other);
        assert!(other.client().request(&format!("ask.{}", one.pid()), "").headers.contains("503"));
    }
}

fn remote_with_hub_true_reverses_roles(pair: Pair) {
    let (listening, dialling) = start_connected(pair.hub("", ""), pair.leaf("", "hub: true"));
    assert_eq!([&listening, &dialling].map(|it| links(it)[0]["is_spoke"].clone()), [true, false]);
    check_both_ways(&listening, &dialling, "reversed");
}

fn loop_is_detected_and_broken(pair: Pair) {
    let ports = [(); 3].map(|()| free_port());
    let ring = [(pair.hub, 0), (pair.leaf, 1), (pair.leaf, 2)].map(|(target, at)| {
        let block = format!("{}\n{}", listen(ports[at]), dialling(ports[(at + 1) % 3]));
        target.config(config("", &block)).start()
    });
    eventually("the loop is detected", || {
        ring.iter().any(|server| server.log().contains("Delaying attempt to reconnect for 30s"))
    });
    eventually("a link is gone", || {
        ring.iter().map(|server| links(server).len()).sum::<usize>() <= 4
    });
}

fn cluster(targets: [Target; 2], name: &str, blocks: [String; 2]) -> [Process; 2] {
    cluster_with(targets, name, "", blocks)
}

/// Starts two nodes of the cluster `name`. Both have `top_level` in their configuration, and each
/// has one of `blocks` as its `leafnodes`.
pub(crate) fn cluster_with(
    targets: [Target; 2],
    name: &str,
    top_level: &str,
    blocks: [String; 2],
) -> [Process; 2] {
    let seed = free_port();
    let mut each = targets.into_iter().zip([seed, free_port()]);
    let members = blocks.map(|block| {
        let ((target, port), route) = (each.next().unwrap(), format!("'nats://127.0.0.1:{seed}'"));
        let top_level =
            format!("{top_level}\ncluster {{ name: {name}, {}, routes: [{route}] }}", listen(port));
        target.config(config(&top_level, &block)).start()
    });
    sync(&members[0], &members[1]);
    members
}

fn leaf_with_same_cluster_name_as_hub_is_rejected(pair: Pair) {
    let same = || format!("cluster {{ name: twin, {} }}", listen(free_port()));
    let (hub, leaf) = (pair.hub(&same(), "").start(), pair.leaf(&same(), "").start());
    hub.wait_for_log("remote leafnode has same cluster name");
    leaf.wait_for_log("Delaying attempt to reconnect for 30s");
}

fn leaf_fails_over_to_advertised_hub_url(pair: Pair) {
    let [mut first, second] =
        cluster([pair.hub; 2], "hub", [listen(pair.port), listen(free_port())]);
    let leaf = pair.leaf("", "").start();
    check_both_ways(&second, &leaf, "before");
    first.kill();
    wait_for_links(&second, 1);
    check_both_ways(&second, &leaf, "after");
}

fn multiple_leaf_connections_between_clusters_cause_no_duplicates(pair: Pair) {
    check_two_clusters([pair.hub; 2], [pair.leaf; 2]);
}

fn multiple_leaf_connections_between_mixed_clusters_cause_no_duplicates(pair: Pair) {
    check_two_clusters([pair.hub, pair.leaf], [pair.leaf, pair.hub]);
}

fn check_two_clusters(hub_targets: [Target; 2], edge_targets: [Target; 2]) {
    let ports = [free_port(), free_port()];
    let hubs = cluster(hub_targets, "hub", ports.map(listen));
    let leaves = cluster(edge_targets, "edge", ports.map(dialling));
    let all: Vec<_> = hubs.iter().chain(&leaves).collect();
    all.iter().for_each(|server| wait_for_links(server, 1));
    // One round of syncs covers one hop, whichever path its probes take. A path has up to two hops,
    // so there are two rounds.
    let sync_all = || {
        let pairs = (0..4).flat_map(|to| (0..to).map(move |from| (from, to)));
        pairs.clone().chain(pairs).for_each(|(a, b)| sync(all[a], all[b]));
    };
    let mut readers: Vec<_> = all.iter().map(|server| subscriber(server, "from.* 1")).collect();
    let groups = [("of-hub", &hubs), ("of-edge", &leaves)];
    let mut groups = groups
        .map(|(name, at)| at.each_ref().map(|it| subscriber(it, &format!("from.* {name} 1"))));
    sync_all();
    let sent = ["from.0", "from.1", "from.2", "from.3"];
    all.iter().zip(sent).for_each(|(server, subject)| publish_each(server, &[subject]));
    sync_all();
    for reader in &mut readers {
        let mut got = subjects(reader);
        got.sort();
        assert_eq!(got, sent);
    }
    for members in &mut groups {
        assert_eq!(members.iter_mut().map(|member| received(member).len()).sum::<usize>(), 4);
    }
}

fn reload_adds_and_removes_a_remote(pair: Pair) {
    let (hub, leaf) = pair.start();
    let second = Pair::new(pair.hub, pair.leaf);
    let other = second.hub("", "").start();
    let [kept, added] = [pair, second].map(|it| format!("url: '{}'", it.url("")));
    let link = links(&hub)[0]["id"].clone();
    leaf.reload(config("", &remotes(&[&kept, &added])));
    wait_for_links(&other, 1);
    assert_eq!(links(&hub)[0]["id"], link);
    leaf.reload(config("", &remotes(&[&format!("{kept}, disabled: true"), &added])));
    wait_for_links(&hub, 0);
    sync(&leaf, &other);
}

fn two_named_servers_dialling_each_other_detect_loop(pair: Pair) {
    let ports = [free_port(), free_port()];
    let both = [0, 1].map(|at| {
        let block = format!("{}\n{}", listen(ports[at]), dialling(ports[1 - at]));
        [pair.hub, pair.leaf][at].config(config(&format!("server_name: s{at}"), &block)).start()
    });
    both.iter().for_each(|server| drop(server.wait_for_log("Loop detected")));
}

//! More than two servers: chains, loops and clusters.

use natsd_e2e::{Process, Target, eventually, free_port};

use crate::traffic::check_both_ways;
use crate::{
    Pair, config, in_both_roles, joined, links, listen, publish_each, received, remotes, settle,
    subjects, subscriber, wait_for_links,
};

in_both_roles!(
    leaves_reach_each_other_through_the_hub_and_down_a_chain,
    isolated_leaves_reach_only_the_hub,
    isolated_leaves_without_names_stay_apart_on_different_members,
    isolation_holds_up_and_down_a_chain,
    two_named_servers_that_dial_each_other_are_a_loop,
    remote_that_says_hub_reverses_the_roles,
    loop_is_found_and_broken,
    leaf_in_a_cluster_of_the_same_name_is_refused,
    leaf_moves_to_a_server_that_the_hub_named,
    clusters_joined_by_several_links_double_no_message,
    mixed_clusters_double_no_message_either,
    reload_adds_and_removes_a_remote,
);

fn dialling(port: u16) -> String {
    remotes(&[&format!("url: 'nats://127.0.0.1:{port}'")])
}

fn leaves_reach_each_other_through_the_hub_and_down_a_chain(pair: Pair) {
    let (_hub, sibling) = pair.start();
    let lower = Pair::new(pair.leaf, pair.hub);
    let (_middle, end) = (lower.hub("", &dialling(pair.port)).start(), lower.leaf("", "").start());
    check_both_ways(&sibling, &end, "far");
}

fn isolated_leaves_reach_only_the_hub(pair: Pair) {
    let (hub, one) = joined(pair.hub("", "isolate: true"), pair.leaf("", ""));
    let other = pair.leaf("", "").start();
    let mut reader = subscriber(&other, "news 1");
    settle(&hub, &other);
    settle(&hub, &one);
    assert!(one.client().request("news", "").headers.contains("503"));
    publish_each(&hub, &["news"]);
    assert_eq!(reader.message().subject, "news");
}

fn isolated_leaves_without_names_stay_apart_on_different_members(pair: Pair) {
    let ports = [free_port(), free_port()];
    let blocks = ports.map(|port| format!("{}, isolate: true", listen(port)));
    let hubs = cluster([pair.hub, pair.leaf], "hub", blocks);
    let leaves = ports.map(|port| pair.leaf.config(config("", &dialling(port))).start());
    for (near, far) in [(0, 1), (1, 0)] {
        let subject = format!("news.{near}");
        let mut reader = subscriber(&leaves[near], &format!("{subject} 1"));
        settle(&leaves[near], &hubs[near]);
        settle(&hubs[near], &hubs[far]);
        settle(&hubs[far], &leaves[far]);
        assert!(leaves[far].client().request(&subject, "").headers.contains("503"));
        publish_each(&hubs[far], &[&subject]);
        assert_eq!(reader.message().subject, subject);
    }
}

fn isolation_holds_up_and_down_a_chain(pair: Pair) {
    let (top, lower) = (pair.hub("", "").start(), Pair::new(pair.leaf, pair.hub));
    let middle = lower.hub("", &format!("isolate: true\n{}", dialling(pair.port))).start();
    let end = lower.leaf("", "").start();
    for (one, other) in [(&top, &end), (&end, &top)] {
        let _service = subscriber(one, &format!("ask.{} 1", one.pid()));
        settle(one, &middle);
        settle(&middle, other);
        assert!(other.client().request(&format!("ask.{}", one.pid()), "").headers.contains("503"));
    }
}

fn remote_that_says_hub_reverses_the_roles(pair: Pair) {
    let (listening, dialling) = joined(pair.hub("", ""), pair.leaf("", "hub: true"));
    assert_eq!([&listening, &dialling].map(|it| links(it)[0]["is_spoke"].clone()), [true, false]);
    check_both_ways(&listening, &dialling, "reversed");
}

fn loop_is_found_and_broken(pair: Pair) {
    let ports = [(); 3].map(|()| free_port());
    let ring = [(pair.hub, 0), (pair.leaf, 1), (pair.leaf, 2)].map(|(target, at)| {
        let block = format!("{}\n{}", listen(ports[at]), dialling(ports[(at + 1) % 3]));
        target.config(config("", &block)).start()
    });
    eventually("the loop is found", || {
        ring.iter().any(|server| server.log().contains("Delaying attempt to reconnect for 30s"))
    });
    eventually("a link is gone", || {
        ring.iter().map(|server| links(server).len()).sum::<usize>() <= 4
    });
}

fn cluster(targets: [Target; 2], name: &str, blocks: [String; 2]) -> [Process; 2] {
    cluster_with(targets, name, "", blocks)
}

/// Two members of the cluster `name` with `rest` at the top level, each with its own `leafnodes`.
pub(crate) fn cluster_with(
    targets: [Target; 2],
    name: &str,
    rest: &str,
    blocks: [String; 2],
) -> [Process; 2] {
    let seed = free_port();
    let mut each = targets.into_iter().zip([seed, free_port()]);
    let members = blocks.map(|block| {
        let ((target, port), route) = (each.next().unwrap(), format!("'nats://127.0.0.1:{seed}'"));
        let rest =
            format!("{rest}\ncluster {{ name: {name}, {}, routes: [{route}] }}", listen(port));
        target.config(config(&rest, &block)).start()
    });
    settle(&members[0], &members[1]);
    members
}

fn leaf_in_a_cluster_of_the_same_name_is_refused(pair: Pair) {
    let same = || format!("cluster {{ name: twin, {} }}", listen(free_port()));
    let (hub, leaf) = (pair.hub(&same(), "").start(), pair.leaf(&same(), "").start());
    hub.wait_for_log("remote leafnode has same cluster name");
    leaf.wait_for_log("Delaying attempt to reconnect for 30s");
}

fn leaf_moves_to_a_server_that_the_hub_named(pair: Pair) {
    let [mut first, second] =
        cluster([pair.hub; 2], "hub", [listen(pair.port), listen(free_port())]);
    let leaf = pair.leaf("", "").start();
    check_both_ways(&second, &leaf, "before");
    first.kill();
    wait_for_links(&second, 1);
    check_both_ways(&second, &leaf, "after");
}

fn clusters_joined_by_several_links_double_no_message(pair: Pair) {
    check_two_clusters([pair.hub; 2], [pair.leaf; 2]);
}

fn mixed_clusters_double_no_message_either(pair: Pair) {
    check_two_clusters([pair.hub, pair.leaf], [pair.leaf, pair.hub]);
}

fn check_two_clusters(of_hub: [Target; 2], of_edge: [Target; 2]) {
    let ports = [free_port(), free_port()];
    let hubs = cluster(of_hub, "hub", ports.map(listen));
    let leaves = cluster(of_edge, "edge", ports.map(dialling));
    let all: Vec<_> = hubs.iter().chain(&leaves).collect();
    all.iter().for_each(|server| wait_for_links(server, 1));
    // A round vouches for one hop whichever way its own messages take, and a way has up to two.
    let settle_all = || {
        let pairs = (0..4).flat_map(|to| (0..to).map(move |from| (from, to)));
        pairs.clone().chain(pairs).for_each(|(a, b)| settle(all[a], all[b]));
    };
    let mut readers: Vec<_> = all.iter().map(|server| subscriber(server, "from.* 1")).collect();
    let groups = [("of-hub", &hubs), ("of-edge", &leaves)];
    let mut groups = groups
        .map(|(name, at)| at.each_ref().map(|it| subscriber(it, &format!("from.* {name} 1"))));
    settle_all();
    let sent = ["from.0", "from.1", "from.2", "from.3"];
    all.iter().zip(sent).for_each(|(server, subject)| publish_each(server, &[subject]));
    settle_all();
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
    settle(&leaf, &other);
}

fn two_named_servers_that_dial_each_other_are_a_loop(pair: Pair) {
    let ports = [free_port(), free_port()];
    let both = [0, 1].map(|at| {
        let block = format!("{}\n{}", listen(ports[at]), dialling(ports[1 - at]));
        [pair.hub, pair.leaf][at].config(config(&format!("server_name: s{at}"), &block)).start()
    });
    both.iter().for_each(|server| drop(server.wait_for_log("Loop detected")));
}

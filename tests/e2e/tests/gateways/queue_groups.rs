//! Which member of a queue group receives a message, as members, leaves and servers come and go.

use std::collections::BTreeSet;

use natsd_e2e::{Client, Process, Supercluster, eventually, free_port, start_leaf};

use crate::interest::{assert_no_interest, start_with_one_entry};
use crate::{Pairing, in_every_pairing};

in_every_pairing!(
    own_cluster_comes_before_its_leaves_and_those_before_other_clusters,
    two_leaves_share_a_group_and_one_of_them_leaves,
    route_and_leaf_with_several_members_reconnect_and_one_member_unsubscribes,
    only_member_is_behind_a_chain_of_leaves_in_another_cluster,
    group_receives_each_connect_event_of_another_cluster_once,
    server_that_joins_after_a_leaf_reaches_its_members,
);

const COUNT: usize = 40;

/// A client of `server` that is in the group `workers` on `jobs`, with the sid `member`.
fn member(server: &Process) -> Client {
    let mut client = server.client();
    client.subscribe("jobs workers member");
    client
}

fn unsubscribe(member: &mut Client) {
    member.send("UNSUB member\r\n");
    member.barrier();
}

/// Publishes [`COUNT`] jobs on each of `publishers`, and asserts that `members` together receive
/// each job once. Returns how many each has received.
#[track_caller]
fn distribute(
    (servers, leaves): (&Supercluster, &[&Process]),
    publishers: &[&Process],
    members: &mut [Client],
) -> Vec<usize> {
    servers.sync(leaves);
    let mut sent = Vec::new();
    for (index, server) in publishers.iter().enumerate() {
        let mut publisher = server.client();
        for number in 0..COUNT {
            sent.push(format!("{index} {number:03}"));
            publisher.publish("jobs", &sent[sent.len() - 1]);
        }
        publisher.barrier();
    }
    servers.sync(leaves);
    let received: Vec<_> = members.iter_mut().map(Client::received).collect();
    let mut jobs: Vec<_> = received.iter().flatten().map(|job| job.text()).collect();
    jobs.sort_unstable();
    assert_eq!(jobs, sent);
    received.iter().map(Vec::len).collect()
}

/// Like [`distribute`], with a publisher on every running server and leaf.
#[track_caller]
fn distribute_from_all(
    servers: &Supercluster,
    leaves: &[&Process],
    members: &mut [Client],
) -> Vec<usize> {
    let running = servers.running().into_iter().map(|server| &servers[server]);
    let publishers: Vec<_> = running.chain(leaves.iter().copied()).collect();
    distribute((servers, leaves), &publishers, members)
}

fn leaf_of(servers: &Supercluster, hub: (usize, usize)) -> Process {
    start_leaf(servers.target(hub), &[servers.leaf_url(hub, "a")], "")
}

fn wait_for_leaves(hub: &Process, count: usize) {
    eventually("the hub has its leaves", || hub.get("/leafz").json()["leafnodes"] == count);
}

fn own_cluster_comes_before_its_leaves_and_those_before_other_clusters(pairing: Pairing) {
    let servers = Supercluster::start(&pairing.clusters(&[2, 1, 1]));
    let leaf = leaf_of(&servers, (0, 1));
    let all = (&servers, &[&leaf][..]);
    let mut members = [&servers[(0, 1)], &leaf, &servers[(1, 0)], &servers[(2, 0)]].map(member);
    // With these, each message crosses to both other clusters, whether or not they serve the group.
    let mut watchers = [(1, 0), (2, 0)].map(|server| servers[server].client());
    watchers.iter_mut().for_each(|watcher| watcher.subscribe("jobs watcher"));

    let publisher = [&servers[(0, 0)]];
    assert_eq!(distribute(all, &publisher, &mut members), [COUNT, 0, 0, 0]);
    assert_eq!(distribute(all, &[&servers[(2, 0)]], &mut members), [0, 0, 0, COUNT]);
    unsubscribe(&mut members[0]);
    assert_eq!(distribute(all, &publisher, &mut members), [0, COUNT, 0, 0]);
    unsubscribe(&mut members[1]);
    distribute(all, &publisher, &mut members);
    distribute(all, &[&leaf], &mut members);
    unsubscribe(&mut members[2]);
    assert_eq!(distribute(all, &publisher, &mut members), [0, 0, 0, COUNT]);
    for watcher in &mut watchers {
        assert_eq!(watcher.received().len(), 6 * COUNT);
    }
}

fn two_leaves_share_a_group_and_one_of_them_leaves(pairing: Pairing) {
    let servers = Supercluster::start(&pairing.clusters(&[1, 2]));
    let [mut first, second, mut third, far] =
        [(1, 0), (1, 0), (1, 1), (0, 0)].map(|hub| leaf_of(&servers, hub));
    let mut members = vec![member(&second), member(&third), member(&first), member(&first)];
    distribute_from_all(&servers, &[&first, &second, &third, &far], &mut members);

    first.kill();
    members.truncate(2);
    wait_for_leaves(&servers[(1, 0)], 1);
    distribute_from_all(&servers, &[&second, &third, &far], &mut members);

    third.kill();
    members.truncate(1);
    wait_for_leaves(&servers[(1, 1)], 0);
    distribute_from_all(&servers, &[&second, &far], &mut members);

    unsubscribe(&mut members[0]);
    servers.sync(&[&second, &far]);
    assert_no_interest(&mut servers[(0, 0)].client(), "jobs");
    assert_no_interest(&mut far.client(), "jobs");
}

fn route_and_leaf_with_several_members_reconnect_and_one_member_unsubscribes(pairing: Pairing) {
    let mut servers = start_with_one_entry(pairing, |_| Default::default());
    let [leaf, far] = [(1, 0), (0, 0)].map(|hub| leaf_of(&servers, hub));
    // The leaf comes first, since it may connect again to the other member.
    for is_behind_leaf in [true, false] {
        let server = if is_behind_leaf { &leaf } else { &servers[(1, 1)] };
        let mut members = [server; 3].map(member);
        servers.sync(&[&leaf, &far]);
        // The new link states the group's weight of 3 at once.
        servers.restart((1, 0));
        servers.wait_until_linked();
        for index in 0..members.len() {
            distribute_from_all(&servers, &[&leaf, &far], &mut members);
            unsubscribe(&mut members[index]);
        }
        servers.sync(&[&leaf, &far]);
        assert_no_interest(&mut servers[(0, 0)].client(), "jobs");
    }
}

fn only_member_is_behind_a_chain_of_leaves_in_another_cluster(pairing: Pairing) {
    let servers = Supercluster::start(&pairing.clusters(&[2, 2]));
    let chain = |hub| {
        let (target, port) = (servers.target(hub), free_port());
        let listen = format!("listen: '127.0.0.1:{port}'");
        let middle = start_leaf(target, &[servers.leaf_url(hub, "a")], &listen);
        [start_leaf(target, &[format!("nats-leaf://127.0.0.1:{port}")], ""), middle]
    };
    let chains = [chain((0, 0)), chain((1, 1))];
    let leaves: Vec<_> = chains.iter().flatten().collect();
    for [end, _] in &chains {
        let mut members = [member(end)];
        distribute_from_all(&servers, &leaves, &mut members);
        // A plain subscriber on the way must not make any server serve the group a second time.
        let mut watchers = leaves.iter().map(|leaf| leaf.client()).collect::<Vec<_>>();
        watchers.iter_mut().for_each(|watcher| watcher.subscribe("jobs watcher"));
        let total = distribute_from_all(&servers, &leaves, &mut members)[0];
        for watcher in &mut watchers {
            assert_eq!(watcher.received().len(), total);
            watcher.send("UNSUB watcher\r\n");
            watcher.barrier();
        }
        unsubscribe(&mut members[0]);
    }
    servers.sync(&leaves);
    leaves.iter().for_each(|leaf| assert_no_interest(&mut leaf.client(), "jobs"));
}

fn group_receives_each_connect_event_of_another_cluster_once(pairing: Pairing) {
    let servers = Supercluster::start(&pairing.clusters(&[2, 2, 1]));
    let mut members = [(1, 0), (1, 1), (2, 0)].map(|server| servers[server].log_in("sys", "p"));
    for member in &mut members {
        member.subscribe("$SYS.ACCOUNT.B.CONNECT auditors member");
        member.subscribe("$SYS.ACCOUNT.B.DISCONNECT last");
    }
    servers.sync_as("sys", &[]);
    for server in servers.running() {
        let clients: Vec<_> = (0..5).map(|_| servers[server].log_in("b", "p")).collect();
        drop(clients);
        let mut events = Vec::new();
        // Each member has its connect events once it has the disconnect events, which come later.
        for member in &mut members {
            let mut disconnects = 0;
            while disconnects < 5 {
                match member.message() {
                    event if event.sid == "last" => disconnects += 1,
                    event => events.push(event.json()["client"]["id"].as_u64().unwrap()),
                }
            }
        }
        assert_eq!((events.len(), BTreeSet::from_iter(&events).len()), (5, 5), "{server:?}");
    }
}

fn server_that_joins_after_a_leaf_reaches_its_members(pairing: Pairing) {
    let mut servers = Supercluster::plan(&pairing.clusters(&[2, 2]));
    servers.add((0, 0), &Default::default());
    let leaf = leaf_of(&servers, (0, 0));
    let mut members = [&leaf; 2].map(member);
    distribute_from_all(&servers, &[&leaf], &mut members);
    for server in [(1, 0), (0, 1), (1, 1)] {
        servers.add(server, &Default::default());
        servers.wait_until_linked();
        distribute_from_all(&servers, &[&leaf], &mut members);
    }
    unsubscribe(&mut members[0]);
    let late = leaf_of(&servers, (1, 1));
    assert_eq!(distribute_from_all(&servers, &[&leaf, &late], &mut members), [0, 6 * COUNT]);
}

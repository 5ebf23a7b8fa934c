//! Servers and whole clusters that are killed and restarted.

use natsd_e2e::{Client, MemberConfig, ServerIndex, Supercluster, eventually};

use crate::delivery::check_traffic;
use crate::{Pairing, in_every_pairing};

in_every_pairing!(
    traffic_resumes_after_either_end_of_a_link_is_killed,
    cluster_that_restarts_finds_the_others_by_gossip,
);

/// Subscribes to `standing`, plainly and in a queue group, for [`check_standing`].
fn subscribe_standing(servers: &Supercluster, server: ServerIndex) -> Client {
    let mut client = servers[server].client();
    client.subscribe("standing plain");
    client.subscribe("standing workers member");
    client
}

/// Checks that a message from each running server reaches both subscriptions of `subscriber` once.
#[track_caller]
fn check_standing(servers: &Supercluster, subscriber: &mut Client) {
    servers.sync(&[]);
    let mut expected = Vec::new();
    for server in servers.running() {
        let (mut publisher, name) = (servers[server].client(), Supercluster::name(server));
        publisher.publish("standing", &name);
        publisher.barrier();
        expected.extend(["member", "plain"].map(|sid| format!("{name} {sid}")));
    }
    servers.sync(&[]);
    let received = subscriber.received().into_iter();
    let mut received: Vec<_> = received.map(|it| format!("{} {}", it.text(), it.sid)).collect();
    received.sort();
    assert_eq!(received, expected);
}

/// Waits until each running server answers a request on `subject` with a no-responders status.
#[track_caller]
fn wait_for_no_interest(servers: &Supercluster, subject: &str) {
    for server in servers.running() {
        let mut client = servers[server].client();
        client.subscribe("inbox 1");
        eventually("the interest is gone", || {
            client.publish(&format!("{subject} inbox"), "");
            !client.received().is_empty()
        });
    }
}

fn traffic_resumes_after_either_end_of_a_link_is_killed(pairing: Pairing) {
    let mut servers = Supercluster::start(&pairing.clusters(&[2, 2]));
    let (dialling, dialled) = ((0, 0), servers.dialled((0, 0), 1));
    let survivor = (1, 1 - dialled.1);
    let mut subscriber = subscribe_standing(&servers, survivor);
    let mut lost = servers[dialled].client();
    lost.subscribe("lost 1");
    lost.subscribe("lost workers 2");
    check_standing(&servers, &mut subscriber);

    servers.kill(dialled);
    servers.wait_until_linked();
    assert_eq!(servers.dialled(dialling, 1), survivor);
    wait_for_no_interest(&servers, "lost");
    check_standing(&servers, &mut subscriber);

    servers.restart(dialled);
    servers.restart(dialling);
    servers.wait_until_linked();
    check_standing(&servers, &mut subscriber);
    check_traffic(&servers, &[]);
}

fn cluster_that_restarts_finds_the_others_by_gossip(pairing: Pairing) {
    let config = |_| MemberConfig { remotes: Some(vec![0]), ..MemberConfig::default() };
    let mut servers = Supercluster::start_with(&pairing.clusters(&[1, 2, 1]), config);
    let mut subscriber = subscribe_standing(&servers, (2, 0));
    let mut lost = servers[(1, 1)].client();
    lost.subscribe("lost workers 1");
    check_standing(&servers, &mut subscriber);

    servers.kill((1, 0));
    servers.kill((1, 1));
    wait_for_no_interest(&servers, "lost");
    check_standing(&servers, &mut subscriber);

    servers.restart((1, 0));
    servers.restart((1, 1));
    servers.wait_until_linked();
    check_standing(&servers, &mut subscriber);

    // The configuration of `c0` names no other cluster.
    servers.restart((0, 0));
    servers.wait_until_linked();
    check_standing(&servers, &mut subscriber);
    check_traffic(&servers, &[]);
}

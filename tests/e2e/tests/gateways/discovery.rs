//! Finding other clusters and their members by gossip, and moving a link to another member.

use natsd_e2e::Target::Tokio;
use natsd_e2e::{MemberConfig, Signal, Supercluster};

use crate::{Pairing, in_every_pairing};

in_every_pairing!(
    clusters_and_late_members_are_found_from_one_seed,
    link_moves_to_a_member_that_joined_later,
);

fn listing(remotes: &[usize]) -> MemberConfig {
    let gateway = "connect_retries: 30".into();
    MemberConfig { remotes: Some(remotes.into()), gateway, ..MemberConfig::default() }
}

fn clusters_and_late_members_are_found_from_one_seed(pairing: Pairing) {
    let mut servers = Supercluster::plan(&pairing.clusters(&[2, 3, 1]));
    servers.add((0, 0), &listing(&[]));
    servers.add((1, 0), &listing(&[0]));
    servers.add((1, 1), &listing(&[]));
    servers.sync(&[]);
    servers.add((2, 0), &listing(&[0]));
    servers.sync(&[]);
    servers.add((0, 1), &listing(&[]));
    servers.add((1, 2), &listing(&[]));
    servers.sync(&[]);
}

fn link_moves_to_a_member_that_joined_later(pairing: Pairing) {
    let mut servers = Supercluster::plan(&pairing.clusters(&[1, 2]));
    // The first cluster knows the second only by what that one sends.
    servers.add((0, 0), &listing(&[]));
    servers.add((1, 0), &listing(&[0]));
    servers.sync(&[]);
    servers.add((1, 1), &listing(&[0]));
    servers.sync(&[]);
    servers.kill((1, 0));
    servers.sync(&[]);
}

#[test]
fn server_in_lame_duck_mode_keeps_its_links_until_it_exits() {
    let mut servers = Supercluster::plan(&[&[Tokio], &[Tokio, Tokio]]);
    let config = MemberConfig::top_level("lame_duck_grace_period: 100s, lame_duck_duration: 200s");
    let config = MemberConfig { accepts_leaves: false, ..config };
    for server in servers.servers() {
        servers.add(server, &config);
        servers.sync(&[]);
    }
    let (mut remaining, mut far) = (servers[(1, 0)].client(), servers[(0, 0)].client());
    remaining.subscribe("there 1");
    far.subscribe("back 1");
    servers.sync(&[]);
    servers[(1, 0)].signal(Signal::USR2);
    servers[(1, 0)].wait_for_log("lame duck mode");
    far.publish("there back", "request");
    let reply = remaining.message().reply.unwrap();
    remaining.publish(&reply, "response");
    assert_eq!(far.message().text(), "response");

    servers[(1, 0)].signal(Signal::INT);
    assert!(servers[(1, 0)].wait().success());
    servers.kill((1, 0));
    servers.sync(&[]);
}

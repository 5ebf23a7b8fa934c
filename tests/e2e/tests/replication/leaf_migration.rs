//! `jetstream_cluster_migrate`: a member whose leaf connection is down leads no stream.

use natsd_e2e::{ExtraConfig, JetStreamCluster, Target, eventually, free_port};
use serde_json::json;

#[test]
fn leadership_leaves_a_member_while_its_hub_is_down() {
    let ports = [free_port(), free_port()];
    // The first hub is only that of member 0.
    let mut hubs = ports
        .map(|port| Target::Tokio.config(format!("leafnodes {{ listen: '127.0.0.1:{port}' }}")))
        .map(|launch| launch.start());
    let cluster = JetStreamCluster::start_with(Target::Tokio, 3, |member| {
        let url = format!("nats://127.0.0.1:{}", ports[member.min(1)]);
        let remote = format!("url: '{url}', jetstream_cluster_migrate: true");
        ExtraConfig::top_level(format!("leafnodes {{ reconnect: 1, remotes: [{{ {remote} }}] }}"))
    });
    let is_connected = |member: usize| cluster[member].get("/leafz").json()["leafnodes"] == 1;
    eventually("each member has its hub", || (0..3).all(is_connected));
    cluster.create_stream("S", json!({}));
    cluster.move_leader("S", 0);

    hubs[0].kill();
    eventually("another member leads", || cluster.leader("S") != 0);
    assert_eq!(cluster.client(0).store("s.a", "text"), 1);

    hubs[0].restart();
    eventually("member 0 has its hub again", || is_connected(0));
    hubs[1].kill();
    eventually("the only connected member leads", || cluster.leader("S") == 0);
}

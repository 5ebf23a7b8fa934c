//! Which servers a new stream is given.

use natsd_e2e::{ExtraConfig, JetStreamCluster, Target, on_both_servers};
use serde_json::{Value, json};

use crate::support::*;

on_both_servers!(
    tags_select_and_exclude_servers,
    replicas_differ_in_the_unique_tag,
    a_replica_needs_room_and_a_free_group,
    a_minority_of_a_new_stream_may_be_offline,
);

#[track_caller]
fn assert_no_peers(reply: &Value, reasons: &str) {
    assert_error(reply, 400, 10005, &format!("no suitable peers for placement{reasons}"));
}

fn placed(replicas: usize, tags: &[&str]) -> Value {
    json!({"num_replicas": replicas, "placement": {"tags": tags}})
}

fn tags_select_and_exclude_servers(target: Target) {
    let tags: [&[&str]; 4] = [&["ssd", "eu"], &["SSD"], &["eu"], &["ssd", "!jetstream"]];
    let cluster = start_tagged(target, &tags, "");
    for (stream, settings, expected) in [
        ("A", placed(3, &[]), &[0, 1, 2][..]),
        ("B", placed(2, &["Ssd"]), &[0, 1]),
        ("C", placed(1, &["ssd", "eu"]), &[0]),
        ("D", placed(1, &["!ssd"]), &[2]),
        ("E", json!({"placement": {"cluster": "c"}}), &[0, 1, 2]),
    ] {
        cluster.create_stream(stream, settings);
        assert_eq!(holders(&cluster, stream), expected, "{stream}");
    }
    let mut client = cluster.client(3);
    let mut refused = |settings| create(&mut client, "X", settings);
    assert_no_peers(&refused(placed(1, &["x"])), ", exclude tag set, tags not matched ['x']");
    assert_no_peers(&refused(placed(2, &["!eu"])), ", exclude tag set, tags excluded ['eu']");
    assert_no_peers(&refused(json!({"placement": {"cluster": "other"}})), "");
    let text = "preferred server not permitted in placement";
    assert_error(&refused(json!({"placement": {"preferred": "n0"}})), 500, 10052, text);
}

fn replicas_differ_in_the_unique_tag(target: Target) {
    let cluster =
        start_tagged(target, &[&["az:1"], &["az:1"], &["az:2"], &[]], "unique_tag: 'az:'");
    cluster.create_stream("A", placed(2, &[]));
    assert!(matches!(holders(&cluster, "A")[..], [0 | 1, 2]));
    cluster.create_stream("B", placed(2, &["az:1"]));
    assert_eq!(holders(&cluster, "B"), [0, 1]);
    assert_no_peers(&create(&mut cluster.client(0), "X", json!({})), ", server tag not unique");
}

fn a_replica_needs_room_and_a_free_group(target: Target) {
    let cluster = JetStreamCluster::start_with(target, 3, |member| {
        let size = if member == 0 { "1MB" } else { "100MB" };
        ExtraConfig::jetstream(format!("max_file_store: {size}, limits {{ max_ha_assets: 1 }}"))
    });
    let mut client = cluster.client(1);
    let large = |replicas| json!({"num_replicas": replicas, "max_bytes": 10 << 20});
    let refusal = wait_for(
        || create(&mut client, "X", large(3)),
        |reply| !reply.to_string().contains("offline"),
    );
    assert_no_peers(&refusal, ", insufficient storage");
    cluster.create_stream("A", large(2));
    assert_eq!(holders(&cluster, "A"), [1, 2]);

    // The Go server places by statistics that it hears of with a delay.
    let mut attempts = 0..;
    let another = || create(&mut client, &format!("B{}", attempts.next().unwrap()), placed(2, &[]));
    let refusal = wait_for(another, |reply| reply["error"]["err_code"] == 10005);
    assert_no_peers(&refusal, ", miscellaneous issue");
}

fn a_minority_of_a_new_stream_may_be_offline(target: Target) {
    let mut cluster = start_tagged(target, &[&[], &[], &["last"]], "");
    cluster.create_stream("FIRST", json!({}));
    cluster.stop(2);
    cluster.create_stream("S", json!({}));
    let mut client = cluster.client(0);
    assert_eq!(client.store("s.x", "1"), 1);
    let refusal = create(&mut client, "X", placed(1, &["last"]));
    assert_no_peers(&refusal, ", peer offline, tags not matched ['last']");
    cluster.restart(2);
    assert_eq!(holders(&cluster, "S"), [0, 1, 2]);
}

//! The events of replicated streams in message traces.

use natsd_e2e::msg_trace::{DESTINATION, ONLY, events, reports};
use natsd_e2e::{Api, JetStreamCluster, eventually};
use serde_json::{Value, json};

use crate::support::three_members;

#[test]
fn leader_reports_on_a_message_that_was_published_on_a_follower() {
    let cluster = three_members();
    let leader = cluster.create_stream("S", json!({}));
    let mut tracer = cluster[cluster.follower("S")].client();
    tracer.subscribe("report 1");
    eventually("the follower routes to the stream", || {
        tracer.request("s.a", "").headers.is_empty()
    });
    for (headers, count) in [(&[DESTINATION, ONLY][..], 1), (&[DESTINATION], 2)] {
        tracer.publish_with("s.a", headers, "");
        let [first, second] = reports(&mut tracer);
        assert_eq!(first["events"][1]["name"], JetStreamCluster::name(leader));
        assert_eq!(events(&second)[1], json!({"type": "js", "stream": "S", "subject": "s.a"}));
        assert_eq!(tracer.ok("STREAM.INFO.S", Value::Null)["state"]["messages"], count);
    }
}

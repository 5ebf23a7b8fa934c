//! Runs the leaf node example in `docs/clustering.md`.

use natsd_e2e::{Process, Target, free_port};

use crate::traffic::check_both_ways;
use crate::{publish_each, subjects, subscriber, sync};

/// Runs the documented configurations, with only their addresses replaced by free loopback ports.
#[test]
fn documented_hub_and_leaf_example_exchanges_messages() {
    let (doc, port) = (include_str!("../../../../docs/clustering.md"), free_port());
    let [hub, leaf]: [Process; 2] = ["hub.conf", "edge.conf"].map(|name| {
        let (_, after) = doc.split_once(&format!("`{name}`:")).unwrap();
        let text = after.split("```").nth(1).unwrap();
        let text = text.replace("port: 7422", &crate::listen(port));
        Target::Tokio.config(text.replace(":7422", &format!(":{port}"))).start()
    });
    check_both_ways(&hub, &leaf, "manual");
    let mut reader = subscriber(&hub, "*.a 1");
    sync(&hub, &leaf);
    publish_each(&leaf, &["local.a", "shared.a"]);
    sync(&hub, &leaf);
    assert_eq!(subjects(&mut reader), ["shared.a"]);
}

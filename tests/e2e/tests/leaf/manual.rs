//! The example in the manual.

use natsd_e2e::{Process, Target, free_port};

use crate::traffic::check_both_ways;
use crate::{publish_each, settle, subjects, subscriber};

/// Only the addresses are replaced, by free ports on the loopback interface.
#[test]
fn hub_and_leaf_of_the_manual_reach_each_other() {
    let (manual, port) = (include_str!("../../../../docs/clustering.md"), free_port());
    let [hub, leaf]: [Process; 2] = ["hub.conf", "edge.conf"].map(|name| {
        let (_, after) = manual.split_once(&format!("`{name}`:")).unwrap();
        let text = after.split("```").nth(1).unwrap();
        let text = text.replace("port: 7422", &crate::listen(port));
        Target::Tokio.config(text.replace(":7422", &format!(":{port}"))).start()
    });
    check_both_ways(&hub, &leaf, "manual");
    let mut reader = subscriber(&hub, "*.a 1");
    settle(&hub, &leaf);
    publish_each(&leaf, &["local.a", "shared.a"]);
    settle(&hub, &leaf);
    assert_eq!(subjects(&mut reader), ["shared.a"]);
}

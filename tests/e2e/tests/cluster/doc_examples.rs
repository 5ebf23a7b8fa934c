//! Runs the cluster example in `docs/clustering.md`.

use std::collections::BTreeMap;

use natsd_e2e::Target::Tokio;
use natsd_e2e::free_port;

use crate::nodes::{Node, await_mesh};
use crate::traffic::check_traffic;

/// Runs the documented commands, with only their ports replaced by free ones.
#[test]
fn documented_three_node_example_forms_cluster() {
    let doc = include_str!("../../../../docs/clustering.md");
    let mut ports = BTreeMap::new();
    let mut with_free_port = |word: &str| {
        let (start, end) = word.split_at(word.rfind(':').map_or(0, |colon| colon + 1));
        match end.parse::<u16>() {
            Ok(port) => format!("{start}{}", ports.entry(port).or_insert_with(free_port)),
            Err(_) => word.into(),
        }
    };
    let commands = doc.lines().filter_map(|line| line.strip_prefix("natsd ")).take(3);
    let start = |flags: &str| {
        let flags = flags.trim_end_matches('&').split_whitespace().map(&mut with_free_port);
        let process = Tokio.launch().without_default_address().args(flags).start();
        Node { port: process.logged_address("Listening for route connections on ").port(), process }
    };
    let nodes: Vec<_> = commands.map(start).collect();
    assert_eq!(nodes.len(), 3);
    await_mesh(&nodes);
    check_traffic(&nodes);
}

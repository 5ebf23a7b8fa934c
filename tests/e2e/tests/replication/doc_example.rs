//! Runs the example in `docs/cluster.md`, with only its ports replaced by free ones.

use std::process::Command;

use natsd_e2e::{Api, Process, RetryingClient, Target, eventually, free_port};
use serde_json::json;

/// The page, with a free port in place of each of the example's.
fn page() -> String {
    let ports = [4222, 4223, 4224, 6222, 6223, 6224, 8222, 8223, 8224];
    let replacements = ports.map(|port| (port.to_string(), free_port().to_string()));
    let pieces = include_str!("../../../../docs/cluster.md").split_inclusive(['"', ' ', '\n']);
    let replace = |piece: &str| {
        let found = replacements.iter().find(|(old, _)| piece.contains(old));
        found.map_or(piece.into(), |(old, new)| piece.replace(old, new))
    };
    pieces.map(replace).collect()
}

/// The first code block in `language`.
fn block<'a>(page: &'a str, language: &str) -> &'a str {
    let mut blocks = page.split("```").skip(1).step_by(2);
    blocks.find_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).unwrap()
}

fn start_servers(page: &str) -> Vec<Process> {
    let start = |line: &str| {
        let (variable, flags) = line.split_once(" natsd ").unwrap();
        let (name, value) = variable.split_once('=').unwrap();
        let launch = Target::Tokio.launch().without_default_address().env(name, value);
        let flags = flags.trim_end_matches('&').split_whitespace();
        launch.file("cluster.conf", block(page, "")).args(flags).start()
    };
    let servers: Vec<_> = block(page, "sh").lines().map(start).collect();
    eventually("the cluster has formed", || servers[0].get("/healthz").status == 200);
    servers
}

#[test]
fn documented_servers_replicate_a_stream() {
    let mut servers = start_servers(&page());
    let mut client = RetryingClient::new(servers[1].log_in("app", "change-me"));
    client.ok("STREAM.CREATE.S", json!({"name": "S", "num_replicas": 3}));
    assert_eq!(client.store("S", ""), 1);
    servers[0].kill();
    assert_eq!(client.store("S", ""), 2);
    RetryingClient::new(servers[1].log_in("admin", "change-me"))
        .ok("META.LEADER.STEPDOWN", json!({}));
}

#[test]
#[ignore = "needs Python and tests/client-scripts/setup.sh"]
fn documented_program_publishes_before_and_after_its_leader_is_killed() {
    let page = page();
    let mut servers = start_servers(&page);
    let run = |seq: u64| {
        let output = Command::new("python3").args(["-c", block(&page, "python")]).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let printed = String::from_utf8(output.stdout).unwrap();
        printed.trim().strip_prefix(&format!("message {seq}, led by ")).expect(&printed).to_owned()
    };
    let leader = run(1);
    servers[["one", "two", "three"].iter().position(|name| *name == leader).unwrap()].kill();
    assert_ne!(run(2), leader);
}

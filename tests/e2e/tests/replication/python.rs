//! The official Python client keeps working while members fail.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use crate::support::three_members;

#[test]
#[ignore = "needs Python and tests/client-scripts/setup.sh"]
fn python_client_loses_nothing_when_leaders_are_killed_and_frozen() {
    let mut cluster = three_members();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../client-scripts/failover.py");
    let mut command = Command::new("python3");
    command.arg(script).args(cluster.urls()).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut python = command.spawn().unwrap();
    let mut input = python.stdin.take().unwrap();
    let mut output = BufReader::new(python.stdout.take().unwrap()).lines();
    let mut wait_for_progress = || {
        input.write_all(b"\n").unwrap();
        assert_eq!(output.next().expect("the script failed").unwrap(), "progress");
    };

    wait_for_progress();
    for stream in ["JOBS", "KV_locks"] {
        let leader = cluster.leader(stream);
        cluster.kill(leader);
        wait_for_progress();
        cluster.restart(leader);
        cluster.wait_until_ready();
    }
    let leader = cluster.leader("JOBS");
    cluster.pause(leader);
    wait_for_progress();
    cluster.resume(leader);
    wait_for_progress();
    drop(input);
    assert!(python.wait().unwrap().success());
}

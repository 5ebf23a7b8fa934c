//! JetStream with the official Python client.

use std::process::Command;

use natsd_e2e::Target;

#[test]
#[ignore = "needs Python and tests/client-scripts/setup.sh"]
fn python_client_uses_streams_and_buckets() {
    let server = crate::support::start(Target::Tokio);
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../client-scripts/jetstream.py");
    let output = Command::new("python3").args([script, &server.url()]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

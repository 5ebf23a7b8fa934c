//! Replays the fuzzers' seed inputs, which include inputs that once failed, through the checks.

use std::fs;
use std::path::{Path, PathBuf};

use nats_core::config::Options;

fn folder(target: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(target)
}

fn seed(target: &str, name: &str) -> Vec<u8> {
    fs::read(folder(target).join(name)).unwrap()
}

fn replay<T>(target: &str, check: fn(&[u8]) -> T) {
    let files = fs::read_dir(folder(target)).unwrap();
    let files: Vec<_> = files.map(|file| file.unwrap().path()).collect();
    assert!(!files.is_empty());
    for file in files {
        println!("{}", file.display());
        check(&fs::read(file).unwrap());
    }
}

#[test]
fn protocol_seeds_pass() {
    replay("protocol", natsd_fuzz::protocol::check);
}

#[test]
fn link_seeds_pass() {
    replay("link", natsd_fuzz::link::check);
}

#[test]
fn gateway_seeds_pass() {
    replay("gateway", natsd_fuzz::gateway::check);
}

#[test]
fn gateway_seeds_reach_messages_replies_interest_and_gossip() {
    // Each seed, with a subject that it delivers, the probes that it gets, and the ports to dial.
    let seeds: [(_, _, _, &[u16]); 6] = [
        ("inbound", Some("a.b"), 0, &[]),
        ("inbound-replies", Some("inbox"), 0, &[]),
        ("inbound-unknown-cluster", Some("a.b"), 0, &[7225]),
        ("outbound", None, 1, &[]),
        ("outbound-gossip", None, 0, &[7225]),
        ("route", Some("inbox"), 0, &[7225]),
    ];
    for (name, subject, probes, dials) in seeds {
        let effect = natsd_fuzz::gateway::check(&seed("gateway", name)).unwrap();
        let delivered = String::from_utf8(effect.delivered).unwrap();
        assert!(effect.is_open, "{name}");
        let actual = (delivered.split(' ').nth(1), effect.probes, &effect.dials[..]);
        assert_eq!(actual, (subject, probes, dials), "{name}");
    }
}

#[test]
fn config_seeds_pass() {
    replay("config", natsd_fuzz::config::check);
}

#[test]
fn backup_seeds_pass() {
    replay("backup", natsd_fuzz::backup::check);
}

#[test]
fn the_backups_of_both_servers_are_restored_with_their_messages_and_consumers() {
    for name in ["natsd", "natsd-inflated", "nats-server", "nats-server-inflated"] {
        let state = natsd_fuzz::backup::check(&seed("backup", name)).unwrap();
        assert_eq!([&state["messages"], &state["consumer_count"]], [6, 3], "{name}");
    }
}

#[test]
fn a_mutated_backup_passes_the_checksums_and_reaches_the_archive_parser() {
    for name in ["natsd", "natsd-inflated"] {
        let mut input = seed("backup", name);
        let at = input.windows(10).position(|text| text == b"state.json").unwrap();
        input[at] = b'S';
        let error = natsd_fuzz::backup::check(&input).unwrap_err();
        assert!(error.contains("expected state.json first"), "{name}: {error}");
    }
}

#[test]
fn import_seeds_pass_and_yield_their_messages() {
    replay("import", natsd_fuzz::import::check);
    for name in ["2.9", "2.10-killed", "2.15", "2.15-encrypted", "2.15-member"] {
        assert_eq!(natsd_fuzz::import::check(&seed("import", name)), Ok(vec![5, 5]), "{name}");
    }
}

#[test]
fn import_is_atomic_whichever_disk_operation_fails() {
    assert!(natsd_fuzz::import::check_disk_faults(&seed("import", "2.15")) > 10);
}

#[test]
fn websocket_seeds_pass_and_decode_to_their_payloads() {
    replay("websocket", natsd_fuzz::websocket::check);
    for name in ["browser", "compressed", "fragments"] {
        let payload = natsd_fuzz::websocket::check(&seed("websocket", name));
        assert!(payload.is_some_and(|bytes| bytes.ends_with(b"PING\r\n")), "{name}");
    }
}

#[test]
fn proxy_seeds_pass_and_yield_their_source_addresses() {
    replay("proxy", natsd_fuzz::proxy::check);
    for name in ["v1-tcp4", "v1-tcp6", "v2-tcp4", "v2-tcp6"] {
        assert_eq!(natsd_fuzz::proxy::check(&seed("proxy", name)).map(|it| it.port()), Some(7));
    }
}

/// A seed that the server rejects early would give the fuzzer little coverage.
#[test]
fn seeds_for_each_kind_of_link_deliver_messages() {
    for name in ["route-accepted", "route-dialled", "leaf-accepted", "leaf-dialled"] {
        let effect = natsd_fuzz::link::check(&seed("link", name)).unwrap();
        let outputs = [effect.delivered, effect.relayed].map(|it| String::from_utf8(it).unwrap());
        assert!(effect.is_open, "{name}");
        // A message from a hub is not forwarded over routes, because each cluster member has its
        // own leaf connection to the hub.
        let expected = [true, name != "leaf-dialled"];
        assert_eq!(outputs.map(|it| it.contains("\r\nhi\r\n")), expected, "{name}");
    }
}

#[test]
fn seeds_for_each_block_are_valid_configurations() {
    for name in
        ["cluster", "gateway", "jetstream", "leafnodes", "operator", "sharing", "tls", "websocket"]
    {
        let options = String::from_utf8(seed("config", name)).unwrap().parse::<Options>();
        assert_eq!(options.and_then(|options| options.validate()), Ok(()), "{name}");
    }
}

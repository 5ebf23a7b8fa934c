//! JetStream API responses to the system account, and to accounts without JetStream.

use natsd_e2e::{Process, Target, eventually, on_every_runtime, on_every_server};
use serde_json::json;

use crate::support::{Api, CONFIG, status};

on_every_server!(
    system_account_can_purge_account,
    account_without_jetstream_gets_not_enabled_error,
    account_importing_api_gets_only_exporters_responses,
    peer_and_leader_requests_get_cluster_required_error,
);
on_every_runtime!(
    account_purge_deletes_streams_of_account_with_jetstream_disabled,
    meta_requests_get_cluster_required_error,
    account_purge_requires_system_account,
);

fn config(account_a: &str) -> String {
    format!(
        r#"{CONFIG}system_account: SYS
        accounts {{
          A {{ users: [{{user: a, password: a}}]
              {account_a} }}
          B {{ users: [{{user: b, password: b}}], jetstream: enabled, exports: [{{service: "$JS.API.>"}}] }}
          SYS {{ users: [{{user: sys, password: sys}}], exports: [{{service: "$JS.API.ACCOUNT.>"}}] }}
        }}"#
    )
}

/// A server on which `A` and `B` each have the stream `S`.
fn start(target: Target) -> Process {
    let server = target.config(config("jetstream: enabled")).start();
    for user in ["a", "b"] {
        server.log_in(user, user).ok("STREAM.CREATE.S", json!({"name": "S"}));
    }
    server
}

fn stream_counts(server: &Process) -> [u64; 2] {
    ["a", "b"]
        .map(|user| server.log_in(user, user).ok("INFO", json!({}))["streams"].as_u64().unwrap())
}

fn system_account_can_purge_account(target: Target) {
    let mut server = start(target);
    let mut system = server.log_in("sys", "sys");
    let done =
        json!({"type": "io.nats.jetstream.api.v1.account_purge_response", "initiated": true});
    assert_eq!(system.call("ACCOUNT.PURGE.A", json!({})), done);
    assert_eq!(system.call("ACCOUNT.PURGE.unknown", json!({})), done);
    assert_eq!(system.error("ACCOUNT.PURGE.a/b", json!({})), 10051);
    assert_eq!(system.error("STREAM.NAMES", json!({})), 10039);
    assert_eq!(stream_counts(&server), [0, 1]);
    server.restart();
    assert_eq!(stream_counts(&server), [0, 1]);
}

fn account_purge_deletes_streams_of_account_with_jetstream_disabled(target: Target) {
    let mut server = start(target);
    server.reload(config(""));
    let mut client = server.log_in("a", "a");
    eventually("JetStream is disabled for the account", || {
        client.call("INFO", json!({}))["error"]["err_code"] == 10039
    });
    server.log_in("sys", "sys").ok("ACCOUNT.PURGE.A", json!({}));
    server.write_config(config("jetstream: enabled"));
    server.restart();
    assert_eq!(stream_counts(&server), [0, 1]);
}

fn account_purge_requires_system_account(target: Target) {
    let import = r#"imports: [{service: {account: SYS, subject: "$JS.API.ACCOUNT.>"}}]"#;
    let server = target.config(config(&format!("jetstream: enabled, {import}"))).start();
    let [mut a, mut b] = ["a", "b"].map(|user| server.log_in(user, user));
    b.ok("STREAM.CREATE.S", json!({"name": "S"}));
    assert_eq!(status(&b.request("$JS.API.ACCOUNT.PURGE.B", "")), "503");
    a.publish("$JS.API.ACCOUNT.PURGE.B in", "");
    a.barrier();
    assert_eq!(stream_counts(&server), [0, 1]);
}

fn account_without_jetstream_gets_not_enabled_error(target: Target) {
    let server = target.config(config("")).start();
    let mut client = server.log_in("a", "a");
    for api in ["STREAM.NAMES", "STREAM.INFO.S", "CONSUMER.INFO.S.c"] {
        assert_eq!(client.error(api, json!({})), 10039, "{api}");
    }
}

fn account_importing_api_gets_only_exporters_responses(target: Target) {
    let import = r#"imports: [{service: {account: B, subject: "$JS.API.>"}}]"#;
    let server = target.config(config(import)).start();
    let mut client = server.log_in("a", "a");
    client.subscribe("in 1");
    for api in ["INFO", "STREAM.NAMES", "INFO"] {
        client.publish(&format!("$JS.API.{api} in"), "");
        assert_eq!(client.message().json().get("error"), None, "{api}");
    }
}

fn peer_and_leader_requests_get_cluster_required_error(target: Target) {
    let server = target.config(config("")).start();
    for mut client in ["a", "b"].map(|user| server.log_in(user, user)) {
        for (api, name) in [
            ("STREAM.PEER.REMOVE.S", "stream_remove_peer"),
            ("STREAM.PEER.EVACUATE.S", "stream_evacuate_peer"),
            ("STREAM.CANCEL_MOVE.S", "stream_cancel_move"),
            ("STREAM.LEADER.STEPDOWN.S", "stream_leader_stepdown"),
            ("CONSUMER.LEADER.STEPDOWN.S.c", "consumer_leader_stepdown"),
        ] {
            let reply = client.call(api, json!({}));
            assert_eq!(reply["type"], format!("io.nats.jetstream.api.v1.{name}_response"));
            assert_eq!(reply["error"]["err_code"], 10010, "{api}");
        }
    }
}

fn meta_requests_get_cluster_required_error(target: Target) {
    let server = start(target);
    let mut system = server.log_in("sys", "sys");
    for api in ["META.LEADER.STEPDOWN", "META.RESCUE", "SERVER.REMOVE", "ACCOUNT.STREAM.MOVE.A.S"] {
        assert_eq!(system.error(api, json!({})), 10010, "{api}");
    }
}

//! The digest of the configuration file, and the feature flags.

use natsd_e2e::{Target, on_every_server};
use serde_json::json;

on_every_server!(
    config_digest_is_the_same_on_every_server_and_follows_a_reload,
    feature_flags_are_shown_and_unknown_ones_logged,
);

fn config_digest_is_the_same_on_every_server_and_follows_a_reload(target: Target) {
    const FIRST: &str = "sha256:1b9f2ea6a4932709e1aeceb0cc14352c0a0722bd25e7a2d684004ee5b0370b63";
    const SECOND: &str = "sha256:23983312b7556fc4092762d38d6c41e74631473449dfbef08dba4ed962df5b3b";
    // Every kind of value, in a variable that a later `ping_max` leaves unused.
    let included = r#"V = [1KB, -2, 0.5, 3.0, 0.00000025, 1000000000000000000000.0, on, [], {}
        2026-01-02T03:04:05Z, "<&>\t\x01\x08\x7f\\\"é", { b: 1, B: 1, b: 2, a: $FROM_ENV }]
        ping_max: $V"#;
    let config =
        |ping_max| format!("include part.conf\nping_max: {ping_max}, http: '127.0.0.1:-1'");
    let launch = || target.config(config(3)).file("part.conf", included).env("FROM_ENV", "7");
    let mut check = launch().args(["-t"]).spawn();
    check.wait();
    assert!(check.log().contains(&format!("server.conf is valid ({FIRST})")), "{}", check.log());

    let server = launch().start();
    server.wait_for_log(&format!("Using configuration file: server.conf ({FIRST})"));
    assert_eq!(server.get("/varz").json()["config_digest"], FIRST);
    server.reload(config(4));
    server.wait_for_log(&format!("Reloaded server configuration ({SECOND})"));
    assert_eq!(server.get("/varz").json()["config_digest"], SECOND);
}

fn feature_flags_are_shown_and_unknown_ones_logged(target: Target) {
    let flags = "js_ack_fc_v2: true, js_snapshot_sources: true, from_the_future: true";
    let server =
        target.config(format!("http: '127.0.0.1:-1', feature_flags {{ {flags} }}")).start();
    assert!(server.wait_for_log("from_the_future").contains("Unsupported"));
    assert_eq!(
        server.get("/varz").json()["feature_flags"],
        json!({"js_ack_fc_v2": true, "js_api_reply_v2": false,
               "js_raft_delete_range": true, "js_snapshot_sources": true})
    );
}

//! `/varz`, `/subsz`, `/accstatz`, `/accountz` and `/healthz`.

use natsd_e2e::{Signal, Target, eventually, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::{ACCOUNTS, column, drain_and_count, login, start};

on_every_server!(
    varz_shows_settings_and_counters,
    subsz_test_lists_matching_subscriptions,
    accstatz_totals_include_closed_connections,
    accountz_shows_exports_imports_and_mappings,
    healthz_is_ok_until_lame_duck_mode,
);
on_every_runtime!(
    varz_reflects_reload_and_endpoints_hide_secrets,
    subscription_counts_exclude_internal_subscriptions
);

#[track_caller]
fn assert_fields(page: &Value, expected: Value) {
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&page[field], value, "{field}");
    }
}

fn varz_shows_settings_and_counters(target: Target) {
    let config = "server_name: one, max_payload: 99, ping_interval: '90s', server_tags: [EU]";
    let server = start(target, config);
    let mut client = server.client();
    client.send("SUB a 1\r\nSUB a 2\r\nPUB a 5\r\nhello\r\n");
    drain_and_count(&mut client);
    server.get("/subscriptionsz").json();

    let varz = server.get("/varz").json();
    let expected = json!({
        "server_name": "one", "version": "2.15.1", "max_payload": 99, "tags": ["eu"],
        "ping_interval": 90_000_000_000_u64, "system_account": "$SYS",
        "port": server.address().port(),
        "connections": 1, "total_connections": 1, "slow_consumers": 0,
        "in_msgs": 1, "in_bytes": 5, "out_msgs": 2, "out_bytes": 10,
        "http_req_stats": {"/subsz": 1, "/varz": 1},
    });
    assert_fields(&varz, expected);
    assert!(varz["mem"].as_u64() > Some(1 << 20) && varz["cores"].as_u64() > Some(0));
}

fn varz_reflects_reload_and_endpoints_hide_secrets(target: Target) {
    let server = start(target, "authorization { token: hunter2 }");
    let _client = crate::connect(&server, r#""auth_token":"hunter2""#);
    let before = server.get("/varz").json();
    server.reload("http: '127.0.0.1:-1', authorization { token: hunter2 }, max_connections: 7");
    let after = server.get("/varz").json();
    assert_fields(&after, json!({"max_connections": 7, "auth_required": true}));
    assert_eq!(after["http_port"], server.monitor_address().port());
    assert_ne!(after["config_load_time"], before["config_load_time"]);
    for page in ["/varz", "/connz?auth=1", "/accountz?acc=$G", "/metrics"] {
        assert!(!server.get(page).body.contains("hunter2"), "{page}");
    }
}

fn subsz_test_lists_matching_subscriptions(target: Target) {
    let server = start(target, ACCOUNTS);
    let (mut a, mut b) = (login(&server, "a"), login(&server, "b"));
    a.subscribe("x.* 1");
    a.subscribe("y 2");
    b.subscribe("x.> 1");
    let list = |parameters| server.get(&format!("/subsz?subs=1&test=x.y&{parameters}")).json();
    assert_eq!(column(&list("acc=A")["subscriptions_list"], "subject"), ["x.*"]);
    assert_eq!(column(&list("acc=B")["subscriptions_list"], "account"), ["B"]);
    let page = list("offset=1&limit=5");
    assert_eq!((column(&page["subscriptions_list"], "sid").len(), &page["total"]), (1, &json!(2)));
}

fn subscription_counts_exclude_internal_subscriptions(target: Target) {
    let server = start(target, ACCOUNTS);
    let mut b = login(&server, "b");
    b.send("SUB from.news.> 1\r\nSUB gone 2\r\nUNSUB 2\r\n");
    b.barrier();
    let expected = json!({"num_subscriptions": 1, "total": 1, "num_inserts": 2, "num_removes": 1});
    assert_fields(&server.get("/subsz?subs=1").json(), expected);
    assert_eq!(server.get("/varz").json()["subscriptions"], 1);
}

fn accstatz_totals_include_closed_connections(target: Target) {
    let server = start(target, ACCOUNTS);
    let (mut subscriber, mut publisher) = (login(&server, "a"), login(&server, "a"));
    subscriber.subscribe("x 1");
    publisher.publish("x", "four");
    publisher.publish("y", "1");
    publisher.barrier();
    drop(publisher);

    let used = || server.get("/accstatz").json()["account_statz"].clone();
    eventually("one client is left", || column(&used(), "conns") == [1]);
    assert_eq!(used()[0]["acc"], "A");
    assert_fields(&used()[0]["received"], json!({"msgs": 2, "bytes": 5}));
    assert_fields(&used()[0]["sent"], json!({"msgs": 1, "bytes": 4}));
    assert_eq!(column(&server.get("/accstatz?unused=1").json()["account_statz"], "acc").len(), 4);
}

fn accountz_shows_exports_imports_and_mappings(target: Target) {
    let server = start(target, ACCOUNTS);
    let _client = login(&server, "a");
    let mut names = server.get("/accountz").json()["accounts"].as_array().unwrap().clone();
    names.sort_by_key(Value::to_string);
    assert_eq!(names, ["$G", "$SYS", "A", "B"]);

    let detail =
        |name| server.get(&format!("/accountz?acc={name}")).json()["account_detail"].take();
    let mappings = json!({"old": [{"subject": "new", "weight": 100}]});
    assert_fields(&detail("A"), json!({"client_connections": 1, "mappings": mappings}));
    let export = json!({"subject": "time", "type": "service", "response_type": "Streamed"});
    assert!(detail("A")["exports"].as_array().unwrap().contains(&export));
    assert!(column(&detail("B")["imports"], "local_subject").contains(&"from.news.>".into()));
    assert_eq!(detail("$SYS")["is_system"], true);
}

fn healthz_is_ok_until_lame_duck_mode(target: Target) {
    let server = start(target, "lame_duck_grace_period: '100s', lame_duck_duration: '200s'");
    assert_eq!(server.get("/healthz?js-enabled-only=true").body, r#"{"status":"ok"}"#);
    assert_eq!(server.get("/healthz?stream=orders").status, 400);
    let _client = server.client();
    server.signal(Signal::USR2);
    eventually("healthz fails", || server.get("/healthz").status == 500);
    assert_eq!(server.get("/varz").json()["connections"], 1);
}

#[test]
fn go_runtime_and_raft_endpoints_return_404() {
    let server = start(Target::Tokio, "");
    for page in ["/stacksz", "/debug/vars", "/ipqueuesz", "/raftz"] {
        assert_eq!(server.get(page).status, 404, "{page}");
    }
}

//! A client's permissions hold whichever member it is connected to, and whichever member leads.

use natsd_e2e::{Api, Client, JetStreamCluster, Target};
use serde_json::{Value, json};

use crate::{MEMBERS, start_hub, start_leaf, wait_for_responder};

/// `user`, `leaf` and `importer` may not publish on `out.secret.>`, `s.other` and `hidden`, nor
/// read `s.secret`. `importer` sees `out.>` as `in.>`.
const ACCOUNTS: &str = r#"
    DENIED: {publish: {deny: ["out.secret.>", s.other, hidden]}, subscribe: {deny: s.secret}}
    accounts {
        A { jetstream: enabled
            exports: [{service: "$JS.API.>", response_type: stream}, {service: "s.*"}, {stream: "out.>"}]
            users: [{user: admin, password: p}
                    {user: user, password: p, permissions: $DENIED}
                    {user: leaf, password: p, permissions: $DENIED}
                    {user: listed, password: p, permissions: {
                        publish: ["$JS.>", "out.open.>", s.own, s.plan]
                        subscribe: {allow: "_INBOX.>", deny: s.secret}}}] }
        B { imports: [{service: {account: A, subject: "$JS.API.>"}, to: "a.API.>"}
                      {service: {account: A, subject: "s.*"}}
                      {stream: {account: A, subject: "out.>"}, to: "in.>"}]
            users: [{user: watcher, password: p}, {user: importer, password: p, permissions: {
                publish: {deny: ["in.secret.>", hidden]}, subscribe: {deny: s.secret}}}] }
    }
    no_auth_user: admin"#;

/// Starts a cluster whose stream `S` has `s.open` and `s.secret`, and the pull consumer `pull`.
fn start(replicas: usize) -> JetStreamCluster {
    let cluster = start_hub(Target::Tokio, ACCOUNTS);
    let settings = json!({"num_replicas": replicas, "allow_direct": true,
        "allow_msg_schedules": true, "allow_atomic": true});
    cluster.create_stream("S", settings);
    let mut admin = cluster.client(0);
    for subject in ["s.open", "s.secret"] {
        admin.store(subject, subject);
    }
    let config =
        json!({"durable_name": "pull", "ack_policy": "explicit", "filter_subject": "s.none"});
    admin.ok("CONSUMER.CREATE.S.pull", json!({"stream_name": "S", "config": config}));
    for member in MEMBERS {
        cluster.client(member).request("$JS.API.CONSUMER.MSG.NEXT.S.pull", &[], NO_WAIT);
    }
    cluster
}

const NO_WAIT: &str = r#"{"no_wait":true}"#;

/// `user` reaches the API under `prefix`. `name` is new for each call.
fn assert_api_is_checked(user: &mut Client, prefix: &str, name: &str) {
    let mut error = |api: &str, request: Value| {
        let response = user.request(&format!("{prefix}.{api}"), request.to_string());
        response.json()["error"]["err_code"].as_u64()
    };
    let create = format!("CONSUMER.CREATE.S.{name}");
    let push = |to| json!({"stream_name": "S", "config": {"deliver_subject": to}});
    assert_eq!(error(&create, push("out.secret.a")), Some(10012));
    assert_eq!(error(&create, push("out.open.a")), None);
    assert_eq!(error("STREAM.SNAPSHOT.S", json!({"deliver_subject": "out.secret.a"})), Some(10015));
    assert_eq!(error("STREAM.MSG.GET.S", json!({"seq": 2})), Some(10051));
    assert_eq!(error("STREAM.MSG.GET.S", json!({"seq": 1})), None);

    let [create, update] = ["CREATE", "UPDATE"].map(|it| format!("STREAM.{it}.{name}"));
    let copy = |dest| {
        let subjects = format!("{name}.*");
        json!({"name": name, "num_replicas": 3, "subjects": [subjects],
            "republish": {"src": subjects, "dest": dest}})
    };
    assert_eq!(error(&create, copy("out.$1.a")), Some(10052));
    assert_eq!(error(&create, copy("out.open.$1")), None);
    assert_eq!(error(&update, copy("out.secret.$1")), Some(10052));
}

fn assert_direct_gets_are_checked(user: &mut Client, prefix: &str) {
    let get = format!("{prefix}.DIRECT.GET.S");
    for (subject, request) in [(&get, r#"{"seq":2}"#), (&format!("{get}.s.secret"), "")] {
        let response = user.request(subject, request);
        assert!(response.headers.starts_with("NATS/1.0 403"), "{response:?}");
    }
    assert_eq!(user.request(&get, r#"{"seq":1}"#).text(), "s.open");
}

/// `watcher` is on the member through which `user` reaches the cluster.
fn assert_nothing_is_sent_to_hidden(user: &mut Client, prefix: &str, mut watcher: Client) {
    watcher.subscribe("hidden 1");
    let pull = format!("{prefix}.CONSUMER.MSG.NEXT.S.pull");
    user.publish("s.own hidden", "");
    user.publish(&format!("{prefix}.STREAM.INFO.S hidden"), "");
    user.publish(&format!("{prefix}.DIRECT.GET.S hidden"), r#"{"seq":1}"#);
    user.publish(&format!("{pull} hidden"), NO_WAIT);
    user.publish("$JS.ACK.S.pull.0.0.0.0.0 hidden", "+ACK");
    assert!(user.request("s.own", "").json()["seq"].is_u64());
    assert!(user.request(&pull, NO_WAIT).headers.starts_with("NATS/1.0 404"));
    user.request(&format!("{prefix}.STREAM.INFO.S"), "");
    watcher.barrier();
}

fn assert_schedules_are_checked(user: &mut Client, batch_id: &str) {
    user.subscribe("_INBOX.own 1");
    let mut error = |headers: &[(&str, &str)]| {
        user.publish_with("s.plan _INBOX.own", headers, "");
        let ack = user.message();
        if ack.payload.is_empty() { None } else { ack.json()["error"]["err_code"].as_u64() }
    };
    let schedule = |target| [("Nats-Schedule", "@every 1h"), ("Nats-Schedule-Target", target)];
    assert_eq!(error(&schedule("s.other")), Some(10190));
    assert_eq!(error(&schedule("s.own")), None);
    assert_eq!(
        error(&[("Nats-Schedule-Next", "purge"), ("Nats-Scheduler", "s.other")]),
        Some(10212)
    );

    let batch = |seq| [("Nats-Batch-Id", batch_id), ("Nats-Batch-Sequence", seq)];
    assert_eq!(error(&[batch("1"), schedule("s.other")].concat()), None);
    assert_eq!(error(&[&batch("2")[..], &[("Nats-Batch-Commit", "eob")]].concat()), Some(10190));
}

#[test]
fn client_is_checked_on_every_member() {
    for replicas in [1, 3] {
        let cluster = start(replicas);
        for (member, name) in MEMBERS.into_iter().flat_map(|it| [(it, "user"), (it, "listed")]) {
            let (user, name) = (&mut cluster[member].log_in(name, "p"), &format!("{name}{member}"));
            assert_api_is_checked(user, "$JS.API", name);
            assert_direct_gets_are_checked(user, "$JS.API");
            assert_direct_gets_are_checked(user, "$JS.hub.API");
            assert_nothing_is_sent_to_hidden(user, "$JS.API", cluster[member].client());
            assert_schedules_are_checked(user, name);
        }
    }
}

#[test]
fn client_without_permissions_is_not_restricted_by_the_route() {
    let cluster = start(3);
    for member in MEMBERS {
        let (mut admin, name) = (cluster[member].client(), format!("T{member}"));
        assert_eq!(admin.request("$JS.API.DIRECT.GET.S.s.secret", "").text(), "s.secret");
        let republish = json!({"src": format!("t{member}.a.>"), "dest": "$JS.other.>"});
        let config =
            json!({"name": name, "subjects": [format!("t{member}.>")], "republish": republish});
        admin.ok(&format!("STREAM.CREATE.{name}"), config);
        admin.subscribe("hidden 1");
        admin.publish("s.other hidden", "");
        assert_eq!(admin.message().json()["stream"], "S");
    }
}

#[test]
fn importing_client_is_checked_on_every_member() {
    let cluster = start(3);
    for member in MEMBERS {
        let user = &mut cluster[member].log_in("importer", "p");
        assert_api_is_checked(user, "a.API", &format!("T{member}"));
        assert_direct_gets_are_checked(user, "a.API");
        assert_nothing_is_sent_to_hidden(user, "a.API", cluster[member].log_in("watcher", "p"));
    }
}

#[test]
fn leaf_connection_is_checked_on_every_member() {
    let cluster = start(3);
    for member in MEMBERS {
        let leaf = start_leaf(Target::Tokio, &cluster[member], "leaf:p@", "");
        let (user, name) = (&mut leaf.client(), &format!("T{member}"));
        wait_for_responder(user, "s.own");
        assert_api_is_checked(user, "$JS.hub.API", name);
        assert_direct_gets_are_checked(user, "$JS.hub.API");
        assert_schedules_are_checked(user, name);
    }
}

#[test]
fn snapshot_ends_at_a_denied_message_on_every_member() {
    let cluster = start(3);
    for member in MEMBERS {
        let mut user = cluster[member].log_in("user", "p");
        user.subscribe("chunks 1");
        user.publish("$JS.API.STREAM.SNAPSHOT.S", r#"{"deliver_subject":"chunks"}"#);
        let end = user.message();
        assert!(end.headers.starts_with("NATS/1.0 403"), "{end:?}");
    }
}

#[test]
fn rules_that_are_too_long_to_send_deny_on_other_members() {
    let denied: Vec<_> = (0..10_000).map(|number| format!("unused.subject.{number}")).collect();
    let config = format!(
        "max_payload: 4MB, no_auth_user: admin, authorization {{ users: [{{user: admin, password: p}},
            {{user: user, password: p, permissions: {{subscribe: {{deny: {denied:?}}}}}}}] }}"
    );
    let cluster = start_hub(Target::Tokio, &config);
    let leader = cluster.create_stream("S", json!({"allow_direct": true}));
    cluster.client(leader).store("s.a", "hi");
    let large_request = format!(r#"{{"seq":1{}}}"#, " ".repeat(3 << 20));
    for member in MEMBERS {
        let mut user = cluster[member].log_in("user", "p");
        let direct = user.request("$JS.API.DIRECT.GET.S.s.a", "");
        assert_eq!(direct.headers.starts_with("NATS/1.0 403"), member != leader, "{direct:?}");
        assert!(user.request("s.b", "").json()["seq"].is_u64());
        let found = cluster[member].client().request("$JS.API.STREAM.MSG.GET.S", &large_request);
        assert_eq!(found.json()["message"]["subject"], "s.a");
    }
}

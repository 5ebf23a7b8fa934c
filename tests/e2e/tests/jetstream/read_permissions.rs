//! Permissions apply to messages read from a stream, and to requests through imports and leaf
//! connections.

use natsd_e2e::{Client, Process, Target, eventually, on_every_runtime};
use serde_json::{Value, json};

use crate::support::{Api, CONFIG, header, status};

on_every_runtime!(
    gets_and_snapshots_respect_subscribe_deny,
    subscribe_allow_list_does_not_restrict_gets,
    importer_permissions_apply_to_its_local_subjects,
    leaf_user_permissions_apply_to_api_requests,
);

/// Stores a message on `s.open`, `s.secret` and `s.open` again.
fn fill(admin: &mut Client) {
    admin.ok("STREAM.CREATE.S", json!({"name": "S", "subjects": ["s.*"], "allow_direct": true}));
    for subject in ["s.open", "s.secret", "s.open"] {
        admin.request(subject, subject);
    }
}

fn start_with(target: Target, permissions: &str) -> (Process, Client) {
    let server = target
        .config(format!(
            "{CONFIG}authorization {{ users: [{{user: admin, password: admin}},
               {{user: user, password: user, permissions: {{{permissions}}}}}] }}"
        ))
        .start();
    fill(&mut server.log_in("admin", "admin"));
    let user = server.log_in("user", "user");
    (server, user)
}

fn gets_and_snapshots_respect_subscribe_deny(target: Target) {
    let (_server, mut user) = start_with(target, "subscribe: {deny: s.secret}");
    for request in [json!({"seq": 2}), json!({"last_by_subj": "*.secret"})] {
        let response = user.request("$JS.API.DIRECT.GET.S", request.to_string());
        assert_eq!((status(&response), response.text()), ("403 Permissions Violation", ""));
        assert_eq!(user.call("STREAM.MSG.GET.S", request)["error"]["code"], 403);
    }
    let response = user.request("$JS.API.DIRECT.GET.S.s.secret", "");
    assert_eq!(status(&response), "403 Permissions Violation");
    assert_eq!(user.ok("STREAM.MSG.GET.S", json!({"seq": 1}))["message"]["subject"], "s.open");

    user.subscribe("in 1");
    for (request, shown) in
        [(json!({"seq": 1, "batch": 3}), &["1", "3"][..]), (json!({"multi_last": ["s.*"]}), &["3"])]
    {
        user.publish("$JS.API.DIRECT.GET.S in", request.to_string());
        for &seq in shown {
            assert_eq!(header(&user.message(), "Nats-Sequence"), Some(seq));
        }
        assert_eq!(status(&user.message()), "204 EOB");
    }
    user.publish("$JS.API.STREAM.SNAPSHOT.S", r#"{"deliver_subject":"in"}"#);
    assert_eq!(status(&user.message()), "403 Permissions Violation");
}

fn subscribe_allow_list_does_not_restrict_gets(target: Target) {
    let (_server, mut user) = start_with(target, r#"publish: "$JS.API.>", subscribe: "_INBOX.>""#);
    assert_eq!(user.request("$JS.API.DIRECT.GET.S.s.secret", "").text(), "s.secret");
    user.ok("STREAM.MSG.GET.S", json!({"seq": 2}));
}

/// Checks the permissions of `user`, which reaches the JetStream API of `admin` under `prefix`.
/// `user` is denied `out.secret.>` and `s.secret`, as named in the account of `admin`, and `hidden`
/// in its own account.
fn assert_permissions_enforced(user: &mut Client, prefix: &str, watcher: &mut Client) {
    let mut error = |api: &str, request: Value| {
        user.request(&format!("{prefix}.{api}"), request.to_string()).json()["error"]["err_code"]
            .as_u64()
    };
    let push = |to| json!({"stream_name": "S", "config": {"deliver_subject": to}});
    assert_eq!(error("CONSUMER.CREATE.S.c", push("out.secret.a")), Some(10012));
    assert_eq!(error("CONSUMER.CREATE.S.c", push("out.open.a")), None);
    assert_eq!(error("STREAM.SNAPSHOT.S", json!({"deliver_subject": "out.secret.a"})), Some(10015));
    let copy =
        |dest| json!({"name": "T", "subjects": ["t.*"], "republish": {"src": "t.*", "dest": dest}});
    assert_eq!(error("STREAM.CREATE.T", copy("out.$1.a")), Some(10052));
    assert_eq!(error("STREAM.CREATE.T", copy("out.open.$1")), None);
    assert_eq!(error("STREAM.MSG.GET.S", json!({"seq": 2})), Some(10051));

    watcher.subscribe("hidden 1");
    user.publish(&format!("{prefix}.DIRECT.GET.S hidden"), r#"{"seq":1}"#);
    assert_eq!(user.request(&format!("{prefix}.DIRECT.GET.S"), r#"{"seq":1}"#).text(), "s.open");
    watcher.barrier();
}

fn importer_permissions_apply_to_its_local_subjects(target: Target) {
    let accounts = r#"accounts {
        A { jetstream: enabled, users: [{user: admin, password: admin}]
            exports: [{service: "$JS.API.>", response_type: stream}, {stream: "out.>"}] }
        B { imports: [{service: {account: A, subject: "$JS.API.>"}, to: "a.API.>"},
                      {stream: {account: A, subject: "out.>"}, to: "in.>"}]
            users: [{user: watcher, password: watcher}, {user: user, password: user, permissions: {
                publish: {deny: ["in.secret.>", hidden]}, subscribe: {deny: s.secret}}}] }
    }"#;
    let server = target.config(format!("{CONFIG}{accounts}")).start();
    let [mut admin, mut user, mut watcher] =
        ["admin", "user", "watcher"].map(|it| server.log_in(it, it));
    fill(&mut admin);
    assert_permissions_enforced(&mut user, "a.API", &mut watcher);
}

fn leaf_user_permissions_apply_to_api_requests(target: Target) {
    let hub = target
        .config(
            r#"jetstream { store_dir: data, domain: hub }
            leafnodes { listen: "127.0.0.1:-1" }
            authorization { users: [{user: admin, password: admin}, {user: leaf, password: leaf, permissions: {
                publish: ["$JS.>", "out.open.>"], subscribe: {allow: ["_INBOX.>", "$JSC.R.>"], deny: s.secret}}}] }"#,
        )
        .start();
    let mut admin = hub.log_in("admin", "admin");
    fill(&mut admin);
    let address = hub.logged_address("Listening for leafnode connections on ");
    let leaf = target
        .config(format!(r#"leafnodes {{ remotes: [{{url: "nats://leaf:leaf@{address}"}}] }}"#))
        .start();
    let mut user = leaf.log_in("anyone", "anyone");
    eventually("the hub is reached", || status(&user.request("$JS.hub.API.INFO", "")).is_empty());
    assert_permissions_enforced(&mut user, "$JS.hub.API", &mut admin);

    // A mirror sends its requests with a reply subject that the leaf connection may only subscribe
    // to.
    user.subscribe("$JSC.R.mirror 1");
    user.publish("$JS.hub.API.INFO $JSC.R.mirror", "");
    assert_eq!(user.message().json()["streams"], 2);
}

//! JetStream accounts, limits and domains.

use natsd_e2e::jwt::{Operator, user_jwt};
use natsd_e2e::{Target, eventually, on_every_runtime, on_every_server, rust_client};
use nkeys::KeyPair;
use serde_json::json;

use crate::support::{Api, CONFIG, fetch, fill, pull_config, status, stream_config};

on_every_server!(
    streams_are_per_account_and_require_jetstream_enabled,
    account_limits_are_enforced,
    account_info_reports_limits_by_tier,
    a_stream_needs_the_tier_of_its_replicas,
    server_limits_are_enforced,
    resource_limit_errors_are_rate_limited_in_log,
    streams_survive_disabling_and_reenabling_account_jetstream,
    api_is_available_under_domain_prefix,
    api_permissions_apply_under_domain_prefix,
    stream_is_usable_through_service_imports,
    streams_of_many_accounts_start_after_restart,
);

on_every_runtime!(streams_survive_account_removal_and_many_reloads);

fn accounts(first: &str, second: &str) -> String {
    format!(
        "{CONFIG}accounts {{
           A {{ users: [{{user: a, password: a}}]\n {first} }}
           B {{ users: [{{user: b, password: b}}]\n {second} }}
         }}"
    )
}

fn streams_are_per_account_and_require_jetstream_enabled(target: Target) {
    let server = target.config(accounts("jetstream: enabled", "jetstream: enabled")).start();
    let [mut a, mut b] = ["a", "b"].map(|user| server.log_in(user, user));
    a.ok("STREAM.CREATE.S", json!({"name": "S"}));
    assert_eq!(b.error("STREAM.DELETE.S", json!({})), 10059);
    assert_eq!(status(&b.request("S", "")), "503");

    let server = target.config(accounts("jetstream: enabled", "")).start();
    assert_eq!(server.log_in("b", "b").error("INFO", json!({})), 10039);
}

fn account_limits_are_enforced(target: Target) {
    let limits = "jetstream { max_mem: 0, max_file: 100, max_streams: 1, max_consumers: 1, max_ack_pending: 5 }";
    let server = target.config(accounts(limits, "")).start();
    let mut client = server.log_in("a", "a");
    assert_eq!(client.error("STREAM.CREATE.S", json!({"name": "S", "storage": "memory"})), 10028);
    assert_eq!(client.error("STREAM.CREATE.S", json!({"name": "S", "max_bytes": 101})), 10047);
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    assert_eq!(client.error("STREAM.CREATE.T", json!({"name": "T"})), 10027);

    let consumer = json!({"stream_name": "S", "config": {"ack_policy": "explicit"}});
    assert_eq!(client.ok("CONSUMER.CREATE.S.c", consumer.clone())["config"]["max_ack_pending"], 5);
    assert_eq!(client.error("CONSUMER.CREATE.S.d", consumer), 10026);

    assert_eq!(client.request("S", [0; 50]).json()["seq"], 1);
    assert_eq!(client.request("S", [0; 50]).json()["error"]["err_code"], 10002);
    client.ok("STREAM.PURGE.S", json!({}));
    assert_eq!(client.request("S", [0; 50]).json()["seq"], 2);
}

fn account_info_reports_limits_by_tier(target: Target) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let limits = json!({"tiered_limits": {
        "R1": {"disk_storage": 1000, "streams": 2}, "R3": {"disk_storage": 3000}}});
    let jwt = operator.account(&account, json!({"nats": {"limits": limits}}));
    let server = target.config(format!("{CONFIG}{}", operator.config("MEMORY", &[jwt]))).start();
    let user = KeyPair::new_user().public_key();
    let jwt = user_jwt(&account, &user, json!({"nats": {"bearer_token": true}}));
    let mut client = server.dial().handshake(&json!({"verbose": false, "jwt": jwt}).to_string());
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    let info = client.ok("INFO", json!({}));
    let shown = |part: &serde_json::Value| json!([part["streams"], part["limits"]["max_storage"]]);
    assert_eq!([shown(&info), shown(&info["tiers"]["R1"])], [json!([1, 0]), json!([1, 1000])]);
    assert_eq!(shown(&info["tiers"]["R3"]), json!([0, 3000]));
    assert_eq!(info["tiers"]["R1"]["limits"]["max_consumers"], 0, "as the JWT has it");
}

fn a_stream_needs_the_tier_of_its_replicas(target: Target) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let limits = json!({"tiered_limits": {"R3": {"disk_storage": 3000}}});
    let jwt = operator.account(&account, json!({"nats": {"limits": limits}}));
    let server = target.config(format!("{CONFIG}{}", operator.config("MEMORY", &[jwt]))).start();
    let user = KeyPair::new_user().public_key();
    let jwt = user_jwt(&account, &user, json!({"nats": {"bearer_token": true}}));
    let mut client = server.dial().handshake(&json!({"verbose": false, "jwt": jwt}).to_string());
    assert_eq!(client.error("STREAM.CREATE.S", json!({"name": "S"})), 10120);
    assert_eq!(client.ok("INFO", json!({}))["tiers"]["R3"]["limits"]["max_storage"], 3000);
}

fn server_limits_are_enforced(target: Target) {
    let server = target
        .config("jetstream { store_dir: data, max_mem: 1000, limits { default_max_consumers: 1 } }")
        .start();
    let mut client = server.client();
    client.ok("STREAM.CREATE.R", json!({"name": "R", "storage": "memory", "max_bytes": 600}));
    assert_eq!(
        client
            .error("STREAM.CREATE.S", json!({"name": "S", "storage": "memory", "max_bytes": 600})),
        10028
    );
    client.ok("STREAM.CREATE.S", json!({"name": "S", "storage": "memory"}));
    assert_eq!(client.request("S", [0; 1000]).json()["seq"], 1);
    assert_eq!(client.request("S", "").json()["error"]["err_code"], 10023);
    client.ok("CONSUMER.CREATE.R.c", json!({"stream_name": "R", "config": {"durable_name": "c"}}));
    assert_eq!(client.error("CONSUMER.CREATE.R.d", json!({"stream_name": "R"})), 10026);
}

fn resource_limit_errors_are_rate_limited_in_log(target: Target) {
    let config = accounts("jetstream { max_file: 500, max_mem: 500 }", "jetstream: enabled");
    let server = target.config(config.replace("data }", "data, max_mem: 5000 }")).start();
    for (user, storage, error, line) in [
        ("a", "file", 10002, r#"file resource limits exceeded for account: "A""#),
        ("a", "memory", 10002, r#"memory resource limits exceeded for account: "A""#),
        ("b", "memory", 10023, "memory resource limits exceeded for server"),
    ] {
        let mut client = server.log_in(user, user);
        let settings = json!({"name": storage, "storage": storage});
        client.ok(&format!("STREAM.CREATE.{storage}"), settings);
        let started = std::time::Instant::now();
        (0..200).for_each(|_| client.publish(storage, [0; 100]));
        assert_eq!(client.request(storage, [0; 100]).json()["error"]["err_code"], error);
        server.wait_for_log(line);
        assert!(server.log().matches(line).count() as u64 <= 2 + started.elapsed().as_secs());
    }
}

fn streams_survive_disabling_and_reenabling_account_jetstream(target: Target) {
    let server = target.config(accounts("jetstream: enabled", "")).start();
    let mut client = server.log_in("a", "a");
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    client.request("S", "");
    server.reload(accounts("", ""));
    eventually("JetStream is disabled for the account", || {
        client.call("INFO", json!({}))["error"]["err_code"] == 10039
    });
    assert_eq!(status(&client.request("S", "")), "503");
    server.reload(accounts("jetstream: enabled", ""));
    eventually("JetStream is enabled for the account", || {
        client.call("INFO", json!({}))["streams"] == 1
    });
    assert_eq!(client.request("S", "").json()["seq"], 2);
}

fn streams_survive_account_removal_and_many_reloads(target: Target) {
    let only = |name: &str| {
        let users = format!("users: [{{user: {name}, password: p}}]");
        format!("{CONFIG}accounts {{ {name} {{ {users}, jetstream: enabled }} }}")
    };
    let server = target.config(only("A")).start();
    let streams = |name: &str, count: usize| {
        let mut client = server.log_in(name, "p");
        eventually("JetStream serves the account", || {
            client.request("$JS.API.INFO", "").headers.is_empty()
        });
        assert_eq!(client.ok("INFO", json!({}))["streams"], count);
        client
    };
    let kinds = ["file", "memory"];
    let mut client = streams("A", 0);
    for kind in kinds {
        client.ok(&format!("STREAM.CREATE.{kind}"), json!({"name": kind, "storage": kind}));
        client.request(kind, "");
    }
    for other_account in (0..20).map(|number| format!("G{number}")) {
        server.reload(only(&other_account));
        assert_eq!(status(&streams(&other_account, 0).request("file", "")), "503");
    }
    server.reload(only("A"));
    let mut client = streams("A", 2);
    assert_eq!(kinds.map(|kind| client.request(kind, "").json()["seq"].clone()), [2, 2]);
}

async fn api_is_available_under_domain_prefix(target: Target) {
    let server = target.config("jetstream { store_dir: data, domain: hub }").start();
    let js = rust_client::jetstream(server.url(), Some("hub")).await;
    let stream = js.create_stream(stream_config()).await.unwrap();
    fill(&js, &["s.a"]).await;
    assert_eq!(js.publish("s.a", "".into()).await.unwrap().await.unwrap().domain, "hub");
    assert_eq!(fetch(&stream.create_consumer(pull_config()).await.unwrap(), 5).await.len(), 2);

    let config = async_nats::jetstream::kv::Config { bucket: "b".into(), ..Default::default() };
    let bucket = js.create_key_value(config).await.unwrap();
    bucket.put("k", "v".into()).await.unwrap();
    assert_eq!(bucket.get("k").await.unwrap().unwrap(), "v");
}

fn api_permissions_apply_under_domain_prefix(target: Target) {
    let config = r#"jetstream { store_dir: data, domain: hub }
        authorization { users: [{user: a, password: a, permissions: {publish: {deny: "$JS.API.STREAM.DELETE.>"}}}] }"#;
    let server = target.config(config).start();
    let mut client = server.log_in("a", "a");
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    client.publish("$JS.hub.API.STREAM.DELETE.S in", "");
    assert!(client.frame().unwrap().starts_with(b"-ERR 'Permissions Violation"));
    client.ok("STREAM.INFO.S", json!({}));
}

fn stream_is_usable_through_service_imports(target: Target) {
    let owner = r#"jetstream: enabled
        exports: [{service: "$JS.API.>", response_type: stream}, {service: "$JS.ACK.>"}, {service: S}]"#;
    let other_account = r#"imports: [{service: {account: A, subject: "$JS.API.>"}, to: "a.API.>"},
        {service: {account: A, subject: "$JS.ACK.>"}}, {service: {account: A, subject: S}}]"#;
    let server = target.config(accounts(owner, other_account)).start();
    let mut client = server.log_in("b", "b");
    client.request(
        "a.API.STREAM.CREATE.S",
        json!({"name": "S", "retention": "workqueue"}).to_string(),
    );
    assert_eq!(client.request("S", "work").json()["seq"], 1);
    let consumer =
        json!({"stream_name": "S", "config": {"durable_name": "c", "ack_policy": "explicit"}});
    client.request("a.API.CONSUMER.CREATE.S.c", consumer.to_string());

    let message = client.request("a.API.CONSUMER.MSG.NEXT.S.c", "1");
    assert_eq!(
        (message.subject.as_str(), message.headers.as_str(), message.text()),
        ("S", "", "work")
    );
    client.request(&message.reply.unwrap(), "+ACK");
    assert_eq!(server.log_in("a", "a").ok("STREAM.INFO.S", json!({}))["state"]["messages"], 0);
}

fn streams_of_many_accounts_start_after_restart(target: Target) {
    let users: Vec<_> = (0..200).map(|n| format!("u{n}")).collect();
    let account = |user: &String| {
        format!("{user} {{ jetstream: enabled, users: [{{user: {user}, password: {user}}}] }}\n")
    };
    let accounts: String = users.iter().map(account).collect();
    let mut server = target.config(format!("{CONFIG}accounts {{\n{accounts}}}")).start();
    for user in &users {
        server.log_in(user, user).ok("STREAM.CREATE.S", json!({"name": "S"}));
    }
    server.restart();
    for user in &users {
        assert_eq!(server.log_in(user, user).request("S", "").json()["seq"], 1, "{user}");
    }
}

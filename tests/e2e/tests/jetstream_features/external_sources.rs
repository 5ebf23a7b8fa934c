//! Mirrors and sources whose origin is in another account or on another server.

use natsd_e2e::{Target, free_port, on_every_server};
use serde_json::json;

use crate::fixture::{Fixture, payloads};

on_every_server!(
    mirror_and_source_work_across_accounts,
    api_reply_v2_names_the_account_the_origin_and_the_consumer,
    mirror_and_source_work_between_leaf_and_hub
);

const ACCOUNTS: &str = r#"
    jetstream { store_dir: data }
    no_auth_user: owner
    accounts {
      OWNER {
        jetstream: true
        users: [{user: owner, password: x}]
        exports: [{service: "$JS.API.CONSUMER.>"}, {service: "$JS.FC.>"}, {stream: "copies.>"}]
      }
      COPIER {
        jetstream: true
        users: [{user: copier, password: x}]
        imports: [
          {service: {account: OWNER, subject: "$JS.API.CONSUMER.>"}, to: "owner.API.CONSUMER.>"}
          {service: {account: OWNER, subject: "$JS.FC.>"}}
          {stream: {account: OWNER, subject: "copies.>"}}
        ]
      }
    }
"#;

fn api_reply_v2_names_the_account_the_origin_and_the_consumer(target: Target) {
    let config = "jetstream { store_dir: data }, feature_flags { js_api_reply_v2: true }";
    let js = &mut Fixture::with_config(target, config);
    let mut origin = js.server.client();
    origin.subscribe("far.API.> 1");
    js.create("M", json!({"mirror": {"name": "O", "external": {"api": "far.API"}}}));
    let request = origin.message();
    let consumer = request.json()["config"]["name"].as_str().unwrap().to_owned();
    let reply = request.reply.unwrap();
    assert_eq!(reply.rsplit_once('.').unwrap().0, format!("$JSC.R.API.szMpdrwD.O.{consumer}"));

    js.create_with_subjects("S", json!({}));
    js.fill(&["s.1"]);
    js.create("L", json!({"mirror": {"name": "S"}}));
    js.wait_for_messages("L", 1);
}

fn mirror_and_source_work_across_accounts(target: Target) {
    let js = &mut Fixture::with_config(target, ACCOUNTS);
    js.create_with_subjects("S", json!({}));
    js.create_with_subjects("Q", json!({"retention": "workqueue"}));
    js.fill(&["s.1", "s.2", "q.1"]);
    let copier = js.server.log_in("copier", "x");
    let owner = std::mem::replace(&mut js.client, copier);

    let external = json!({"api": "owner.API", "deliver": "copies"});
    js.create("S", json!({"mirror": {"name": "S", "external": external}}));
    js.create(
        "T",
        json!({"sources": [{"name": "Q", "filter_subject": "q.*", "external": external}]}),
    );
    let mirrored = js.wait_for_messages("S", 2);
    let sourced = js.wait_for_messages("T", 1).remove(0);
    assert_eq!(sourced.subject, "q.1");
    assert!(
        sourced.headers["Nats-Stream-Source"].starts_with("Q:lYjx7w2S 1 q.* > q.1 "),
        "{sourced:?}"
    );
    assert_eq!(js.info("S")["mirror"]["external"], external);

    js.client = owner;
    assert_eq!(js.contents("S"), mirrored);
    js.wait_for_messages("Q", 0);
}

fn mirror_and_source_work_between_leaf_and_hub(target: Target) {
    check_over_leaf_connection(target, target);
}

#[test]
#[ignore = "needs nats-server"]
fn mirror_and_source_work_between_natsd_leaf_and_go_hub() {
    check_over_leaf_connection(Target::Reference, Target::Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn mirror_and_source_work_between_go_leaf_and_natsd_hub() {
    check_over_leaf_connection(Target::Tokio, Target::Reference);
}

fn check_over_leaf_connection(hub: Target, leaf: Target) {
    let address = format!("127.0.0.1:{}", free_port());
    let start = |target, domain: &str, link: String| {
        let config =
            format!("jetstream {{ store_dir: data, domain: {domain} }}\nleafnodes {{ {link} }}");
        let mut js = Fixture::with_config(target, &config);
        // A leaf connection blocks publishes to `$KV` subjects, but carries a consumer's deliveries
        // of them.
        js.create("LOG", json!({"subjects": [format!("{domain}.log"), "$KV.LOG.>"]}));
        js.create("JOBS", json!({"subjects": [format!("{domain}.job")], "retention": "workqueue"}));
        js.fill(&[&format!("{domain}.log"), "$KV.LOG.key", &format!("{domain}.job")]);
        js
    };
    let mut hub = start(hub, "hub", format!("listen: '{address}'"));
    let mut leaf = start(leaf, "leaf", format!("remotes: [{{url: 'nats://{address}'}}]"));
    // If its request is sent before the link is up, the Go server waits 30 seconds for the reply.
    natsd_e2e::eventually("the link is up", || {
        [(&mut hub, "leaf"), (&mut leaf, "hub")].into_iter().all(|(js, other)| {
            js.client.request(&format!("$JS.{other}.API.INFO"), "").headers.is_empty()
        })
    });
    for (js, other) in [(&mut hub, "leaf"), (&mut leaf, "hub")] {
        let external = json!({"api": format!("$JS.{other}.API")});
        js.create("M", json!({"mirror": {"name": "LOG", "external": external}}));
        js.create("S", json!({"sources": [{"name": "JOBS", "external": external}]}));
    }
    assert_eq!(hub.wait_for_messages("M", 2), leaf.contents("LOG"));
    assert_eq!(leaf.wait_for_messages("M", 2), hub.contents("LOG"));
    for (js, job) in [(&mut hub, "leaf.job"), (&mut leaf, "hub.job")] {
        let copies = js.wait_for_messages("S", 1);
        assert_eq!((payloads(&copies), &*copies[0].subject), (vec![job], job));
        js.wait_for_messages("JOBS", 0);
    }
}

//! Origins in other accounts and on other servers.

use natsd_e2e::{Target, free_port, on_every_server};
use serde_json::json;

use crate::session::{Session, payloads};

on_every_server!(a_stream_of_another_account_is_copied, a_leaf_and_its_hub_copy_each_other);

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

fn a_stream_of_another_account_is_copied(target: Target) {
    let js = &mut Session::with_config(target, ACCOUNTS);
    js.create_origin("S", json!({}));
    js.create_origin("Q", json!({"retention": "workqueue"}));
    js.fill(&["s.1", "s.2", "q.1"]);
    let copier = js.server.log_in("copier", "x");
    let owner = std::mem::replace(&mut js.client, copier);

    let external = json!({"api": "owner.API", "deliver": "copies"});
    js.create("S", json!({"mirror": {"name": "S", "external": external}}));
    js.create(
        "T",
        json!({"sources": [{"name": "Q", "filter_subject": "q.*", "external": external}]}),
    );
    let mirrored = js.wait_for("S", 2);
    let sourced = js.wait_for("T", 1).remove(0);
    assert_eq!(sourced.subject, "q.1");
    assert!(
        sourced.headers["Nats-Stream-Source"].starts_with("Q:lYjx7w2S 1 q.* > q.1 "),
        "{sourced:?}"
    );
    assert_eq!(js.info("S")["mirror"]["external"], external);

    js.client = owner;
    assert_eq!(js.contents("S"), mirrored);
    js.wait_for("Q", 0);
}

fn a_leaf_and_its_hub_copy_each_other(target: Target) {
    copy_over_a_leaf_link(target, target);
}

#[test]
#[ignore = "needs nats-server"]
fn a_leaf_and_a_reference_hub_copy_each_other() {
    copy_over_a_leaf_link(Target::Reference, Target::Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn a_reference_leaf_and_its_hub_copy_each_other() {
    copy_over_a_leaf_link(Target::Tokio, Target::Reference);
}

fn copy_over_a_leaf_link(hub: Target, leaf: Target) {
    let address = format!("127.0.0.1:{}", free_port());
    let start = |target, domain: &str, link: String| {
        let config =
            format!("jetstream {{ store_dir: data, domain: {domain} }}\nleafnodes {{ {link} }}");
        let mut js = Session::with_config(target, &config);
        // A link carries no write to a bucket, but it does carry what a consumer reads of one.
        js.create("LOG", json!({"subjects": [format!("{domain}.log"), "$KV.LOG.>"]}));
        js.create("JOBS", json!({"subjects": [format!("{domain}.job")], "retention": "workqueue"}));
        js.fill(&[&format!("{domain}.log"), "$KV.LOG.key", &format!("{domain}.job")]);
        js
    };
    let mut hub = start(hub, "hub", format!("listen: '{address}'"));
    let mut leaf = start(leaf, "leaf", format!("remotes: [{{url: 'nats://{address}'}}]"));
    // The reference waits half a minute for an answer to a request that found no link.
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
    assert_eq!(hub.wait_for("M", 2), leaf.contents("LOG"));
    assert_eq!(leaf.wait_for("M", 2), hub.contents("LOG"));
    for (js, job) in [(&mut hub, "leaf.job"), (&mut leaf, "hub.job")] {
        let copies = js.wait_for("S", 1);
        assert_eq!((payloads(&copies), &*copies[0].subject), (vec![job], job));
        js.wait_for("JOBS", 0);
    }
}

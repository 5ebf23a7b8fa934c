//! JetStream over a leaf connection: a remote server's JetStream is reachable only by its domain.

use async_nats::jetstream::{consumer, kv, stream};
use futures_lite::StreamExt;
use natsd_e2e::{Api, Process, Target, block_on, eventually, rust_client};

use serde_json::json;

use crate::{Pair, in_both_roles, start_connected, sync, wait_for_links};

in_both_roles!(
    leaf_without_jetstream_uses_hub_jetstream_by_domain,
    default_js_domain_forwards_api_requests_to_hub,
    empty_default_js_domain_reaches_hub_without_domain,
    hub_and_leaf_domains_have_separate_streams,
    api_request_without_domain_is_not_forwarded,
    mirror_works_over_leaf_connection_in_both_directions,
    ack_applies_only_to_consumer_that_delivered_message,
    acks_do_not_cross_between_mirror_and_origin_consumers,
    user_permitted_only_v1_ack_subject_can_ack,
);

fn start(pair: Pair, hub_config: &str, leaf_config: &str) -> (Process, Process) {
    let (hub, leaf) = start_connected(pair.hub(hub_config, ""), pair.leaf(leaf_config, ""));
    sync(&hub, &leaf);
    (hub, leaf)
}

/// Publishes, consumes by pull and by push, and uses a KV bucket, all with the official client.
fn use_jetstream(server: &Process, domain: Option<&str>) {
    block_on(async {
        let context = rust_client::jetstream(server.url(), domain).await;
        context.query_account().await.unwrap();
        let config =
            stream::Config { name: "S".into(), subjects: vec!["s.*".into()], ..Default::default() };
        let stream = context.create_stream(config).await.unwrap();
        assert_eq!(context.publish("s.a", "hi".into()).await.unwrap().await.unwrap().sequence, 1);

        let pull = stream.create_consumer(consumer::pull::Config::default()).await.unwrap();
        let push =
            consumer::push::Config { deliver_subject: "pushed".into(), ..Default::default() };
        let push = stream.create_consumer(push).await.unwrap();
        let pulled = pull.messages().await.unwrap().next().await.unwrap().unwrap();
        let pushed = push.messages().await.unwrap().next().await.unwrap().unwrap();
        for message in [pulled, pushed] {
            assert_eq!((&*message.subject, &*message.payload), ("s.a", &b"hi"[..]));
            message.double_ack().await.unwrap();
        }

        let bucket = kv::Config { bucket: "B".into(), ..Default::default() };
        let bucket = context.create_key_value(bucket).await.unwrap();
        bucket.put("key", "value".into()).await.unwrap();
        assert_eq!(bucket.get("key").await.unwrap().unwrap(), "value");
    });
}

fn leaf_without_jetstream_uses_hub_jetstream_by_domain(pair: Pair) {
    let (_hub, leaf) = start(pair, "jetstream { domain: hub }", "");
    use_jetstream(&leaf, Some("hub"));
}

fn default_js_domain_forwards_api_requests_to_hub(pair: Pair) {
    let (_hub, leaf) = start(pair, "jetstream { domain: hub }", "default_js_domain { '$G': hub }");
    use_jetstream(&leaf, None);
}

fn empty_default_js_domain_reaches_hub_without_domain(pair: Pair) {
    let open = "default_js_domain { '$G': '' }";
    let (_hub, leaf) = start(pair, &format!("jetstream {{}}\n{open}"), open);
    use_jetstream(&leaf, None);
}

fn hub_and_leaf_domains_have_separate_streams(pair: Pair) {
    let (hub, leaf) = start(pair, "jetstream { domain: hub }", "jetstream { domain: edge }");
    use_jetstream(&hub, Some("edge"));
    let streams = |server: &Process, prefix| {
        server.client().request(&format!("{prefix}.INFO"), "").json()["streams"].clone()
    };
    assert_eq!([streams(&hub, "$JS.API"), streams(&leaf, "$JS.hub.API")], [0, 0]);
    assert_eq!([streams(&leaf, "$JS.API"), streams(&hub, "$JS.edge.API")], [2, 2]);
}

fn api_request_without_domain_is_not_forwarded(pair: Pair) {
    let (_hub, leaf) = start(pair, "jetstream {}", "");
    assert!(leaf.client().request("$JS.API.STREAM.NAMES", "").headers.contains("503"));
}

fn mirror_works_over_leaf_connection_in_both_directions(pair: Pair) {
    let (hub, leaf) = start(pair, "jetstream { domain: hub }", "jetstream { domain: edge }");
    for (origin, copy, domain) in [(&hub, &leaf, "hub"), (&leaf, &hub, "edge")] {
        let (mut origin, mut copy) = (origin.client(), copy.client());
        let stream = json!({"name": "O", "subjects": [format!("{domain}.*")]});
        origin.request("$JS.API.STREAM.CREATE.O", stream.to_string());
        origin.request(&format!("{domain}.before"), "");
        let external = json!({"api": format!("$JS.{domain}.API")});
        let mirror = json!({"name": "M", "mirror": {"name": "O", "external": external}});
        copy.request("$JS.API.STREAM.CREATE.M", mirror.to_string());
        origin.request(&format!("{domain}.after"), "");
        eventually("the second message is copied", || {
            let response = copy.request("$JS.API.STREAM.MSG.GET.M", r#"{"seq":2}"#).json();
            response["message"]["subject"] == format!("{domain}.after")
        });
    }
}

const HUB: &str = "jetstream { domain: hub }";
const EDGE: &str = "jetstream { domain: edge }";

/// Creates the stream `S` with two messages, and its consumer `C`. If `subject` is `None`, the
/// stream mirrors the hub's `S`.
fn add_consumer(server: &Process, subject: Option<&str>) {
    let mut client = server.client();
    let mirror = json!({"name": "S", "mirror": {"name": "S", "external": {"api": "$JS.hub.API"}}});
    let own = subject.map(|subject| json!({"name": "S", "subjects": [subject]}));
    client.ok("STREAM.CREATE.S", own.unwrap_or(mirror));
    subject.iter().cycle().take(2).for_each(|subject| drop(client.request(subject, "")));
    eventually("both messages are stored", || {
        client.ok("STREAM.INFO.S", json!({}))["state"]["messages"] == 2
    });
    let config = json!({"durable_name": "C", "ack_policy": "explicit", "ack_wait": 1_u64 << 42});
    client.ok("CONSUMER.CREATE.S.C", json!({"stream_name": "S", "config": config}));
}

/// Pulls a message from `C` in `domain` through `server`, and returns its ack subject.
fn pull(server: &Process, domain: &str) -> String {
    let subject = format!("$JS.{domain}.API.CONSUMER.MSG.NEXT.S.C");
    server.client().request(&subject, "1").reply.unwrap()
}

fn ack_pending(server: &Process) -> u64 {
    server.client().ok("CONSUMER.INFO.S.C", json!({}))["num_ack_pending"].as_u64().unwrap()
}

/// From a client of the leaf, acks the hub's first message and then the leaf's second. Returns both
/// ack subjects.
fn ack_one_of_each(hub: &Process, leaf: &Process) -> [String; 2] {
    sync(hub, leaf);
    let [[hub_ack, _], [_, leaf_ack]] = ["hub", "edge"].map(|it| [(); 2].map(|()| pull(leaf, it)));
    for (ack, expected) in [(&hub_ack, [1, 2]), (&leaf_ack, [1, 1])] {
        leaf.client().request(ack, "+ACK");
        sync(hub, leaf);
        assert_eq!([hub, leaf].map(ack_pending), expected, "after {ack}");
    }
    [hub_ack, leaf_ack]
}

fn ack_applies_only_to_consumer_that_delivered_message(pair: Pair) {
    let (hub, leaf) = start(pair, HUB, EDGE);
    add_consumer(&hub, Some("on.hub"));
    add_consumer(&leaf, Some("on.edge"));
    let tokens = ack_one_of_each(&hub, &leaf).map(|subject| subject.split('.').count());
    let expected =
        [pair.leaf, pair.hub].map(|other| if other == Target::Reference { 11 } else { 9 });
    assert_eq!(tokens, expected);
}

fn acks_do_not_cross_between_mirror_and_origin_consumers(pair: Pair) {
    // A Go server's v1 ack subjects would match both consumers, since a mirror keeps its origin's
    // timestamps.
    let flag =
        |it| if it == Target::Reference { "feature_flags { js_ack_fc_v2: true }" } else { "" };
    let (hub, leaf) =
        start(pair, &format!("{HUB}\n{}", flag(pair.hub)), &format!("{EDGE}\n{}", flag(pair.leaf)));
    add_consumer(&hub, Some("on.hub"));
    add_consumer(&leaf, None);
    ack_one_of_each(&hub, &leaf);
}

fn user_permitted_only_v1_ack_subject_can_ack(pair: Pair) {
    let users = r#"no_auth_user: any
        authorization { users: [{user: any, password: p}, {user: old, password: p,
            permissions: {publish: ["$JS.API.>", "$JS.ACK.S.C.>"]}}] }"#;
    let (hub, leaf) = start(pair, HUB, &format!("{EDGE}\n{users}"));
    add_consumer(&hub, Some("on.hub"));
    add_consumer(&leaf, None);
    sync(&hub, &leaf);
    let mut client = leaf.log_in("old", "p");
    let message = client.request("$JS.API.CONSUMER.MSG.NEXT.S.C", "1");
    client.request(&message.reply.unwrap(), "+ACK");
    assert_eq!(ack_pending(&leaf), 0);
}

#[test]
fn remote_ack_matching_deleted_message_is_ignored_by_ack_all_consumer() {
    let (hub, leaf) = start(Pair::new(Target::Tokio, Target::Tokio), HUB, EDGE);
    let mut client = leaf.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S", "subjects": ["on.edge"]}));
    let config = json!({"durable_name": "C", "ack_policy": "all", "ack_wait": 1_u64 << 42});
    client.ok("CONSUMER.CREATE.S.C", json!({"stream_name": "S", "config": config}));
    // The timestamps of the hub's messages lie between those of the leaf's first and third
    // messages.
    (0..2).for_each(|_| drop(client.request("on.edge", "")));
    add_consumer(&hub, Some("on.hub"));
    client.request("on.edge", "");
    sync(&hub, &leaf);
    let [[_, hub_ack], _] = ["hub", "edge"].map(|it| [(); 2].map(|()| pull(&leaf, it)));
    client.ok("STREAM.MSG.DELETE.S", json!({"seq": 2}));
    client.request(&hub_ack, "+ACK");
    sync(&hub, &leaf);
    assert_eq!([&hub, &leaf].map(ack_pending), [1, 1]);
}

#[test]
fn acks_do_not_cross_between_leaves_without_domains() {
    let pair = Pair::new(Target::Tokio, Target::Tokio);
    let hub = pair.hub("", "").start();
    let leaves = ["one", "two"].map(|subject| {
        let leaf = pair.leaf("jetstream {}", "").start();
        add_consumer(&leaf, Some(subject));
        leaf
    });
    wait_for_links(&hub, 2);
    sync(&leaves[0], &leaves[1]);
    let next = |leaf: &Process| leaf.client().request("$JS.API.CONSUMER.MSG.NEXT.S.C", "1");
    let [first, _] = leaves.each_ref().map(next);
    leaves[0].client().request(&first.reply.unwrap(), "+ACK");
    sync(&leaves[0], &leaves[1]);
    assert_eq!(leaves.each_ref().map(ack_pending), [0, 1]);
}

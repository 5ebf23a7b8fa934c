//! JetStream across a link: each server's own is reached from afar only by its domain.

use async_nats::jetstream::{consumer, kv, stream};
use futures_lite::StreamExt;
use natsd_e2e::{Process, block_on, eventually, official};

use serde_json::json;

use crate::{Pair, in_both_roles, joined, settle};

in_both_roles!(
    leaf_without_jetstream_uses_that_of_the_hub_by_its_domain,
    default_domain_spares_clients_from_naming_it,
    empty_default_domain_reaches_a_hub_that_has_none,
    each_end_keeps_its_own_streams,
    api_without_a_domain_does_not_cross,
    mirror_follows_a_stream_across_the_link,
);

fn start(pair: Pair, of_hub: &str, of_leaf: &str) -> (Process, Process) {
    let (hub, leaf) = joined(pair.hub(of_hub, ""), pair.leaf(of_leaf, ""));
    settle(&hub, &leaf);
    (hub, leaf)
}

/// Publishes, consumes in both manners, and uses a bucket, all with the official client.
fn use_jetstream(server: &Process, domain: Option<&str>) {
    block_on(async {
        let context = official::jetstream(server.url(), domain).await;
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

fn leaf_without_jetstream_uses_that_of_the_hub_by_its_domain(pair: Pair) {
    let (_hub, leaf) = start(pair, "jetstream { domain: hub }", "");
    use_jetstream(&leaf, Some("hub"));
}

fn default_domain_spares_clients_from_naming_it(pair: Pair) {
    let (_hub, leaf) = start(pair, "jetstream { domain: hub }", "default_js_domain { '$G': hub }");
    use_jetstream(&leaf, None);
}

fn empty_default_domain_reaches_a_hub_that_has_none(pair: Pair) {
    let open = "default_js_domain { '$G': '' }";
    let (_hub, leaf) = start(pair, &format!("jetstream {{}}\n{open}"), open);
    use_jetstream(&leaf, None);
}

fn each_end_keeps_its_own_streams(pair: Pair) {
    let (hub, leaf) = start(pair, "jetstream { domain: hub }", "jetstream { domain: edge }");
    use_jetstream(&hub, Some("edge"));
    let streams = |server: &Process, prefix| {
        server.client().request(&format!("{prefix}.INFO"), "").json()["streams"].clone()
    };
    assert_eq!([streams(&hub, "$JS.API"), streams(&leaf, "$JS.hub.API")], [0, 0]);
    assert_eq!([streams(&leaf, "$JS.API"), streams(&hub, "$JS.edge.API")], [2, 2]);
}

fn api_without_a_domain_does_not_cross(pair: Pair) {
    let (_hub, leaf) = start(pair, "jetstream {}", "");
    assert!(leaf.client().request("$JS.API.STREAM.NAMES", "").headers.contains("503"));
}

fn mirror_follows_a_stream_across_the_link(pair: Pair) {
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
            let answer = copy.request("$JS.API.STREAM.MSG.GET.M", r#"{"seq":2}"#).json();
            answer["message"]["subject"] == format!("{domain}.after")
        });
    }
}

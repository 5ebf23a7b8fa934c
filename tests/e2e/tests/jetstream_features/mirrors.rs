//! Mirrors of a stream on the same server.

use async_nats::jetstream::{kv, stream};
use natsd_e2e::{
    Api, Target, eventually, eventually_async, on_every_runtime, on_every_server, rust_client,
};
use serde_json::{Value, json};

use crate::fixture::{Fixture, seqs_and_subjects};

on_every_server!(
    mirror_preserves_sequences_and_timestamps_and_resumes_after_crash,
    mirror_applies_filter_transforms_and_start_position,
    mirror_reports_missing_origin_until_it_is_created,
    mirror_direct_serves_direct_gets_for_origin,
    mirror_can_be_promoted_to_normal_stream,
    mirror_copies_more_than_one_flow_control_window,
    kv_bucket_can_be_mirrored_and_sourced
);

on_every_runtime!(local_origin_serves_direct_gets_instead_of_mirror);

fn mirror_preserves_sequences_and_timestamps_and_resumes_after_crash(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({}));
    js.fill(&["s.a", "s.b", "s.c"]);
    js.ok("STREAM.MSG.DELETE.S", json!({"seq": 2}));
    js.create("M", json!({"mirror": {"name": "S"}}));
    js.publish("s.d", &[("Own", "kept")], "");
    assert_eq!(js.wait_for_messages("M", 3), js.contents("S"));
    js.restart();
    js.fill(&["s.e"]);
    assert_eq!(js.wait_for_messages("M", 4), js.contents("S"));

    let mut info = js.info("M")["mirror"].take();
    assert!(info["active"].take().as_i64().unwrap() >= 0);
    assert_eq!(info, json!({"name": "S", "lag": 0, "active": null}));
    assert_eq!(js.info("S")["state"]["consumer_count"], 0);
}

fn mirror_applies_filter_transforms_and_start_position(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({}));
    js.fill(&["s.a.1", "s.b.2", "s.c.3", "s.a.4"]);
    let third = js.contents("S").remove(2).time;
    let transforms =
        json!([{"src": "s.a.*", "dest": "x.{{wildcard(1)}}"}, {"src": "s.c.*", "dest": ""}]);
    for (name, mirror, expected) in [
        ("F", json!({"name": "S", "filter_subject": "s.a.*"}), vec![(1, "s.a.1"), (4, "s.a.4")]),
        ("N", json!({"name": "S", "opt_start_seq": 4}), vec![(4, "s.a.4")]),
        ("T", json!({"name": "S", "opt_start_time": third}), vec![(3, "s.c.3"), (4, "s.a.4")]),
        (
            "R",
            json!({"name": "S", "subject_transforms": transforms}),
            vec![(1, "x.1"), (3, "s.c.3"), (4, "x.4")],
        ),
    ] {
        js.create(name, json!({"mirror": mirror}));
        assert_eq!(seqs_and_subjects(&js.wait_for_messages(name, expected.len() as u64)), expected);
    }
    assert_eq!(js.info("F")["mirror"]["filter_subject"], "s.a.*");
    assert_eq!(js.info("R")["mirror"]["subject_transforms"], transforms);
}

fn mirror_reports_missing_origin_until_it_is_created(target: Target) {
    let js = &mut Fixture::start(target);
    js.create("M", json!({"mirror": {"name": "S"}}));
    eventually("stream info reports the error", || {
        js.info("M")["mirror"]["error"]["err_code"] == 10059
    });
    assert_eq!(js.info("M")["mirror"]["active"], -1);
    js.create_with_subjects("S", json!({}));
    js.fill(&["s.a"]);
    js.wait_for_messages("M", 1);
    assert_eq!(js.info("M")["mirror"]["error"], Value::Null);
}

fn mirror_direct_serves_direct_gets_for_origin(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({"allow_direct": true}));
    js.fill(&["s.a"]);
    assert_eq!(js.create("M", json!({"mirror": {"name": "S"}}))["config"]["mirror_direct"], true);
    js.wait_for_messages("M", 1);
    // A duplicate reply would be read as the reply to the next request, and fail the test.
    js.client.subscribe("got 1");
    js.client.publish("$JS.API.DIRECT.GET.S.s.a got", "");
    assert_eq!(js.client.message().text(), "s.a");
    js.ok("STREAM.DELETE.S", Value::Null);
    let response = js.client.request("$JS.API.DIRECT.GET.S.s.a", "");
    assert!(response.headers.contains("Nats-Stream: M\r\n"), "{response:?}");
}

fn local_origin_serves_direct_gets_instead_of_mirror(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({"allow_direct": true}));
    js.create("M", json!({"mirror": {"name": "S", "filter_subject": "s.a"}}));
    js.fill(&["s.a", "s.b"]);
    js.wait_for_messages("M", 1);
    (0..30)
        .for_each(|_| assert_eq!(js.client.request("$JS.API.DIRECT.GET.S.s.b", "").text(), "s.b"));
}

fn mirror_can_be_promoted_to_normal_stream(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({}));
    js.create("M", json!({"mirror": {"name": "S"}}));
    js.fill(&["s.a"]);
    js.wait_for_messages("M", 1);
    assert_eq!(js.update("M", json!({"subjects": ["m"]}))["mirror"], Value::Null);
    js.fill(&["s.b", "m"]);
    js.restart();
    assert_eq!(seqs_and_subjects(&js.contents("M")), [(1, "s.a"), (2, "m")]);
}

fn mirror_copies_more_than_one_flow_control_window(target: Target) {
    let js = &mut Fixture::with_stream(target, json!({}));
    let payload = "x".repeat(100_000);
    (0..80).for_each(|_| js.publish_no_wait("s.a", &[], &payload));
    js.wait_for_state("S", "messages", 80);
    js.create("M", json!({"mirror": {"name": "S"}, "storage": "memory"}));
    js.wait_for_state("M", "messages", 80);
}

async fn kv_bucket_can_be_mirrored_and_sourced(target: Target) {
    let server = Fixture::start(target).server;
    let js = rust_client::jetstream(server.url(), None).await;
    let named = |bucket: &str| kv::Config { bucket: bucket.into(), ..Default::default() };
    let origin = js.create_key_value(named("origin")).await.unwrap();
    origin.put("k", "1".into()).await.unwrap();

    let source = stream::Source { name: "origin".into(), ..Default::default() };
    js.create_key_value(kv::Config { mirror: Some(source.clone()), ..named("mirror") })
        .await
        .unwrap();
    let renaming =
        stream::SubjectTransform { source: "$KV.origin.>".into(), destination: "$KV.sum.>".into() };
    let sources = Some(vec![stream::Source { subject_transforms: vec![renaming], ..source }]);
    let sum = js.create_key_value(kv::Config { sources, ..named("sum") }).await.unwrap();
    let mirror = js.get_stream("KV_mirror").await.unwrap();

    origin.put("k", "2".into()).await.unwrap();
    eventually_async("the value is copied", async || {
        let mirrored = mirror.get_last_raw_message_by_subject("$KV.origin.k").await;
        mirrored.is_ok_and(|it| it.payload == "2")
            && sum.get("k").await.unwrap() == Some("2".into())
    })
    .await;
    origin.purge("k").await.unwrap();
    eventually_async("the purge is copied", async || sum.get("k").await.unwrap().is_none()).await;
}

//! Stream limits, expiry and retention policies.

use std::time::Duration;

use async_nats::jetstream::consumer::pull;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{Config, DiscardPolicy, RetentionPolicy};
use natsd_e2e::{Target, eventually_async, on_every_server};
use serde_json::json;

use crate::support::{
    Api, contents, fetch, fill, next, pull_config, start, stream_config, with_stream,
};

on_every_server!(
    limits_discard_oldest_messages,
    discard_new_rejects_messages_when_full,
    max_age_expires_messages_unless_ttl_is_never,
    expiry_of_last_message_on_subject_adds_delete_marker,
    interest_stream_keeps_message_until_all_consumers_ack,
    work_queue_keeps_message_until_acked,
    work_queue_rejects_overlapping_consumer_filters,
);

natsd_e2e::on_every_runtime!(switch_to_interest_retention_drops_messages_without_interest);

async fn switch_to_interest_retention_drops_messages_without_interest(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a", "s.a", "s.b"]).await;
    let config = pull::Config { filter_subject: "s.a".into(), ..pull_config() };
    fetch(&stream.create_consumer(config).await.unwrap(), 1).await[0].double_ack().await.unwrap();
    js.update_stream(Config { retention: RetentionPolicy::Interest, ..stream_config() })
        .await
        .unwrap();
    assert_eq!(contents(&stream).await, [2]);
}

async fn limits_discard_oldest_messages(target: Target) {
    let config = Config { max_messages: 4, max_messages_per_subject: 2, ..stream_config() };
    let (_server, js, stream) = with_stream(target, config.clone()).await;
    let mut consumer = stream.create_consumer(pull_config()).await.unwrap();
    fill(&js, &["s.a", "s.b", "s.b", "s.b", "s.c"]).await;
    assert_eq!(contents(&stream).await, [1, 3, 4, 5]);
    fill(&js, &["s.d"]).await;
    assert_eq!(contents(&stream).await, [3, 4, 5, 6]);
    js.update_stream(Config { max_bytes: 80, ..config }).await.unwrap();
    assert_eq!(contents(&stream).await, [5, 6]);
    eventually_async("num_pending is updated", async || {
        consumer.info().await.unwrap().num_pending == 2
    })
    .await;
}

async fn discard_new_rejects_messages_when_full(target: Target) {
    let config = Config {
        max_messages: 2,
        max_messages_per_subject: 1,
        discard: DiscardPolicy::New,
        discard_new_per_subject: true,
        ..stream_config()
    };
    let (_server, js, stream) = with_stream(target, config.clone()).await;
    let mut accepted = Vec::new();
    for subject in ["s.a", "s.a", "s.b", "s.c"] {
        accepted.push(js.publish(subject, "".into()).await.unwrap().await.is_ok());
    }
    assert_eq!(accepted, [true, false, true, false]);
    js.update_stream(Config { max_messages: 1, ..config }).await.unwrap();
    assert_eq!(contents(&stream).await, [1, 2]);
}

async fn max_age_expires_messages_unless_ttl_is_never(target: Target) {
    let config = Config { max_age: Duration::from_millis(100), ..stream_config() };
    let (_server, js, stream) = with_stream(target, config.clone()).await;
    let publish_with_ttl_never = async || {
        js.send_publish("s.a", PublishMessage::build().header("Nats-TTL", "never"))
            .await
            .unwrap()
            .await
    };
    publish_with_ttl_never().await.unwrap_err();
    fill(&js, &["s.a", "s.b"]).await;
    eventually_async("both messages expire", async || contents(&stream).await.is_empty()).await;

    js.update_stream(Config { allow_message_ttl: true, ..config }).await.unwrap();
    publish_with_ttl_never().await.unwrap();
    fill(&js, &["s.b"]).await;
    eventually_async("the message without a TTL expires", async || contents(&stream).await == [3])
        .await;
}

async fn expiry_of_last_message_on_subject_adds_delete_marker(target: Target) {
    let marker_ttl = Some(Duration::from_secs(600));
    let config = Config {
        subject_delete_marker_ttl: marker_ttl,
        max_messages_per_subject: 1,
        ..stream_config()
    };
    let (_server, js, stream) = with_stream(target, config).await;
    js.send_publish("s.a", PublishMessage::build().ttl(Duration::from_secs(1)))
        .await
        .unwrap()
        .await
        .unwrap();
    eventually_async("the delete marker is stored", async || contents(&stream).await == [2]).await;
    let headers = stream.get_raw_message(2).await.unwrap().headers;
    assert_eq!(headers.get("Nats-Marker-Reason").unwrap().as_str(), "MaxAge");
    assert_eq!(headers.get("Nats-TTL").unwrap().as_str(), "10m0s");
}

async fn interest_stream_keeps_message_until_all_consumers_ack(target: Target) {
    let (_server, js, stream) =
        with_stream(target, Config { retention: RetentionPolicy::Interest, ..stream_config() })
            .await;
    fill(&js, &["s.unwanted"]).await;
    let all = stream.create_consumer(pull_config()).await.unwrap();
    let some = pull::Config {
        durable_name: Some("some".into()),
        filter_subject: "s.b".into(),
        ..pull_config()
    };
    stream.create_consumer(some).await.unwrap();
    fill(&js, &["s.a", "s.b", "s.a"]).await;
    for _ in 0..2 {
        next(&all).await.double_ack().await.unwrap();
    }
    assert_eq!(contents(&stream).await, [3, 4]);
    stream.delete_consumer("some").await.unwrap();
    eventually_async("the deleted consumer's message is removed", async || {
        contents(&stream).await == [4]
    })
    .await;
}

async fn work_queue_keeps_message_until_acked(target: Target) {
    let (_server, js, stream) =
        with_stream(target, Config { retention: RetentionPolicy::WorkQueue, ..stream_config() })
            .await;
    fill(&js, &["s.a", "s.b", "s.c"]).await;
    let consumer = stream.create_consumer(pull_config()).await.unwrap();
    fetch(&consumer, 3).await[1].double_ack().await.unwrap();
    stream.delete_consumer("c").await.unwrap();
    assert_eq!(contents(&stream).await, [1, 3]);
}

fn work_queue_rejects_overlapping_consumer_filters(target: Target) {
    let server = start(target);
    let mut client = server.client();
    client
        .ok("STREAM.CREATE.Q", json!({"name": "Q", "subjects": ["q.>"], "retention": "workqueue"}));
    let on = |filter| json!({"stream_name": "Q", "config": {"ack_policy": "explicit", "filter_subject": filter}});
    for [first, second] in [["q.*.b", "q.>"], ["q.>", "q.*.b"], ["q.*.b", "q.a.*"]] {
        client.ok("CONSUMER.CREATE.Q.one", on(first));
        assert_eq!(client.error("CONSUMER.CREATE.Q.two", on(second)), 10100);
        client.ok("CONSUMER.DELETE.Q.one", json!({}));
    }
}

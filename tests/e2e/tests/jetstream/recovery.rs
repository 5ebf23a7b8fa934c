//! Recovery after the server is killed, shutdown, and store directories that fail startup.

use std::time::Duration;

use async_nats::jetstream::AckKind;
use async_nats::jetstream::consumer::{DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{Config, StorageType};
use natsd_e2e::{Signal, Target, eventually_async, on_every_runtime, on_every_server};
use serde_json::json;

use crate::support::{
    Api, CONFIG, connect, contents, fetch, fill, next, pull_config, seq, seqs, start, status,
    stream_config, with_stream,
};

on_every_runtime!(
    messages_msg_ids_and_ttls_survive_restart,
    consumer_state_survives_restart,
    last_per_subject_consumer_skips_older_messages_after_restart,
    store_dir_in_use_fails_startup,
    waiting_pull_request_gets_409_on_shutdown,
);
on_every_server!(store_dir_that_is_a_file_fails_startup);

async fn messages_msg_ids_and_ttls_survive_restart(target: Target) {
    let (mut server, js, stream) =
        with_stream(target, Config { allow_message_ttl: true, ..stream_config() }).await;
    js.create_stream(Config {
        name: "M".into(),
        storage: StorageType::Memory,
        ..Config::default()
    })
    .await
    .unwrap();
    fill(&js, &["s.a", "s.b"]).await;
    let with_id = || PublishMessage::build().message_id("id");
    for message in [PublishMessage::build().ttl(Duration::from_secs(1)), with_id()] {
        js.send_publish("s.c", message).await.unwrap().await.unwrap();
    }
    stream.delete_message(1).await.unwrap();

    server.restart();
    let js = connect(&server).await;
    let stream = js.get_stream("S").await.unwrap();
    assert!(js.get_stream("M").await.is_err());
    assert!(js.send_publish("s.c", with_id()).await.unwrap().await.unwrap().duplicate);
    fill(&js, &["s.d"]).await;
    eventually_async("the TTL expires", async || contents(&stream).await == [2, 4, 5]).await;
}

async fn consumer_state_survives_restart(target: Target) {
    let (mut server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a"; 4]).await;
    let consumer = stream
        .create_consumer(pull::Config { ack_wait: Duration::from_secs(3600), ..pull_config() })
        .await
        .unwrap();
    let messages = fetch(&consumer, 3).await;
    messages[2].ack_with(AckKind::Nak(None)).await.unwrap();
    messages[1].double_ack().await.unwrap();

    server.restart();
    let consumer: PullConsumer =
        connect(&server).await.get_consumer_from_stream("c", "S").await.unwrap();
    assert_eq!(consumer.cached_info().num_ack_pending, 2);
    let again = fetch(&consumer, 4).await;
    assert_eq!((seqs(&again), again[0].info().unwrap().delivered), (vec![3, 4], 2));
}

async fn last_per_subject_consumer_skips_older_messages_after_restart(target: Target) {
    let (mut server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a", "s.b", "s.b"]).await;
    let config = pull::Config {
        deliver_policy: DeliverPolicy::LastPerSubject,
        filter_subject: "s.*".into(),
        ..pull_config()
    };
    next(&stream.create_consumer(config).await.unwrap()).await.double_ack().await.unwrap();

    server.restart();
    let consumer = connect(&server).await.get_consumer_from_stream("c", "S").await.unwrap();
    assert_eq!(seq(&next(&consumer).await), 3);
}

fn store_dir_in_use_fails_startup(target: Target) {
    let server = start(target);
    let log = target
        .launch()
        .args(["-js".into(), "-sd".into(), server.path("data")])
        .expect_startup_failure();
    assert!(log.contains("in use by another server"), "{log}");
}

/// The Go server also tries to send this status, but may close the connection first.
fn waiting_pull_request_gets_409_on_shutdown(target: Target) {
    let server = start(target);
    let mut client = server.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    client.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S"}));
    client.subscribe("in 1");
    client.publish("$JS.API.CONSUMER.MSG.NEXT.S.c in", "1");
    natsd_e2e::eventually("the pull request is waiting", || {
        client.ok("CONSUMER.INFO.S.c", json!({}))["num_waiting"] == 1
    });
    server.signal(Signal::INT);
    assert_eq!(status(&client.message()), "409 Server Shutdown");
}

fn store_dir_that_is_a_file_fails_startup(target: Target) {
    let log = target.config(CONFIG).file("data/jetstream", "").expect_startup_failure();
    assert!(log.contains("storage directory is not a directory"), "{log}");
}

//! Managing streams, publishing to them and reading from them.

use std::time::Duration;

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::{CreateStreamErrorKind, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{
    Compression, Config, Republish, StorageType, SubjectTransform,
};
use futures_lite::StreamExt;
use natsd_e2e::{Target, on_every_runtime, on_every_server};
use serde_json::json;

use crate::support::{
    Api, connect, contents, fill, header, start, status, stream_config, with_stream,
};

on_every_server!(
    stream_is_created_updated_listed_and_deleted,
    stream_names_are_paged_and_filtered_by_subject,
    duplicate_msg_id_is_not_stored_within_window,
    publish_with_failed_expected_header_is_rejected,
    rollup_purges_subject_or_whole_stream,
    sealed_stream_rejects_all_changes,
    subject_transform_and_republish_apply,
    purge_by_filter_sequence_and_keep,
    direct_get_returns_single_messages_and_batches,
    stream_and_consumer_changes_publish_advisories,
    replicas_and_invalid_stream_configs_are_rejected,
);
on_every_runtime!(
    jetstream_output_cannot_invoke_jetstream_api,
    message_larger_than_max_bytes_is_rejected_without_discarding
);

async fn stream_is_created_updated_listed_and_deleted(target: Target) {
    let config = Config { compression: Some(Compression::S2), ..stream_config() };
    let (_server, js, stream) = with_stream(target, config.clone()).await;
    fill(&js, &["s.a", "s.b"]).await;
    js.create_stream(config.clone()).await.expect("creating an identical stream succeeds");
    let overlap =
        js.create_stream(Config { name: "T".into(), ..stream_config() }).await.unwrap_err();
    assert!(
        matches!(overlap.kind(), CreateStreamErrorKind::JetStream(error) if error.error_code() == ErrorCode::STREAM_SUBJECT_OVERLAP)
    );

    js.update_stream(Config { subjects: vec!["t.>".into()], max_messages: 2, ..config })
        .await
        .unwrap();
    fill(&js, &["t.a"]).await;
    assert_eq!(contents(&stream).await, [2, 3]);
    let no_stream = js.publish("s.a", "".into()).await.unwrap().await.unwrap_err();
    assert_eq!(no_stream.kind(), PublishErrorKind::StreamNotFound);
    assert_eq!(
        js.streams().map(|info| info.unwrap().state.messages).collect::<Vec<_>>().await,
        [2]
    );
    assert_eq!(js.query_account().await.unwrap().storage, 72);

    assert!(js.delete_stream("S").await.unwrap().success);
    let account = js.query_account().await.unwrap();
    assert_eq!((account.streams, account.storage), (0, 0));
}

async fn stream_names_are_paged_and_filtered_by_subject(target: Target) {
    let server = start(target);
    let js = connect(&server).await;
    for number in 0..260 {
        let (name, storage) = (format!("S{number:03}"), StorageType::Memory);
        js.create_stream(Config {
            subjects: vec![format!("{name}.*")],
            name,
            storage,
            ..Config::default()
        })
        .await
        .unwrap();
    }
    assert_eq!(js.streams().count().await, 260);
    assert_eq!(js.stream_by_subject("S007.x").await.unwrap(), "S007");
    let page = server.client().ok("STREAM.NAMES", json!({"offset": 258}));
    assert_eq!((&page["total"], &page["streams"]), (&json!(260), &json!(["S258", "S259"])));
}

async fn duplicate_msg_id_is_not_stored_within_window(target: Target) {
    let (_server, js, _) = with_stream(target, stream_config()).await;
    let publish = async |id| {
        let ack = js
            .send_publish("s.a", PublishMessage::build().message_id(id))
            .await
            .unwrap()
            .await
            .unwrap();
        (ack.sequence, ack.duplicate)
    };
    assert_eq!(
        [publish("a").await, publish("b").await, publish("a").await],
        [(1, false), (2, false), (1, true)]
    );

    js.update_stream(Config { duplicate_window: Duration::from_millis(100), ..stream_config() })
        .await
        .unwrap();
    natsd_e2e::eventually_async("the duplicate window has passed", async || !publish("a").await.1)
        .await;
}

async fn publish_with_failed_expected_header_is_rejected(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    let publish = async |message| {
        js.send_publish("s.a", message)
            .await
            .unwrap()
            .await
            .map(|ack| ack.sequence)
            .map_err(|error| error.kind())
    };
    let build = PublishMessage::build;
    assert_eq!(publish(build().message_id("one").expected_last_subject_sequence(0)).await, Ok(1));
    assert_eq!(
        publish(build().expected_last_message_id("two")).await,
        Err(PublishErrorKind::WrongLastMessageId)
    );
    assert_eq!(publish(build().expected_last_message_id("one")).await, Ok(2));
    fill(&js, &["s.b"]).await;
    assert_eq!(
        publish(build().expected_last_sequence(2)).await,
        Err(PublishErrorKind::WrongLastSequence)
    );
    assert_eq!(
        publish(build().expected_last_subject_sequence(3)).await,
        Err(PublishErrorKind::WrongLastSequence)
    );
    assert!(publish(build().expected_stream("T")).await.is_err());
    assert_eq!(
        publish(build().expected_last_subject_sequence(2).expected_last_sequence(3)).await,
        Ok(4)
    );
    assert_eq!(contents(&stream).await, [1, 2, 3, 4]);
}

async fn rollup_purges_subject_or_whole_stream(target: Target) {
    let (_server, js, stream) =
        with_stream(target, Config { allow_rollup: true, ..stream_config() }).await;
    let roll_up = async |what| {
        js.send_publish("s.a", PublishMessage::build().header("Nats-Rollup", what))
            .await
            .unwrap()
            .await
    };
    fill(&js, &["s.a", "s.b", "s.a"]).await;
    roll_up("sub").await.unwrap();
    assert_eq!(contents(&stream).await, [2, 4]);
    roll_up("some").await.unwrap_err();
    roll_up("all").await.unwrap();
    assert_eq!(contents(&stream).await, [5]);

    fill(&js, &["s.deeper.b"]).await;
    let wildcard = PublishMessage::build().header("Nats-Rollup", "sub");
    js.send_publish("s.*", wildcard).await.unwrap().await.unwrap();
    assert_eq!(contents(&stream).await, [6, 7]);
}

async fn sealed_stream_rejects_all_changes(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a"]).await;
    js.update_stream(Config { sealed: true, ..stream_config() }).await.unwrap();
    js.publish("s.a", "".into()).await.unwrap().await.unwrap_err();
    stream.delete_message(1).await.unwrap_err();
    stream.purge().await.unwrap_err();
    js.update_stream(stream_config()).await.unwrap_err();
    assert_eq!(contents(&stream).await, [1]);
}

async fn subject_transform_and_republish_apply(target: Target) {
    let config = Config {
        subject_transform: Some(SubjectTransform {
            source: "s.*".into(),
            destination: "s.new.{{wildcard(1)}}".into(),
        }),
        republish: Some(Republish {
            source: "s.>".into(),
            destination: "copy.>".into(),
            headers_only: false,
        }),
        ..stream_config()
    };
    let (server, js, stream) = with_stream(target, config).await;
    let mut watcher = server.client();
    watcher.subscribe("copy.> 1");
    fill(&js, &["s.a", "s.a"]).await;
    assert_eq!(stream.get_raw_message(1).await.unwrap().subject.as_str(), "s.new.a");
    let [_, copy] = [watcher.message(), watcher.message()];
    assert_eq!((copy.subject.as_str(), copy.text()), ("copy.new.a", "s.a"));
    assert_eq!(
        (header(&copy, "Nats-Sequence"), header(&copy, "Nats-Last-Sequence")),
        (Some("2"), Some("1"))
    );
}

async fn purge_by_filter_sequence_and_keep(target: Target) {
    let (_server, js, stream) = with_stream(target, stream_config()).await;
    fill(&js, &["s.a", "s.b", "s.a", "s.b", "s.a", "s.b", "s.c"]).await;
    assert_eq!(stream.purge().filter("s.a").keep(1).await.unwrap().purged, 2);
    assert_eq!(stream.purge().sequence(4).await.unwrap().purged, 1);
    assert!(stream.delete_message(6).await.unwrap());
    assert_eq!(contents(&stream).await, [4, 5, 7]);
    assert_eq!(stream.purge().await.unwrap().purged, 3);
    fill(&js, &["s.a"]).await;
    assert_eq!(contents(&stream).await, [8]);
}

async fn direct_get_returns_single_messages_and_batches(target: Target) {
    let (server, js, stream) =
        with_stream(target, Config { allow_direct: true, ..stream_config() }).await;
    fill(&js, &["s.a", "s.b", "s.a", "s.b"]).await;
    assert_eq!(stream.direct_get(2).await.unwrap().payload, "s.b");
    assert_eq!(stream.direct_get_last_for_subject("s.a").await.unwrap().sequence, 3);
    assert_eq!(stream.direct_get_next_for_subject("s.b", Some(3)).await.unwrap().sequence, 4);
    stream.direct_get(5).await.unwrap_err();

    let mut client = server.client();
    client.subscribe("in 1");
    for (request, expected, num_pending) in [
        (json!({"seq": 1, "batch": 2}), ["1", "2"], "2"),
        (json!({"multi_last": ["s.*"], "up_to_seq": 3}), ["2", "3"], "0"),
    ] {
        client.publish("$JS.API.DIRECT.GET.S in", request.to_string());
        for seq in expected {
            assert_eq!(header(&client.message(), "Nats-Sequence"), Some(seq));
        }
        let end = client.message();
        assert_eq!(
            (status(&end), header(&end, "Nats-Num-Pending")),
            ("204 EOB", Some(num_pending))
        );
    }
}

fn stream_and_consumer_changes_publish_advisories(target: Target) {
    let server = start(target);
    let (mut client, mut watcher) = (server.client(), server.client());
    watcher.subscribe("$JS.EVENT.ADVISORY.*.*.> 1");
    for (subject, request, topic, action) in [
        ("STREAM.CREATE.S", json!({"name": "S"}), "STREAM.CREATED.S", "create"),
        ("STREAM.UPDATE.S", json!({"name": "S", "max_msgs": 1}), "STREAM.UPDATED.S", "modify"),
        ("CONSUMER.CREATE.S.c", json!({"stream_name": "S"}), "CONSUMER.CREATED.S.c", "create"),
        ("CONSUMER.DELETE.S.c", json!({}), "CONSUMER.DELETED.S.c", "delete"),
        ("STREAM.DELETE.S", json!({}), "STREAM.DELETED.S", "delete"),
    ] {
        client.ok(subject, request);
        let event = watcher.message();
        assert_eq!(event.subject, format!("$JS.EVENT.ADVISORY.{topic}"));
        assert_eq!(
            (&event.json()["stream"], &event.json()["action"]),
            (&json!("S"), &json!(action))
        );
    }
    watcher.subscribe("$JS.EVENT.ADVISORY.API 2");
    client.ok("STREAM.NAMES", json!({}));
    let mut audits = std::iter::repeat_with(|| watcher.message().json());
    let audit = audits.find(|audit| audit["subject"] == "$JS.API.STREAM.NAMES").unwrap();
    assert_eq!(
        (&audit["client"]["acc"], &audit["client"]["host"]),
        (&json!("$G"), &json!("127.0.0.1"))
    );
}

fn replicas_and_invalid_stream_configs_are_rejected(target: Target) {
    let server = start(target);
    let mut client = server.client();
    assert_eq!(client.error("STREAM.CREATE.S", json!({"name": "S", "num_replicas": 3})), 10074);
    assert_eq!(client.error("STREAM.CREATE.S", json!({"name": "S", "max_mgs": 3})), 10025);
    assert_eq!(client.error("STREAM.CREATE.S", json!({"name": "S", "max_msgs": "3"})), 10025);
    assert_eq!(client.error("STREAM.CREATE.a/b", json!({"name": "a/b"})), 10128);
    assert_eq!(
        client.ok("STREAM.CREATE.S", json!({"Name": "S", "subjects": null}))["config"]["subjects"],
        json!(["S"])
    );
}

fn jetstream_output_cannot_invoke_jetstream_api(target: Target) {
    let server = start(target);
    let mut client = server.client();
    let purge = "$JS.API.STREAM.PURGE.S";
    client.ok(
        "STREAM.CREATE.S",
        json!({"name": "S", "allow_direct": true, "republish": {"src": "S", "dest": purge}}),
    );
    client.request("S", "");
    client.publish(&format!("$JS.API.DIRECT.GET.S {purge}"), r#"{"seq":1}"#);
    assert_eq!(
        client.error(
            "CONSUMER.CREATE.S",
            json!({"stream_name": "S", "config": {"deliver_subject": purge}})
        ),
        10112
    );
    assert_eq!(client.ok("STREAM.INFO.S", json!({}))["state"]["messages"], 1);
}

async fn message_larger_than_max_bytes_is_rejected_without_discarding(target: Target) {
    let (_server, js, stream) =
        with_stream(target, Config { max_bytes: 100, ..stream_config() }).await;
    fill(&js, &["s.a"]).await;
    js.publish("s.a", vec![0; 100].into()).await.unwrap().await.unwrap_err();
    assert_eq!(contents(&stream).await, [1]);
}

//! The official client reads what is only on disk: after a restart, and more than the cache holds.

use async_nats::jetstream::consumer::{pull, push};
use async_nats::jetstream::{kv, object_store};
use futures_lite::StreamExt;
use natsd_e2e::{Target, on_every_server};
use tokio::io::AsyncReadExt;

use crate::support::{connect, seq, start, stream_config, with_stream};

on_every_server!(
    kv_watcher_gets_every_latest_value_from_disk,
    object_is_read_from_disk,
    ordered_consumers_read_from_disk_side_by_side,
);

/// Together these take 60 MB.
const MESSAGES: u64 = 3000;

fn payload(number: u64) -> String {
    format!("{number:010}").repeat(2000)
}

async fn kv_watcher_gets_every_latest_value_from_disk(target: Target) {
    let mut server = start(target);
    let js = connect(&server).await;
    js.create_key_value(kv::Config { bucket: "b".into(), ..Default::default() }).await.unwrap();
    // The last 500 revisions replace the first 500.
    let key = |revision| format!("k{}", revision % MESSAGES);
    let mut acks = Vec::new();
    for revision in 1..=MESSAGES + 500 {
        let subject = format!("$KV.b.{}", key(revision));
        acks.push(js.publish(subject, payload(revision).into()).await.unwrap());
    }
    for ack in acks {
        ack.await.unwrap();
    }
    assert!(server.stop().success());
    server.restart();

    let bucket = connect(&server).await.get_key_value("b").await.unwrap();
    let mut watcher = bucket.watch_with_history(">").await.unwrap();
    for revision in 501..=MESSAGES + 500 {
        let entry = watcher.next().await.unwrap().unwrap();
        assert_eq!((entry.revision, entry.key), (revision, key(revision)));
        assert!(entry.value == payload(revision), "{revision}");
    }
    assert!(bucket.get("k600").await.unwrap().unwrap() == payload(600));
    bucket.put("new", "".into()).await.unwrap();
    assert_eq!(watcher.next().await.unwrap().unwrap().key, "new");
}

async fn object_is_read_from_disk(target: Target) {
    let mut server = start(target);
    let config = object_store::Config { bucket: "b".into(), ..Default::default() };
    let bucket = connect(&server).await.create_object_store(config).await.unwrap();
    let object: String = (1..=MESSAGES).map(payload).collect();
    bucket.put("name", &mut object.as_bytes()).await.unwrap();
    assert!(server.stop().success());
    server.restart();

    let (bucket, mut read) = (connect(&server).await.get_object_store("b").await, Vec::new());
    bucket.unwrap().get("name").await.unwrap().read_to_end(&mut read).await.unwrap();
    assert!(read == object.as_bytes());
}

async fn ordered_consumers_read_from_disk_side_by_side(target: Target) {
    let (mut server, js, _) = with_stream(target, stream_config()).await;
    let mut acks = Vec::new();
    for seq in 1..=MESSAGES {
        acks.push(js.publish(format!("s.{}", seq % 3), payload(seq).into()).await.unwrap());
    }
    for ack in acks {
        ack.await.unwrap();
    }
    assert!(server.stop().success());
    server.restart();

    let stream = connect(&server).await.get_stream("S").await.unwrap();
    let pushed = async {
        let config = push::OrderedConfig { deliver_subject: "out".into(), ..Default::default() };
        let mut messages = stream.create_consumer(config).await.unwrap().messages().await.unwrap();
        for expected in 1..=MESSAGES {
            let message = messages.next().await.unwrap().unwrap();
            assert!(seq(&message) == expected && message.payload == payload(expected));
            // The client would hide a gap by creating a new consumer, which counts from 1 again.
            assert_eq!(message.info().unwrap().consumer_sequence, expected);
        }
    };
    let pulled = async {
        let config = pull::OrderedConfig { filter_subject: "s.1".into(), ..Default::default() };
        let mut messages = stream.create_consumer(config).await.unwrap().messages().await.unwrap();
        for expected in (1..=MESSAGES).step_by(3) {
            let message = messages.next().await.unwrap().unwrap();
            assert!(seq(&message) == expected && message.payload == payload(expected));
        }
    };
    tokio::join!(pushed, pulled);
}

//! The consumers, watchers and object store of `async-nats`, through a follower and a failover.

use std::collections::BTreeSet;
use std::time::Duration;

use async_nats::jetstream::consumer::{AckPolicy, pull, push};
use async_nats::jetstream::stream::StorageType;
use async_nats::jetstream::{Message, kv, object_store};
use futures_lite::{Stream, StreamExt};
use natsd_e2e::{Api, block_on};
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use crate::support::{
    STORAGES, confirm_ack, connect, create_consumer, retry, take_next, three_members,
};

const STORAGE_TYPES: [StorageType; 2] = [StorageType::File, StorageType::Memory];

/// The next item that is not an error. A client reports missed heartbeats as errors, and goes on.
async fn next<T, E>(items: &mut (impl Stream<Item = Result<T, E>> + Unpin)) -> T {
    items.find_map(Result::ok).await.expect("the subscription ended")
}

fn seq(message: &Message) -> u64 {
    message.info().unwrap().stream_sequence
}

#[test]
fn pull_consumer_keeps_its_acks_and_delivery_counts() {
    for storage in STORAGES {
        let mut cluster = three_members();
        let leader = cluster.create_stream("S", json!({"storage": storage}));
        let mut client = cluster.client(cluster.follower("S"));
        create_consumer(&mut client, "S");
        for payload in ["pending", "acked", "new"] {
            client.store("s.a", payload);
        }
        let pending = client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", &[], "1");
        assert_eq!(take_next(&mut client, "S"), "acked");

        cluster.kill(leader);
        let info = client.ok("CONSUMER.INFO.S.c", Value::Null);
        assert_eq!([&info["num_ack_pending"], &info["num_pending"]], [1, 1]);
        client.request(&pending.reply.unwrap(), &[], "-NAK");
        let again = client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", &[], "1");
        assert_eq!(again.text(), "pending");
        assert!(again.reply.unwrap().contains(".S.c.2.1.3."), "not the second delivery");
        assert_eq!(take_next(&mut client, "S"), "new");
    }
}

#[test]
fn push_consumer_delivers_from_the_new_leader() {
    for storage in STORAGES {
        let mut cluster = three_members();
        let leader = cluster.create_stream("S", json!({"storage": storage}));
        let follower = cluster.follower("S");
        let mut client = cluster.client(follower);
        block_on(async {
            let js = connect(&cluster, follower).await;
            let config = push::Config {
                durable_name: Some("c".into()),
                deliver_subject: "deliveries".into(),
                ack_policy: AckPolicy::Explicit,
                ack_wait: Duration::from_secs(1),
                ..Default::default()
            };
            let consumer = retry(|| js.create_consumer_on_stream(config.clone(), "S")).await;
            let mut messages = consumer.messages().await.unwrap();
            client.store("s.a", "acked");
            let first = next(&mut messages).await;
            retry(|| confirm_ack(&first)).await;
            client.store("s.a", "pending");
            while seq(&next(&mut messages).await) != 2 {}

            cluster.kill(leader);
            client.store("s.a", "new");
            let mut seen = BTreeSet::new();
            while seen.len() < 2 {
                seen.insert(seq(&next(&mut messages).await));
            }
            assert_eq!(seen, BTreeSet::from([2, 3]));
        });
    }
}

#[test]
fn ordered_consumers_see_each_message_once_and_in_order() {
    for storage in STORAGES {
        let mut cluster = three_members();
        let leader = cluster.create_stream("S", json!({"storage": storage}));
        let follower = cluster.follower("S");
        let mut client = cluster.client(follower);
        block_on(async {
            let js = connect(&cluster, follower).await;
            let config =
                push::OrderedConfig { deliver_subject: "ordered".into(), ..Default::default() };
            let pushed = retry(|| js.create_consumer_on_stream(config.clone(), "S")).await;
            let mut pushed = pushed.messages().await.unwrap();
            let config = pull::OrderedConfig::default();
            let pulled = retry(|| js.create_consumer_on_stream(config.clone(), "S")).await;
            let mut pulled = pulled.messages().await.unwrap();
            for expected in 1..=3 {
                client.store("s.a", "");
                assert_eq!(seq(&next(&mut pushed).await), expected);
                assert_eq!(seq(&next(&mut pulled).await), expected);
            }
            // The client takes 30 s to notice that a pull is lost, so only the push consumer goes on.
            cluster.kill(leader);
            for expected in 4..=6 {
                client.store("s.a", "");
                assert_eq!(seq(&next(&mut pushed).await), expected);
            }
        });
    }
}

#[test]
fn key_value_watcher_sees_each_revision() {
    for storage in STORAGE_TYPES {
        let mut cluster = three_members();
        block_on(async {
            let js = connect(&cluster, 1).await;
            let config = kv::Config {
                bucket: "b".into(),
                history: 10,
                num_replicas: 3,
                storage,
                ..Default::default()
            };
            let bucket = retry(|| js.create_key_value(config.clone())).await;
            cluster.move_leader("KV_b", 0);
            let mut client = cluster.client(1);
            client.store("$KV.b.key", "1");
            let mut watcher = retry(|| bucket.watch_with_history("key")).await;
            assert_eq!(next(&mut watcher).await.value, "1");

            cluster.kill(0);
            for revision in 2..=4 {
                client.store("$KV.b.key", revision.to_string());
                assert_eq!(next(&mut watcher).await.revision, revision);
                assert_eq!(retry(|| bucket.get("key")).await.unwrap(), revision.to_string());
            }
        });
    }
}

#[test]
fn object_store_keeps_and_replaces_objects() {
    for storage in STORAGE_TYPES {
        let mut cluster = three_members();
        block_on(async {
            let js = connect(&cluster, 1).await;
            let config = object_store::Config {
                bucket: "b".into(),
                num_replicas: 3,
                storage,
                ..Default::default()
            };
            let bucket = retry(|| js.create_object_store(config.clone())).await;
            cluster.move_leader("OBJ_b", 0);
            let mut object = vec![0; 1 << 20];
            fastrand::Rng::with_seed(1).fill(&mut object);
            retry(|| async { bucket.put("name", &mut &object[..]).await }).await;
            let read = || {
                retry(|| async {
                    let mut bytes = Vec::new();
                    bucket.get("name").await?.read_to_end(&mut bytes).await?;
                    Ok::<_, async_nats::Error>(bytes)
                })
            };

            cluster.kill(0);
            cluster.leader("OBJ_b");
            assert!(read().await == object);
            retry(|| async { bucket.put("name", &mut &b"replaced"[..]).await }).await;
            assert_eq!(read().await, b"replaced");
        });
    }
}

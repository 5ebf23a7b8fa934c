//! The key-value and object stores, which clients implement on top of streams.

use async_nats::jetstream::{kv, object_store};
use futures_lite::StreamExt;
use natsd_e2e::{Target, on_every_server};
use tokio::io::AsyncReadExt;

use crate::support::{connect, start};

on_every_server!(
    kv_supports_create_update_history_and_purge,
    kv_watcher_gets_latest_values_then_updates,
    object_store_round_trips_large_object
);

async fn bucket(server: &natsd_e2e::Process) -> kv::Store {
    let config = kv::Config { bucket: "b".into(), history: 2, ..Default::default() };
    connect(server).await.create_key_value(config).await.unwrap()
}

async fn kv_supports_create_update_history_and_purge(target: Target) {
    let server = start(target);
    let bucket = bucket(&server).await;
    assert_eq!(bucket.create("k", "1".into()).await.unwrap(), 1);
    bucket.create("k", "again".into()).await.unwrap_err();
    assert_eq!(bucket.update("k", "2".into(), 1).await.unwrap(), 2);
    bucket.update("k", "stale".into(), 1).await.unwrap_err();
    bucket.put("k", "3".into()).await.unwrap();
    bucket.put("other", "".into()).await.unwrap();
    assert_eq!(bucket.get("k").await.unwrap().unwrap(), "3");
    let history = async || {
        bucket
            .history("k")
            .await
            .unwrap()
            .map(|entry| entry.unwrap().revision)
            .collect::<Vec<_>>()
            .await
    };
    assert_eq!(history().await, [2, 3]);

    bucket.purge("k").await.unwrap();
    assert_eq!((bucket.get("k").await.unwrap(), history().await), (None, vec![5]));
    assert_eq!(
        bucket.keys().await.unwrap().map(Result::unwrap).collect::<Vec<_>>().await,
        ["other"]
    );
}

async fn kv_watcher_gets_latest_values_then_updates(target: Target) {
    let server = start(target);
    let bucket = bucket(&server).await;
    for key in ["a.x", "a.x", "b.x"] {
        bucket.put(key, "".into()).await.unwrap();
    }
    let watcher = bucket.watch_with_history("a.*").await.unwrap();
    bucket.delete("a.y").await.unwrap();
    let seen: Vec<_> = watcher
        .take(2)
        .map(|entry| entry.map(|it| (it.revision, it.operation)).unwrap())
        .collect()
        .await;
    assert_eq!(seen, [(2, kv::Operation::Put), (4, kv::Operation::Delete)]);
}

async fn object_store_round_trips_large_object(target: Target) {
    let server = start(target);
    let config = object_store::Config { bucket: "b".into(), ..Default::default() };
    let bucket = connect(&server).await.create_object_store(config).await.unwrap();
    let mut object = vec![0; 3 << 20];
    fastrand::Rng::with_seed(1).fill(&mut object);
    bucket.put("name", &mut &b"replaced"[..]).await.unwrap();
    bucket.put("name", &mut &object[..]).await.unwrap();

    let mut read = Vec::new();
    bucket.get("name").await.unwrap().read_to_end(&mut read).await.unwrap();
    assert!(read == object);
    assert_eq!(bucket.list().await.unwrap().count().await, 1);
    bucket.delete("name").await.unwrap();
    assert!(bucket.get("name").await.is_err());
}

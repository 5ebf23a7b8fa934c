//! Servers under tokio's paused clock, and the in-memory stream with tokio's IO traits.

use std::time::Duration;

use nats_runtime_tokio::MemoryStream;
use nats_runtime_tokio::config::Store;
use natsd_e2e::{Options, Server, rust_client};
use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::{Instant, sleep};

use crate::{report, start, with_jetstream};

const MINUTE: Duration = Duration::from_secs(60);

struct MemoryClient(BufReader<MemoryStream>);

impl MemoryClient {
    async fn connect(server: &Server) -> Self {
        let mut client = Self(BufReader::new(server.connect_in_memory()));
        assert!(client.line().await.starts_with("INFO"));
        client.0.write_all(b"CONNECT {\"verbose\":false}\r\nSUB inbox 1\r\n").await.unwrap();
        client
    }

    async fn line(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(self.0.read_line(&mut line).await.unwrap(), 0, "the connection has closed");
        line
    }

    async fn request(&mut self, subject: &str, body: Value) -> Value {
        let body = body.to_string();
        let frame = format!("PUB {subject} inbox {}\r\n{body}\r\n", body.len());
        self.0.write_all(frame.as_bytes()).await.unwrap();
        while !self.line().await.starts_with("MSG") {}
        serde_json::from_str(&self.line().await).unwrap()
    }
}

#[tokio::test(start_paused = true)]
async fn silent_client_is_stale_after_three_ping_intervals() {
    let (server, began) = (start(Options::isolated()), Instant::now());
    let mut rest = String::new();
    MemoryClient::connect(&server).await.0.read_to_string(&mut rest).await.unwrap();
    assert_eq!(rest, "PING\r\nPING\r\n-ERR 'Stale Connection'\r\n");
    assert!((4 * MINUTE..7 * MINUTE).contains(&began.elapsed()), "{:?}", began.elapsed());
}

#[tokio::test(start_paused = true)]
async fn redelivery_and_expiry_follow_the_paused_clock() {
    for store in [Store::Temporary, Store::Memory { capacity: Store::MIN_CAPACITY }] {
        let mut options = with_jetstream();
        (options.jetstream.store, options.ping_interval) = (store, 60 * MINUTE);
        let server = start(options);
        let mut client = MemoryClient::connect(&server).await;
        let stream = json!({"name": "S", "max_age": 10 * MINUTE.as_nanos()});
        client.request("$JS.API.STREAM.CREATE.S", stream).await;
        let config =
            json!({"durable_name": "C", "ack_policy": "explicit", "ack_wait": MINUTE.as_nanos()});
        client
            .request("$JS.API.CONSUMER.CREATE.S.C", json!({"stream_name": "S", "config": config}))
            .await;
        let began = Instant::now();
        assert_eq!(client.request("S", json!("job")).await["seq"], 1);
        for minutes in 0..3 {
            assert_eq!(client.request("$JS.API.CONSUMER.MSG.NEXT.S.C", json!(1)).await, "job");
            assert_eq!(began.elapsed().as_secs(), 60 * minutes);
        }
        sleep(7 * MINUTE).await;
        assert_eq!(report(&server, "/jsz").await["messages"], 1);
        sleep(2 * MINUTE).await;
        assert_eq!(report(&server, "/jsz").await["messages"], 0);
        server.shutdown().await;
    }
}

#[tokio::test]
async fn async_nats_sees_a_key_expire_after_the_clock_is_advanced() {
    let server = start(with_jetstream());
    let config = async_nats::jetstream::kv::Config {
        bucket: "B".into(),
        max_age: MINUTE,
        ..Default::default()
    };
    let bucket =
        rust_client::jetstream(server.url(), None).await.create_key_value(config).await.unwrap();
    bucket.put("key", "value".into()).await.unwrap();
    assert!(bucket.get("key").await.unwrap().is_some());
    tokio::time::pause();
    sleep(MINUTE + Duration::from_secs(5)).await;
    tokio::time::resume();
    assert_eq!(bucket.get("key").await.unwrap(), None);
}

#[tokio::test]
async fn tokio_traits_carry_more_than_the_buffer_and_end_the_stream() {
    let server = start(Options::isolated());
    let MemoryClient(mut client) = MemoryClient::connect(&server).await;
    let payload = "0123456789".repeat(100_000);
    client.write_all(format!("PUB inbox 1000000\r\n{payload}\r\n").as_bytes()).await.unwrap();
    let expected = format!("MSG inbox 1 1000000\r\n{payload}\r\n");
    let mut received = vec![0; expected.len()];
    client.read_exact(&mut received).await.unwrap();
    assert!(received == expected.as_bytes());
    client.shutdown().await.unwrap();
    client.read_to_end(&mut received).await.unwrap();
    assert_eq!(server.closed_connections().len(), 1);
}

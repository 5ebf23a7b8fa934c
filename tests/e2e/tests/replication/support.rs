//! Helpers shared by the replication tests.

use std::fmt::Debug;
use std::time::{Duration, Instant};

use async_nats::ConnectOptions;
use async_nats::jetstream::{Context, ContextBuilder, Message};
use natsd_e2e::{Api, JetStreamCluster, RetryingClient, Target, WAIT_TIMEOUT, rust_client};
use serde_json::{Value, json};

/// How long `async-nats` waits for a reply before a test sends the request again.
pub(crate) const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) const STORAGES: [&str; 2] = ["file", "memory"];

pub(crate) fn three_members() -> JetStreamCluster {
    JetStreamCluster::start(Target::Tokio, 3)
}

/// An `async-nats` client of `member`, which moves to another member if it loses that one.
pub(crate) async fn connect(cluster: &JetStreamCluster, member: usize) -> Context {
    let options = ConnectOptions::new().reconnect_delay_callback(|_| Duration::from_millis(20));
    let client = rust_client::connect_with(options, cluster[member].url()).await.unwrap();
    ContextBuilder::new().timeout(ATTEMPT_TIMEOUT).ack_timeout(ATTEMPT_TIMEOUT).build(client)
}

/// Acknowledges a message, and waits for the confirmation. `Message::double_ack` would take a
/// no-responders status for one.
pub(crate) async fn confirm_ack(message: &Message) -> Result<(), async_nats::Error> {
    let (client, subject) = (message.context.client(), message.reply.clone().unwrap());
    tokio::time::timeout(ATTEMPT_TIMEOUT, client.request(subject, "+ACK".into())).await??;
    Ok(())
}

/// Repeats `attempt` until it succeeds.
pub(crate) async fn retry<T, E: Debug, F>(mut attempt: impl FnMut() -> F) -> T
where
    F: Future<Output = Result<T, E>>,
{
    let deadline = Instant::now() + WAIT_TIMEOUT;
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => assert!(Instant::now() < deadline, "every attempt failed: {error:?}"),
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

#[track_caller]
pub(crate) fn state(client: &mut RetryingClient, stream: &str) -> Value {
    client.ok(&format!("STREAM.INFO.{stream}"), Value::Null)["state"].take()
}

/// The sequence and payload of each message in `stream`.
#[track_caller]
pub(crate) fn contents(client: &mut RetryingClient, stream: &str) -> Vec<(u64, String)> {
    let mut found: Vec<(u64, String)> = Vec::new();
    loop {
        let request = json!({"seq": found.last().map_or(1, |it| it.0 + 1), "next_by_subj": ">"});
        let reply = client.call(&format!("STREAM.MSG.GET.{stream}"), request);
        let Some(seq) = reply["message"]["seq"].as_u64() else {
            assert_eq!(reply["error"]["err_code"], 10037, "{reply}");
            return found;
        };
        let data = reply["message"]["data"].as_str().unwrap_or_default();
        let data = data_encoding::BASE64.decode(data.as_bytes()).unwrap();
        found.push((seq, String::from_utf8(data).unwrap()));
    }
}

#[track_caller]
pub(crate) fn payloads(client: &mut RetryingClient, stream: &str) -> Vec<String> {
    contents(client, stream).into_iter().map(|(_, payload)| payload).collect()
}

/// Creates the durable pull consumer `c`, whose messages are not redelivered during a test.
#[track_caller]
pub(crate) fn create_consumer(client: &mut RetryingClient, stream: &str) {
    let hour = Duration::from_secs(3600).as_nanos() as u64;
    let config = json!({"durable_name": "c", "ack_policy": "explicit", "ack_wait": hour});
    let request = json!({"stream_name": stream, "config": config});
    client.ok(&format!("CONSUMER.CREATE.{stream}.c"), request);
}

/// Pulls the next message of the consumer `c`, acknowledges it, and returns its payload.
#[track_caller]
pub(crate) fn take_next(client: &mut RetryingClient, stream: &str) -> String {
    let message = client.request(&format!("$JS.API.CONSUMER.MSG.NEXT.{stream}.c"), &[], "1");
    client.request(message.reply.as_ref().expect("a pull is answered with a message"), &[], "+ACK");
    message.text().into()
}

/// Changes the number of replicas of `stream`, and waits until that is done.
#[track_caller]
pub(crate) fn scale(cluster: &JetStreamCluster, stream: &str, replicas: usize) {
    let mut client = cluster.client(cluster.leader(stream));
    let mut config = client.ok(&format!("STREAM.INFO.{stream}"), Value::Null)["config"].take();
    config["num_replicas"] = replicas.into();
    client.ok(&format!("STREAM.UPDATE.{stream}"), config);
    cluster.wait_until_current(stream);
}

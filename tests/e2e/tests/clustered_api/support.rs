//! Helpers shared by the tests of the clustered API.

use std::fmt::Debug;
use std::thread;
use std::time::{Duration, Instant};

use natsd_e2e::{Api, ExtraConfig, JetStreamCluster, RetryingClient, Target, WAIT_TIMEOUT};
use serde_json::{Value, json};

pub(crate) const NO_BODY: Value = Value::Null;

/// Starts a cluster with a system account.
pub(crate) fn start(target: Target, size: usize) -> JetStreamCluster {
    JetStreamCluster::start_with(target, size, |_| ExtraConfig::with_system_account())
}

/// Starts a cluster with a system account, whose members have these `server_tags`.
pub(crate) fn start_tagged(target: Target, tags: &[&[&str]], jetstream: &str) -> JetStreamCluster {
    JetStreamCluster::start_with(target, tags.len(), |member| {
        let mut extra = ExtraConfig::with_system_account();
        extra.top_level += &format!("\nserver_tags: {:?}", tags[member]);
        ExtraConfig { jetstream: jetstream.into(), ..extra }
    })
}

pub(crate) fn system_client(cluster: &JetStreamCluster, member: usize) -> RetryingClient {
    RetryingClient::new(cluster[member].log_in("sys", "p"))
}

pub(crate) fn name(member: usize) -> String {
    JetStreamCluster::name(member)
}

/// The config that [`JetStreamCluster::create_stream`] sends for these arguments.
pub(crate) fn config(stream: &str, settings: Value) -> Value {
    let subject = format!("{}.>", stream.to_lowercase());
    let mut config = json!({"name": stream, "subjects": [subject], "num_replicas": 3});
    config.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
    config
}

/// Asks for a stream, and returns the reply, which may be an error.
pub(crate) fn create(client: &mut impl Api, stream: &str, settings: Value) -> Value {
    client.call(&format!("STREAM.CREATE.{stream}"), config(stream, settings))
}

pub(crate) fn update(client: &mut impl Api, stream: &str, settings: Value) -> Value {
    client.call(&format!("STREAM.UPDATE.{stream}"), config(stream, settings))
}

/// Asks for a durable pull consumer with this `num_replicas`.
pub(crate) fn create_consumer(
    client: &mut impl Api,
    stream: &str,
    consumer: &str,
    num_replicas: i64,
) -> Value {
    let config =
        json!({"durable_name": consumer, "ack_policy": "explicit", "num_replicas": num_replicas});
    let request = json!({"stream_name": stream, "config": config});
    client.call(&format!("CONSUMER.CREATE.{stream}.{consumer}"), request)
}

#[track_caller]
pub(crate) fn assert_ok(reply: Value) -> Value {
    assert_eq!(reply["error"], Value::Null);
    reply
}

#[track_caller]
pub(crate) fn assert_error(reply: &Value, status: u16, code: u16, description: &str) {
    let expected = json!({"code": status, "err_code": code, "description": description});
    assert_eq!(reply["error"], expected, "{reply}");
}

#[track_caller]
pub(crate) fn assert_success(reply: &Value, schema: &str) {
    let schema = format!("io.nats.jetstream.api.v1.{schema}_response");
    assert_eq!(*reply, json!({"type": schema, "success": true}));
}

/// The sorted indexes of the `leader` and the `replicas` in `group`.
pub(crate) fn members(group: &Value) -> Vec<usize> {
    let replicas = group["replicas"].as_array().into_iter().flatten().map(|peer| &peer["name"]);
    let names = replicas.chain([&group["leader"]]);
    let mut members: Vec<_> = names.filter_map(JetStreamCluster::index_of).collect();
    members.sort_unstable();
    members
}

/// The members that have `stream`, once all its replicas are current.
#[track_caller]
pub(crate) fn holders(cluster: &JetStreamCluster, stream: &str) -> Vec<usize> {
    members(&cluster.wait_until_current(stream)["cluster"])
}

/// The sorted keys of an object, separated by spaces.
#[track_caller]
pub(crate) fn keys(object: &Value) -> String {
    let object = object.as_object().unwrap_or_else(|| panic!("no object: {object}"));
    let mut keys: Vec<_> = object.keys().map(String::as_str).collect();
    keys.sort_unstable();
    keys.join(" ")
}

/// Calls `probe` until `accept` is true of its result, and returns that result.
#[track_caller]
pub(crate) fn wait_for<T: Debug>(mut probe: impl FnMut() -> T, accept: impl Fn(&T) -> bool) -> T {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    loop {
        let found = probe();
        if accept(&found) {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out at {found:?}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// Waits until the first running member knows of a running meta leader, and returns that leader.
#[track_caller]
pub(crate) fn meta_leader(cluster: &JetStreamCluster) -> usize {
    let running = cluster.running();
    let probe = || {
        let jsz = cluster[running[0]].get("/jsz").json();
        JetStreamCluster::index_of(&jsz["meta_cluster"]["leader"])
    };
    wait_for(probe, |leader| leader.is_some_and(|leader| running.contains(&leader))).unwrap()
}

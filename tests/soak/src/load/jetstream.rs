//! JetStream traffic. Every acknowledged publish must be delivered.

use natsd_e2e::{Client, Message};
use serde_json::{Value, json};

use super::messaging::numbered;
use super::{Deployment, Round};
use crate::api::{api_request, create_stream, hpub};

/// Longer than any stall, so that a message is redelivered only after a nak.
const ACK_WAIT_NANOS: u64 = 3600 * SECOND_NANOS;
const SECOND_NANOS: u64 = 1_000_000_000;

/// A file stream at its `max_msgs`, whose durable consumer must receive each message in order, and
/// again after a nak.
pub(super) fn durable(deployment: &Deployment) -> Round<'_> {
    const RUN: usize = 10;
    let (mut publisher, mut worker) = (deployment.hub.client(), deployment.hub.client());
    let settings = json!({
        "subjects": ["orders.*"], "max_msgs": 2000, "duplicate_window": 5 * SECOND_NANOS,
    });
    create_stream(&mut publisher, "ORDERS", settings);
    let config =
        json!({"durable_name": "work", "ack_policy": "explicit", "ack_wait": ACK_WAIT_NANOS});
    let request = json!({"stream_name": "ORDERS", "config": config});
    api_request(&mut worker, "CONSUMER.CREATE.ORDERS.work", &request);
    publisher.subscribe("stored 1");
    worker.subscribe("pulled 1");
    let mut sequences = 1..;
    Box::new(move |rng| {
        let run: Vec<_> = sequences.by_ref().take(RUN).map(|n| (n, numbered(n, rng))).collect();
        for (seq, payload) in &run {
            let id = format!("Nats-Msg-Id: {seq}");
            publisher.send(hpub(&format!("orders.{seq} stored"), &[&id], payload.as_bytes()));
        }
        for (seq, _) in &run {
            assert_eq!(publisher.message().json(), json!({"stream": "ORDERS", "seq": seq}));
        }
        for (mut message, (seq, payload)) in pull(&mut worker, RUN).into_iter().zip(&run) {
            if rng.u8(..20) == 0 {
                acknowledge(&mut worker, &message, "-NAK");
                message = pull(&mut worker, 1).remove(0);
            }
            assert_eq!(message.subject, format!("orders.{seq}"));
            assert!(message.text() == payload, "message {seq} is damaged");
            acknowledge(&mut worker, &message, "+ACK");
        }
    })
}

fn pull(worker: &mut Client, count: usize) -> Vec<Message> {
    worker.publish("$JS.API.CONSUMER.MSG.NEXT.ORDERS.work pulled", count.to_string());
    (0..count).map(|_| worker.message()).collect()
}

fn acknowledge(worker: &mut Client, message: &Message, ack_kind: &str) {
    worker.publish(message.reply.as_deref().expect("an ack subject"), ack_kind);
}

/// Ephemeral push consumers of a memory stream, read locally or across a route and then abandoned
/// with no ack.
pub(super) fn ephemeral(deployment: &Deployment) -> Round<'_> {
    let mut client = deployment.hub.client();
    let settings = json!({"subjects": ["news"], "storage": "memory", "max_bytes": 1 << 18});
    create_stream(&mut client, "NEWS", settings);
    Box::new(move |rng| {
        let inbox = format!("pushed.{:x}", rng.u64(..));
        let mut reader =
            deployment.subscriber([&deployment.hub, &deployment.peer][rng.usize(..2)], &inbox);
        let payload = numbered(rng.u64(..), rng);
        assert_eq!(client.request("news", &payload).json()["error"], Value::Null);
        let config = json!({
            "deliver_subject": inbox, "deliver_policy": "last", "ack_policy": "explicit",
            "inactive_threshold": 5 * SECOND_NANOS,
        });
        api_request(
            &mut client,
            "CONSUMER.CREATE.NEWS",
            &json!({"stream_name": "NEWS", "config": config}),
        );
        assert!(reader.message().text() == payload, "not the last message");
    })
}

/// A key-value bucket, whose keys are overwritten and purged.
pub(super) fn bucket(deployment: &Deployment) -> Round<'_> {
    let mut client = deployment.hub.client();
    let settings = json!({
        "subjects": ["$KV.state.>"], "max_msgs_per_subject": 3, "discard": "new",
        "allow_direct": true, "allow_rollup_hdrs": true, "deny_delete": true,
    });
    create_stream(&mut client, "KV_state", settings);
    let mut values = vec![None; 200];
    Box::new(move |rng| {
        let (written, read) = (rng.usize(..values.len()), rng.usize(..values.len()));
        let subject = format!("$KV.state.{written}");
        if rng.u8(..20) == 0 {
            client.send(hpub(&subject, &["KV-Operation: PURGE", "Nats-Rollup: sub"], b""));
        }
        let value = format!("{:x}", rng.u128(..));
        assert_eq!(client.request(&subject, &value).json()["error"], Value::Null);
        values[written] = Some(value);
        let found = client.request(&format!("$JS.API.DIRECT.GET.KV_state.$KV.state.{read}"), "");
        let found = (!found.headers.starts_with("NATS/1.0 404")).then(|| found.text());
        assert_eq!(found, values[read].as_deref(), "key {read}");
    })
}

/// Creates a stream with a message and a consumer, and deletes it.
pub(super) fn temporary_streams(deployment: &Deployment) -> Round<'_> {
    let mut client = deployment.hub.client();
    Box::new(move |rng| {
        let name = format!("PASSING{:x}", rng.u64(..));
        create_stream(&mut client, &name, json!({}));
        assert_eq!(client.request(&name, "once").json()["seq"], 1);
        let request = json!({"stream_name": name, "config": {"durable_name": "idle"}});
        let consumer = api_request(&mut client, &format!("CONSUMER.CREATE.{name}.idle"), &request);
        assert_eq!(consumer["num_pending"], 1);
        api_request(&mut client, &format!("STREAM.DELETE.{name}"), &Value::Null);
    })
}

//! The effect of message removal on stream and consumer sequences.

use natsd_e2e::{Client, Process, Target, eventually, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::support::{Api, start, status};

on_every_server!(
    purging_empty_stream_sets_first_seq_to_one,
    purge_cancels_immediate_redelivery_of_nakked_message,
    ack_all_floor_advances_when_first_pending_message_is_deleted,
    last_per_subject_starts_at_stream_start_with_one_message_per_subject,
);
on_every_runtime!(
    ack_all_message_deletion_does_not_ack_other_messages,
    ack_all_accepts_older_ack_after_redelivery_is_acked,
);

/// A stream with messages on `a`, `b` and `a`, all delivered by the consumer `c`. Also returns
/// their ack subjects.
fn with_three_pending(target: Target, ack_policy: &str) -> (Process, Client, [String; 3]) {
    let server = start(target);
    let mut client = server.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S", "subjects": ["a", "b"]}));
    let config =
        json!({"durable_name": "c", "ack_policy": ack_policy, "ack_wait": 3_600_000_000_000_u64});
    client.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
    let ack_subjects = ["a", "b", "a"].map(|subject| {
        client.request(subject, "");
        client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", "1").reply.unwrap()
    });
    (server, client, ack_subjects)
}

fn info(client: &mut Client) -> Value {
    client.ok("CONSUMER.INFO.S.c", json!({}))
}

fn purging_empty_stream_sets_first_seq_to_one(target: Target) {
    let server = start(target);
    let mut client = server.client();
    assert_eq!(client.ok("STREAM.CREATE.S", json!({"name": "S"}))["state"]["first_seq"], 0);
    client.ok("STREAM.PURGE.S", json!({}));
    assert_eq!(client.ok("STREAM.INFO.S", json!({}))["state"]["first_seq"], 1);
}

fn purge_cancels_immediate_redelivery_of_nakked_message(target: Target) {
    let (_server, mut client, [first, ..]) = with_three_pending(target, "explicit");
    client.request(&first, "-NAK");
    client.ok("STREAM.PURGE.S", json!({"filter": "b"}));
    let pulled = client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", r#"{"batch":1,"no_wait":true}"#);
    assert_eq!(status(&pulled), "404 No Messages");
    eventually("two acks are pending", || info(&mut client)["num_ack_pending"] == 2);
}

fn ack_all_floor_advances_when_first_pending_message_is_deleted(target: Target) {
    let (_server, mut client, _) = with_three_pending(target, "all");
    let config = json!({"durable_name": "d", "ack_policy": "all", "filter_subject": "a", "ack_wait": 3_600_000_000_000_u64});
    client.ok("CONSUMER.CREATE.S.d", json!({"stream_name": "S", "config": config}));
    for _ in 0..2 {
        client.request("$JS.API.CONSUMER.MSG.NEXT.S.d", "1");
    }
    client.ok("STREAM.MSG.DELETE.S", json!({"seq": 1}));
    eventually("the ack floor advances", || {
        client.ok("CONSUMER.INFO.S.d", json!({}))["ack_floor"]["stream_seq"] == 1
    });
}

fn last_per_subject_starts_at_stream_start_with_one_message_per_subject(target: Target) {
    let server = start(target);
    let mut client = server.client();
    client.ok(
        "STREAM.CREATE.S",
        json!({"name": "S", "subjects": ["a", "b"], "max_msgs_per_subject": 1}),
    );
    for subject in ["a", "b"] {
        client.request(subject, "");
    }
    let config = json!({"deliver_policy": "last_per_subject", "filter_subject": "b"});
    let created = client.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
    assert_eq!(
        (&created["ack_floor"]["stream_seq"], &created["num_pending"]),
        (&json!(0), &json!(1))
    );
}

fn ack_all_message_deletion_does_not_ack_other_messages(target: Target) {
    let (_server, mut client, _) = with_three_pending(target, "all");
    client.ok("STREAM.MSG.DELETE.S", json!({"seq": 2}));
    assert_eq!(info(&mut client)["num_ack_pending"], 2);
}

fn ack_all_accepts_older_ack_after_redelivery_is_acked(target: Target) {
    let (_server, mut client, [first, _, third]) = with_three_pending(target, "all");
    client.request(&first, "-NAK");
    let again = client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", "1");
    client.request(&again.reply.unwrap(), "+ACK");
    client.request(&third, "+ACK");
    assert_eq!(info(&mut client)["num_ack_pending"], 0);
}

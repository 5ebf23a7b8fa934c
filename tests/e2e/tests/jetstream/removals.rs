//! What the removal of messages does to the positions of streams and consumers.

use natsd_e2e::{Client, Process, Target, eventually, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::support::{Api, start, status};

on_every_server!(
    an_unused_stream_begins_at_one_once_it_is_purged,
    a_message_that_was_refused_waits_out_its_time_after_a_purge,
    under_ack_all_the_floor_moves_to_the_first_pending_message_when_that_is_removed,
    with_one_message_to_a_subject_the_last_of_each_start_where_the_stream_does,
);
on_every_runtime!(
    under_ack_all_a_removal_settles_no_other_message,
    under_ack_all_an_ack_counts_even_after_that_of_a_later_delivery,
);

/// A stream with messages on `a`, `b` and `a`, all of which the consumer `c` has sent.
fn with_three_pending(target: Target, ack_policy: &str) -> (Process, Client, [String; 3]) {
    let server = start(target);
    let mut client = server.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S", "subjects": ["a", "b"]}));
    let config =
        json!({"durable_name": "c", "ack_policy": ack_policy, "ack_wait": 3_600_000_000_000_u64});
    client.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
    let receipts = ["a", "b", "a"].map(|subject| {
        client.request(subject, "");
        client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", "1").reply.unwrap()
    });
    (server, client, receipts)
}

fn info(client: &mut Client) -> Value {
    client.ok("CONSUMER.INFO.S.c", json!({}))
}

fn an_unused_stream_begins_at_one_once_it_is_purged(target: Target) {
    let server = start(target);
    let mut client = server.client();
    assert_eq!(client.ok("STREAM.CREATE.S", json!({"name": "S"}))["state"]["first_seq"], 0);
    client.ok("STREAM.PURGE.S", json!({}));
    assert_eq!(client.ok("STREAM.INFO.S", json!({}))["state"]["first_seq"], 1);
}

fn a_message_that_was_refused_waits_out_its_time_after_a_purge(target: Target) {
    let (_server, mut client, [first, ..]) = with_three_pending(target, "explicit");
    client.request(&first, "-NAK");
    client.ok("STREAM.PURGE.S", json!({"filter": "b"}));
    let pulled = client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", r#"{"batch":1,"no_wait":true}"#);
    assert_eq!(status(&pulled), "404 No Messages");
    eventually("two are pending", || info(&mut client)["num_ack_pending"] == 2);
}

fn under_ack_all_the_floor_moves_to_the_first_pending_message_when_that_is_removed(target: Target) {
    let (_server, mut client, _) = with_three_pending(target, "all");
    let config = json!({"durable_name": "d", "ack_policy": "all", "filter_subject": "a", "ack_wait": 3_600_000_000_000_u64});
    client.ok("CONSUMER.CREATE.S.d", json!({"stream_name": "S", "config": config}));
    for _ in 0..2 {
        client.request("$JS.API.CONSUMER.MSG.NEXT.S.d", "1");
    }
    client.ok("STREAM.MSG.DELETE.S", json!({"seq": 1}));
    eventually("the floor is there", || {
        client.ok("CONSUMER.INFO.S.d", json!({}))["ack_floor"]["stream_seq"] == 1
    });
}

fn with_one_message_to_a_subject_the_last_of_each_start_where_the_stream_does(target: Target) {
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
    let made = client.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
    assert_eq!((&made["ack_floor"]["stream_seq"], &made["num_pending"]), (&json!(0), &json!(1)));
}

fn under_ack_all_a_removal_settles_no_other_message(target: Target) {
    let (_server, mut client, _) = with_three_pending(target, "all");
    client.ok("STREAM.MSG.DELETE.S", json!({"seq": 2}));
    assert_eq!(info(&mut client)["num_ack_pending"], 2);
}

fn under_ack_all_an_ack_counts_even_after_that_of_a_later_delivery(target: Target) {
    let (_server, mut client, [first, _, third]) = with_three_pending(target, "all");
    client.request(&first, "-NAK");
    let again = client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", "1");
    client.request(&again.reply.unwrap(), "+ACK");
    client.request(&third, "+ACK");
    assert_eq!(info(&mut client)["num_ack_pending"], 0);
}

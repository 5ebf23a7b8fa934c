//! JetStream's responses and deliveries to inboxes that its cluster has not heard of yet.

use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::{Client, MemberConfig, Target, eventually};
use serde_json::json;

use crate::slow_interest::{SlowInterest, ask_from_new_inbox};

const ACCOUNTS: &str = "system_account: SYS, no_auth_user: a, accounts {
    SYS { users: [{user: sys, password: p}] }
    A { users: [{user: a, password: p}], jetstream: enabled } }";

#[test]
fn jetstream_answers_new_inboxes_of_another_cluster() {
    check_from(&[Tokio, Tokio]);
}

#[test]
#[ignore = "needs nats-server"]
fn jetstream_answers_new_inboxes_of_a_go_cluster() {
    check_from(&[Reference, Reference]);
}

/// `clients` are the servers of a cluster without JetStream.
fn check_from(clients: &[Target]) {
    let slow = SlowInterest::start(&[clients, &[Tokio; 3]], |(cluster, _)| match cluster {
        0 => MemberConfig::top_level(ACCOUNTS),
        _ => MemberConfig::top_level(format!("{ACCOUNTS}, jetstream {{ store_dir: store }}")),
    });
    let mut admin = slow.servers[(1, 0)].client();
    let stream =
        json!({"name": "S", "subjects": ["data"], "num_replicas": 3, "allow_direct": true});
    let consumer = json!({"stream_name": "S", "config": {"durable_name": "C", "ack_policy": "explicit", "ack_wait": 3_600_000_000_000_u64}});
    for (subject, body) in [("STREAM.CREATE.S", stream), ("CONSUMER.CREATE.S.C", consumer)] {
        eventually(subject, || {
            let response = admin.request(&format!("$JS.API.{subject}"), body.to_string());
            !response.payload.is_empty() && response.json()["error"].is_null()
        });
    }
    slow.servers.sync(&[]);

    for server in [(0, 0), (0, 1)] {
        let held = slow.hold();
        let mut client = slow.servers[server].client();
        let ask = |client: &mut Client, subject: &str, body: &str| {
            ask_from_new_inbox(client, (subject, body), |_| ())
        };
        // A request that is tried again stores, or consumes, one more message.
        for _ in 0..5 {
            assert_eq!(ask(&mut client, "data", "stored").json()["stream"], "S");
        }
        assert_eq!(ask(&mut client, "$JS.API.DIRECT.GET.S", r#"{"seq":1}"#).text(), "stored");
        let delivery = ask(&mut client, "$JS.API.CONSUMER.MSG.NEXT.S.C", "1");
        assert_eq!((&*delivery.subject, delivery.text()), ("data", "stored"));
        let ack = delivery.reply.unwrap();
        assert!(ack.starts_with("$JS.ACK.") && !ack.contains('@'), "{ack}");
        assert_eq!(ask(&mut client, &ack, "+ACK").text(), "");
        // A request that one member passes to another waits for the interest instead.
        drop(held);
        assert_eq!(ask(&mut client, "$JS.API.CONSUMER.INFO.S.C", "").json()["name"], "C");
        assert_eq!(ask(&mut client, "$JS.API.STREAM.NAMES", "").json()["streams"], json!(["S"]));
        client.barrier();
    }
}

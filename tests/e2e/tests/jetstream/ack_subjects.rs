//! The v1 and v2 formats of ack and flow control subjects.

use natsd_e2e::{Client, Target, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::support::{Api, CONFIG, status};

on_every_server!(
    v1_and_v2_acks_are_accepted_whichever_was_sent,
    v2_flow_control_subject_includes_domain_and_account_hash,
);
on_every_runtime!(
    ack_through_import_does_not_affect_importers_same_named_consumer,
    message_stored_in_two_accounts_gets_distinct_timestamps
);

/// The domain `hub` and the hash of `$G`.
const DOMAIN_AND_ACCOUNT: &str = "hub.szMpdrwD";

fn config(is_v2: bool) -> String {
    format!(
        "jetstream {{ store_dir: data, domain: hub }}\nfeature_flags {{ js_ack_fc_v2: {is_v2} }}"
    )
}

/// Creates the stream `S` with three messages, and its consumer `c`.
fn set_up(client: &mut Client, mut config: Value) {
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    (0..3).for_each(|_| drop(client.request("S", "")));
    config["durable_name"] = "c".into();
    client.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
}

fn pull(client: &mut Client, api: &str) -> String {
    client.request(&format!("{api}.CONSUMER.MSG.NEXT.S.c"), "1").reply.unwrap()
}

fn ack_pending(client: &mut Client) -> Value {
    client.ok("CONSUMER.INFO.S.c", Value::Null)["num_ack_pending"].clone()
}

fn v1_and_v2_acks_are_accepted_whichever_was_sent(target: Target) {
    let forms = ["$JS.ACK.S.c.".to_owned(), format!("$JS.ACK.{DOMAIN_AND_ACCOUNT}.S.c.")];
    for is_v2 in [false, true] {
        let server = target.config(config(is_v2)).start();
        let mut client = server.client();
        set_up(&mut client, json!({"ack_policy": "explicit"}));
        for form in &forms {
            let reply = pull(&mut client, "$JS.API");
            let numbers = reply.strip_prefix(&forms[usize::from(is_v2)]).expect(&reply);
            assert_eq!(status(&client.request(&format!("{form}{numbers}"), "+ACK")), "");
        }
        // Without a route, leaf or import that could carry another stream's acks, the timestamp in
        // the ack subject need not match.
        pull(&mut client, "$JS.API");
        client.request("$JS.ACK.S.c.1.3.3.1700000000000000000.0", "+ACK");
        assert_eq!(ack_pending(&mut client), 0);
    }
}

fn v2_flow_control_subject_includes_domain_and_account_hash(target: Target) {
    let server = target.config(config(true)).start();
    let mut client = server.client();
    let config =
        json!({"ack_policy": "flow_control", "deliver_subject": "to", "max_ack_pending": 3});
    set_up(&mut client, config);
    let mut subscriber = server.client();
    subscriber.send("SUB to 1\r\n");
    let mut replies = std::iter::repeat_with(|| subscriber.message().reply).flatten();
    let request = replies.find(|reply| reply.starts_with("$JS.FC.")).unwrap();
    assert!(request.starts_with(&format!("$JS.FC.{DOMAIN_AND_ACCOUNT}.S.c.")), "{request}");
    let headers = "NATS/1.0\r\nNats-Last-Consumer: 3\r\nNats-Last-Stream: 3\r\n\r\n";
    client.send(format!("HPUB {request} {0} {0}\r\n{headers}\r\n", headers.len()));
    natsd_e2e::eventually("the flow control reply acks the messages", || {
        ack_pending(&mut client) == 0
    });
}

fn ack_through_import_does_not_affect_importers_same_named_consumer(target: Target) {
    let accounts = r#"accounts {
        A { users: [{user: a, password: a}], jetstream: enabled
            exports: [{service: "$JS.API.>", response_type: stream}, {service: "$JS.ACK.S.c.>"}] }
        B { users: [{user: b, password: b}], jetstream: enabled
            imports: [{service: {account: A, subject: "$JS.API.>"}, to: "a.API.>"},
                      {service: {account: A, subject: "$JS.ACK.S.c.>"}}] }
    }"#;
    let server = target.config(format!("{CONFIG}{accounts}")).start();
    let (mut owner, mut importer) = (server.log_in("a", "a"), server.log_in("b", "b"));
    for client in [&mut owner, &mut importer] {
        set_up(client, json!({"ack_policy": "all"}));
    }
    let [imported, own] =
        ["a.API", "$JS.API"].map(|api| [(); 3].map(|()| pull(&mut importer, api)));
    // With `AckAll`, even the ack of a deleted message acknowledges the earlier messages.
    importer.ok("STREAM.MSG.DELETE.S", json!({"seq": 2}));
    importer.request(&imported[1], "+ACK");
    assert_eq!([ack_pending(&mut owner), ack_pending(&mut importer)], [1, 2]);
    importer.request(&own[1], "+ACK");
    assert_eq!([ack_pending(&mut owner), ack_pending(&mut importer)], [1, 1]);
    importer.request(&own[2], "+ACK");
    assert_eq!([ack_pending(&mut owner), ack_pending(&mut importer)], [1, 0]);
}

/// The timestamp is what distinguishes the v1 ack subjects of consumers with the same name.
fn message_stored_in_two_accounts_gets_distinct_timestamps(target: Target) {
    let accounts = "accounts {
        A { users: [{user: a, password: a}], jetstream: enabled, exports: [{stream: S}] }
        B { users: [{user: b, password: b}], jetstream: enabled
            imports: [{stream: {account: A, subject: S}}] }
    }";
    let server = target.config(format!("{CONFIG}{accounts}")).start();
    let mut clients = ["a", "b"].map(|user| server.log_in(user, user));
    clients.iter_mut().for_each(|client| drop(client.ok("STREAM.CREATE.S", json!({"name": "S"}))));
    clients[0].publish("S", "");
    clients[0].barrier();
    let [own, copy] = clients.map(|mut client| {
        client.ok("STREAM.MSG.GET.S", json!({"seq": 1}))["message"]["time"].take()
    });
    assert_ne!(own, copy);
}

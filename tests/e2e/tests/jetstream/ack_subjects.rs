//! The two forms of ack and flow control subjects.

use natsd_e2e::{Client, Target, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::support::{Api, CONFIG, status};

on_every_server!(
    either_form_of_an_ack_is_taken_whichever_was_sent,
    flow_control_subjects_name_the_domain_on_request,
);
on_every_runtime!(
    an_ack_through_an_import_leaves_the_importers_own_consumer_alone,
    copies_of_one_message_have_different_times
);

/// The domain `hub` and the hash of `$G`.
const ORIGIN: &str = "hub.szMpdrwD";

fn config(is_v2: bool) -> String {
    format!(
        "jetstream {{ store_dir: data, domain: hub }}\nfeature_flags {{ js_ack_fc_v2: {is_v2} }}"
    )
}

/// Makes a stream `S` with three messages, and its consumer `c`.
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

fn either_form_of_an_ack_is_taken_whichever_was_sent(target: Target) {
    let forms = ["$JS.ACK.S.c.".to_owned(), format!("$JS.ACK.{ORIGIN}.S.c.")];
    for is_v2 in [false, true] {
        let server = target.config(config(is_v2)).start();
        let mut client = server.client();
        set_up(&mut client, json!({"ack_policy": "explicit"}));
        for form in &forms {
            let reply = pull(&mut client, "$JS.API");
            let numbers = reply.strip_prefix(&forms[usize::from(is_v2)]).expect(&reply);
            assert_eq!(status(&client.request(&format!("{form}{numbers}"), "+ACK")), "");
        }
        // On a server that nothing joins to another stream, the time in the subject is not needed.
        pull(&mut client, "$JS.API");
        client.request("$JS.ACK.S.c.1.3.3.1700000000000000000.0", "+ACK");
        assert_eq!(ack_pending(&mut client), 0);
    }
}

fn flow_control_subjects_name_the_domain_on_request(target: Target) {
    let server = target.config(config(true)).start();
    let mut client = server.client();
    let config =
        json!({"ack_policy": "flow_control", "deliver_subject": "to", "max_ack_pending": 3});
    set_up(&mut client, config);
    let mut listener = server.client();
    listener.send("SUB to 1\r\n");
    let mut replies = std::iter::repeat_with(|| listener.message().reply).flatten();
    let request = replies.find(|reply| reply.starts_with("$JS.FC.")).unwrap();
    assert!(request.starts_with(&format!("$JS.FC.{ORIGIN}.S.c.")), "{request}");
    let headers = "NATS/1.0\r\nNats-Last-Consumer: 3\r\nNats-Last-Stream: 3\r\n\r\n";
    client.send(format!("HPUB {request} {0} {0}\r\n{headers}\r\n", headers.len()));
    natsd_e2e::eventually("the answer acknowledges", || ack_pending(&mut client) == 0);
}

fn an_ack_through_an_import_leaves_the_importers_own_consumer_alone(target: Target) {
    let accounts = r#"accounts {
        A { users: [{user: a, password: a}], jetstream: enabled
            exports: [{service: "$JS.API.>", response_type: stream}, {service: "$JS.ACK.S.c.>"}] }
        B { users: [{user: b, password: b}], jetstream: enabled
            imports: [{service: {account: A, subject: "$JS.API.>"}, to: "a.API.>"},
                      {service: {account: A, subject: "$JS.ACK.S.c.>"}}] }
    }"#;
    let server = target.config(format!("{CONFIG}{accounts}")).start();
    let (mut owner, mut guest) = (server.log_in("a", "a"), server.log_in("b", "b"));
    for client in [&mut owner, &mut guest] {
        set_up(client, json!({"ack_policy": "all"}));
    }
    let [theirs, own] = ["a.API", "$JS.API"].map(|api| [(); 3].map(|()| pull(&mut guest, api)));
    // Under ack-all, even the ack of a message that is gone settles those before it.
    guest.ok("STREAM.MSG.DELETE.S", json!({"seq": 2}));
    guest.request(&theirs[1], "+ACK");
    assert_eq!([ack_pending(&mut owner), ack_pending(&mut guest)], [1, 2]);
    guest.request(&own[1], "+ACK");
    assert_eq!([ack_pending(&mut owner), ack_pending(&mut guest)], [1, 1]);
    guest.request(&own[2], "+ACK");
    assert_eq!([ack_pending(&mut owner), ack_pending(&mut guest)], [1, 0]);
}

/// Otherwise the acks of consumers with equal names could not be told apart.
fn copies_of_one_message_have_different_times(target: Target) {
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

//! Requests that concern more streams, consumers or messages than one turn can handle.

use natsd_e2e::{Client, Process, Target, eventually, on_every_runtime};
use serde_json::{Value, json};

use crate::support::{Api, CONFIG};

on_every_runtime!(
    listings_and_overlap_checks_follow_changes_among_many_streams,
    reports_list_each_of_many_streams_and_consumers_once,
    many_streams_are_stopped_started_and_purged_with_their_account,
    wildcard_purge_advances_only_the_consumers_that_it_concerns,
    shorter_ack_wait_applies_to_all_of_many_pending_messages,
    extended_duplicate_window_covers_many_messages_after_a_restart,
);

const STREAMS: usize = 600;

fn config(jetstream: &str) -> String {
    format!(
        "{CONFIG}system_account: SYS
        http: '127.0.0.1:-1'
        accounts {{
          A {{ users: [{{user: a, password: a}}], jetstream: {jetstream} }}
          SYS {{ users: [{{user: sys, password: sys}}] }}
        }}"
    )
}

fn start(target: Target) -> (Process, Client) {
    let server = target.config(config("enabled")).start();
    let client = server.log_in("a", "a");
    (server, client)
}

fn names(numbers: impl Iterator<Item = usize>) -> Vec<String> {
    numbers.map(|n| format!("N{n:03}")).collect()
}

/// Creates streams whose subjects sort in another order than their names.
fn create_streams(client: &mut Client) {
    for (n, name) in names(0..STREAMS).into_iter().enumerate() {
        let subjects = [format!("{n}.{}.>", n % 2)];
        let config = json!({"name": name, "subjects": subjects, "storage": "memory"});
        client.ok(&format!("STREAM.CREATE.{name}"), config);
    }
}

fn put_consumer(client: &mut Client, stream: &str, name: &str, mut config: Value) -> Value {
    (config["durable_name"], config["ack_policy"]) = (name.into(), "explicit".into());
    let request = json!({"stream_name": stream, "config": config});
    client.ok(&format!("CONSUMER.CREATE.{stream}.{name}"), request)
}

fn listings_and_overlap_checks_follow_changes_among_many_streams(target: Target) {
    let (_server, mut client) = start(target);
    create_streams(&mut client);
    let odd = client.ok("STREAM.NAMES", json!({"subject": "*.1.x", "offset": 10}));
    assert_eq!(odd["total"], STREAMS / 2);
    assert_eq!(odd["streams"], json!(names((21..STREAMS).step_by(2))));
    let page = client.ok("STREAM.LIST", json!({"subject": ">", "offset": 300}));
    let listed = page["streams"].as_array().unwrap().iter().map(|it| it["config"]["name"].clone());
    assert_eq!(listed.collect::<Value>(), json!(names(300..556)));

    let on = |name, subject| json!({"name": name, "subjects": [subject], "storage": "memory", "no_ack": true});
    for taken in ["7.1.x", "*.1.x", "7.>"] {
        assert_eq!(client.error("STREAM.CREATE.X", on("X", taken)), 10065, "{taken}");
    }
    client.ok("STREAM.UPDATE.N007", on("N007", "7.1.y"));
    client.ok("STREAM.DELETE.N009", Value::Null);
    client.ok("STREAM.CREATE.X", on("X", "7.1.x"));
    client.ok("STREAM.CREATE.Y", on("Y", "9.>"));
    assert_eq!(
        client.ok("STREAM.NAMES", json!({"subject": "7.>"}))["streams"],
        json!(["N007", "X"])
    );
}

fn reports_list_each_of_many_streams_and_consumers_once(target: Target) {
    let (server, mut client) = start(target);
    create_streams(&mut client);
    names(0..301).iter().for_each(|name| drop(put_consumer(&mut client, "N300", name, json!({}))));
    put_consumer(&mut client, "N001", "deleted", json!({}));
    ["0.0.a", "0.0.b", "1.1.a", "2.0.a"].iter().for_each(|it| drop(client.request(it, "")));
    client.ok("CONSUMER.DELETE.N300.N300", Value::Null);
    client.ok("STREAM.DELETE.N001", Value::Null);
    client.ok("STREAM.PURGE.N002", Value::Null);

    let jsz = server.get("/jsz?consumers=true").json();
    assert_eq!(["streams", "consumers", "messages"].map(|it| &jsz[it]), [STREAMS - 1, 300, 2]);
    assert_eq!(client.ok("INFO", json!({}))["consumers"], 300);
    let names_in = |list: &Value| -> Value {
        list.as_array().unwrap().iter().map(|it| it["name"].clone()).collect()
    };
    let streams = &jsz["account_details"][0]["stream_detail"];
    assert_eq!(names_in(streams), json!(names((0..STREAMS).filter(|&n| n != 1))));
    assert_eq!(names_in(&streams[299]["consumer_detail"]), json!(names(0..300)));
    assert_eq!(server.get("/healthz?account=A&stream=N300&consumer=N299").status, 200);
    assert_eq!(server.get("/healthz?account=A&stream=N300&consumer=N300").status, 404);
}

fn many_streams_are_stopped_started_and_purged_with_their_account(target: Target) {
    let (server, mut client) = start(target);
    create_streams(&mut client);
    server.reload(config("disabled"));
    eventually("JetStream is disabled for the account", || {
        client.call("INFO", json!({}))["error"]["err_code"] == 10039
    });
    assert_eq!(server.get("/jsz").json()["streams"], 0);
    server.reload(config("enabled"));
    eventually("the streams run", || client.call("INFO", json!({}))["streams"] == STREAMS);
    server.log_in("sys", "sys").ok("ACCOUNT.PURGE.A", json!({}));
    assert_eq!(client.ok("INFO", json!({}))["streams"], 0);
}

fn wildcard_purge_advances_only_the_consumers_that_it_concerns(target: Target) {
    let (_server, mut client) = start(target);
    client.ok(
        "STREAM.CREATE.S",
        json!({"name": "S", "subjects": ["*.s"], "storage": "memory", "no_ack": true}),
    );
    for (n, name) in names(0..600).iter().enumerate() {
        let filter = format!("{n}.{}", if n % 2 == 0 { "s" } else { "other" });
        put_consumer(&mut client, "S", name, json!({"filter_subject": filter}));
    }
    (0..10).for_each(|n| client.publish(&format!("{n}.s"), ""));
    assert_eq!(client.ok("STREAM.PURGE.S", json!({"filter": "*.s"}))["purged"], 10);
    for (n, name) in names(0..600).iter().enumerate() {
        let info = client.ok(&format!("CONSUMER.INFO.S.{name}"), Value::Null);
        assert_eq!(info["delivered"]["stream_seq"], if n % 2 == 0 { 10 } else { 0 }, "{name}");
        assert_eq!(info["num_pending"], 0, "{name}");
    }
}

fn shorter_ack_wait_applies_to_all_of_many_pending_messages(target: Target) {
    const COUNT: usize = 3000;
    let (_server, mut client) = start(target);
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    (0..COUNT).for_each(|_| client.publish("S", ""));
    client.subscribe("inbox 1");
    for ack_wait in [3_600_000_000_000_u64, 1_000_000] {
        put_consumer(&mut client, "S", "c", json!({"ack_wait": ack_wait, "max_ack_pending": -1}));
        client.publish("$JS.API.CONSUMER.MSG.NEXT.S.c inbox", COUNT.to_string());
        (0..COUNT).for_each(|_| drop(client.message()));
    }
    assert_eq!(client.ok("CONSUMER.INFO.S.c", Value::Null)["num_redelivered"], COUNT);
}

fn extended_duplicate_window_covers_many_messages_after_a_restart(target: Target) {
    const COUNT: usize = 10_000;
    let publish_all = |client: &mut Client| {
        for id in 0..COUNT {
            let headers = format!("NATS/1.0\r\nNats-Msg-Id: {id}\r\n\r\n");
            client.send(format!("HPUB S {0} {0}\r\n{headers}\r\n", headers.len()));
        }
        client.ok("STREAM.INFO.S", Value::Null)["state"]["last_seq"].clone()
    };
    let (mut server, mut client) = start(target);
    client.ok("STREAM.CREATE.S", json!({"name": "S", "duplicate_window": 100_000_000}));
    assert_eq!(publish_all(&mut client), COUNT);
    client.ok("STREAM.UPDATE.S", json!({"name": "S", "duplicate_window": 3_600_000_000_000_u64}));
    client.ok("STREAM.PURGE.S", Value::Null);
    server.restart();
    assert_eq!(publish_all(&mut server.log_in("a", "a")), COUNT);
}

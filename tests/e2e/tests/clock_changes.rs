//! Changes of the system clock, while the server runs and between restarts.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use jiff::{SignedDuration, Timestamp};
use natsd_e2e::jwt::{Operator, issue, now, user_jwt};
use natsd_e2e::{Api, Client, Server, Tap, Target, block_on, eventually, on_every_runtime};
use nkeys::KeyPair;
use serde_json::{Value, json};
use tempfile::TempDir;

on_every_runtime!(
    message_stored_after_clock_correction_survives_restart,
    forward_clock_step_expires_nothing_early,
    backward_clock_step_keeps_timestamps_ordered_and_timers_running,
    messages_with_future_timestamps_still_expire,
    source_detects_origin_recreated_after_backward_clock_step,
    ack_wait_restarts_if_clock_went_back_across_restart,
    schedules_and_consumer_pauses_follow_system_clock,
    jwt_expiry_follows_system_clock,
    monitoring_start_time_follows_clock_step_but_uptime_does_not,
);

const DAY: i64 = 86_400;
const NANOS: i64 = 1_000_000_000;

/// A server whose system clock can be set.
struct Fixture {
    target: Target,
    config: String,
    tap: Arc<Tap>,
    server: Server,
    _store: TempDir,
}

impl Fixture {
    fn with_jetstream(target: Target, clock_offset: i64) -> Self {
        Self::start(target, clock_offset, |dir| format!("jetstream {{ store_dir: {dir:?} }}"))
    }

    fn start(target: Target, clock_offset: i64, config: impl Fn(&str) -> String) -> Self {
        let store = TempDir::new().unwrap();
        let config = config(store.path().to_str().unwrap());
        let tap = Arc::new(Tap { clock_offset: clock_offset.into(), ..Tap::default() });
        let server = target.embed_tapped(Target::options(&config), tap.clone());
        Self { target, config, tap, server, _store: store }
    }

    fn set_clock_offset(&self, seconds: i64) {
        self.tap.clock_offset.store(seconds, SeqCst);
    }

    fn restart(&mut self, clock_offset: i64) {
        block_on(self.server.shutdown());
        self.set_clock_offset(clock_offset);
        self.server = self.target.embed_tapped(Target::options(&self.config), self.tap.clone());
    }

    fn client(&self) -> Client {
        Client::connect(self.server.address())
    }

    /// Creates the stream `S` on the subjects `s.>`, and returns a client.
    fn with_stream(&self, mut config: Value) -> Client {
        (config["name"], config["subjects"]) = (json!("S"), json!(["s.>"]));
        let mut client = self.client();
        client.ok("STREAM.CREATE.S", config);
        client
    }
}

fn publish(client: &mut Client, subject: &str, headers: &str) -> Value {
    let headers = format!("NATS/1.0\r\n{headers}\r\n");
    let size = headers.len();
    client.send(format!("SUB ack 9\r\nHPUB {subject} ack {size} {size}\r\n{headers}\r\n"));
    let ack = client.message().json();
    assert!(ack["seq"].is_u64(), "{ack}");
    ack
}

fn add_consumer(client: &mut Client, name: &str, mut config: Value) {
    (config["durable_name"], config["ack_policy"]) = (json!(name), json!("explicit"));
    client.ok(&format!("CONSUMER.CREATE.S.{name}"), json!({"stream_name": "S", "config": config}));
}

/// Pulls the next message of a consumer, and returns its delivery count.
fn pull(client: &mut Client, consumer: &str) -> u64 {
    let message = client.request(&format!("$JS.API.CONSUMER.MSG.NEXT.S.{consumer}"), "1");
    message.reply.unwrap().rsplit('.').nth(4).unwrap().parse().unwrap()
}

fn state(client: &mut Client) -> Value {
    client.ok("STREAM.INFO.S", Value::Null)["state"].take()
}

fn date(text: &Value) -> Timestamp {
    text.as_str().unwrap().parse().unwrap()
}

/// How many days `date` is ahead of the real time, rounded to the nearest day.
fn days_ahead(date: Timestamp) -> i64 {
    (date.duration_since(Timestamp::now()).as_secs() + DAY / 2).div_euclid(DAY)
}

fn in_days(days: i64) -> Timestamp {
    Timestamp::now() + SignedDuration::from_secs(days * DAY)
}

fn message_stored_after_clock_correction_survives_restart(target: Target) {
    let mut fixture = Fixture::with_jetstream(target, -30 * DAY);
    let mut client = fixture.with_stream(json!({"max_age": 7 * DAY * NANOS}));
    fixture.set_clock_offset(0);
    publish(&mut client, "s.a", "");
    fixture.restart(0);
    let state = state(&mut fixture.client());
    assert_eq!(state["messages"], 1);
    assert_eq!(days_ahead(date(&state["last_ts"])), 0);
}

fn forward_clock_step_expires_nothing_early(target: Target) {
    let fixture = Fixture::with_jetstream(target, -30 * DAY);
    let hour = 3600 * NANOS;
    let client = &mut fixture.with_stream(
        json!({"max_age": 24 * hour, "duplicate_window": hour, "allow_msg_ttl": true}),
    );
    publish(client, "s.a", "Nats-Msg-Id: once\r\n");
    publish(client, "s.b", "Nats-TTL: 1h\r\n");
    add_consumer(client, "c", json!({"ack_wait": hour, "inactive_threshold": hour}));
    assert_eq!(pull(client, "c"), 1);

    fixture.set_clock_offset(0);
    assert_eq!(publish(client, "s.a", "Nats-Msg-Id: once\r\n")["duplicate"], true);
    let after = state(client);
    assert_eq!((&after["messages"], days_ahead(date(&after["first_ts"]))), (&json!(2), -30));
    assert_eq!(pull(client, "c"), 1, "the first message is not sent again");

    // Messages stored before and after the clock step both still expire.
    publish(client, "s.c", "");
    let short_lived =
        json!({"name": "S", "subjects": ["s.>"], "max_age": NANOS / 5, "allow_msg_ttl": true});
    client.ok("STREAM.UPDATE.S", short_lived);
    eventually("the messages have expired", || state(client)["messages"] == 0);
}

fn backward_clock_step_keeps_timestamps_ordered_and_timers_running(target: Target) {
    let fixture = Fixture::with_jetstream(target, 30 * DAY);
    let client = &mut fixture.with_stream(json!({"allow_msg_ttl": true}));
    publish(client, "s.a", "");
    add_consumer(client, "c", json!({"ack_wait": NANOS / 2}));
    assert_eq!(pull(client, "c"), 1);

    fixture.set_clock_offset(0);
    assert_eq!(pull(client, "c"), 2);
    let first = date(&state(client)["last_ts"]);
    publish(client, "s.b", "Nats-TTL: 1s\r\n");
    assert!(date(&state(client)["last_ts"]) > first);
    assert_eq!(days_ahead(date(&client.ok("STREAM.INFO.S", Value::Null)["ts"])), 0);
    eventually("the TTL has passed", || state(client)["messages"] == 1);
}

fn messages_with_future_timestamps_still_expire(target: Target) {
    let mut fixture = Fixture::with_jetstream(target, 30 * DAY);
    let client = &mut fixture.with_stream(json!({"max_age": NANOS / 2}));
    publish(client, "s.a", "");
    fixture.set_clock_offset(0);
    for _ in 0..2 {
        publish(client, "s.b", "");
        eventually("the messages have expired", || state(client)["messages"] == 0);
    }
    assert_eq!(days_ahead(date(&state(client)["last_ts"])), 30);

    publish(client, "s.c", "");
    fixture.restart(0);
    let client = &mut fixture.client();
    eventually("the message of the first run has expired", || state(client)["messages"] == 0);
}

fn source_detects_origin_recreated_after_backward_clock_step(target: Target) {
    let fixture = Fixture::with_jetstream(target, 0);
    let client = &mut fixture.with_stream(json!({}));
    client.ok("STREAM.CREATE.ALL", json!({"name": "ALL", "sources": [{"name": "S"}]}));
    let wait_for_copies = |client: &mut Client, count: u64| {
        eventually("the messages are copied", || {
            client.ok("STREAM.INFO.ALL", Value::Null)["state"]["messages"] == count
        })
    };
    for clock_offset in [0, 0, DAY] {
        fixture.set_clock_offset(clock_offset);
        publish(client, "s.old", "");
    }
    wait_for_copies(client, 3);

    fixture.set_clock_offset(0);
    client.ok("STREAM.DELETE.S", Value::Null);
    let client = &mut fixture.with_stream(json!({}));
    (0..2).for_each(|_| drop(publish(client, "s.new", "")));
    wait_for_copies(client, 5);
}

fn ack_wait_restarts_if_clock_went_back_across_restart(target: Target) {
    let mut fixture = Fixture::with_jetstream(target, 30 * DAY);
    let client = &mut fixture.with_stream(json!({}));
    publish(client, "s.a", "");
    add_consumer(client, "c", json!({"ack_wait": NANOS}));
    assert_eq!(pull(client, "c"), 1);
    fixture.restart(0);
    assert_eq!(pull(&mut fixture.client(), "c"), 2);
}

fn schedules_and_consumer_pauses_follow_system_clock(target: Target) {
    let fixture = Fixture::with_jetstream(target, 0);
    let client = &mut fixture.with_stream(json!({"allow_msg_schedules": true}));
    let schedule = |client: &mut Client, name: &str, pattern: &str| {
        let headers = format!("Nats-Schedule: {pattern}\r\nNats-Schedule-Target: s.out.{name}\r\n");
        publish(client, &format!("s.{name}"), &headers);
    };
    schedule(client, "once", &format!("@at {}", in_days(10)));
    add_consumer(
        client,
        "once",
        json!({"filter_subject": "s.out.once", "pause_until": in_days(20)}),
    );
    let mut waiter = fixture.client();
    waiter.send("SUB in 1\r\nPUB $JS.API.CONSUMER.MSG.NEXT.S.once in 0\r\n\r\n");
    eventually("the pull waits", || {
        client.ok("CONSUMER.INFO.S.once", Value::Null)["num_waiting"] == 1
    });
    fixture.set_clock_offset(30 * DAY);
    assert_eq!(waiter.message().subject, "s.out.once");

    schedule(client, "every", "@every 1s");
    schedule(client, "cron", "* * * * * *");
    fixture.set_clock_offset(0);
    for name in ["every", "cron"] {
        let filter = format!("s.out.{name}");
        add_consumer(client, name, json!({"filter_subject": filter, "deliver_policy": "new"}));
        assert_eq!(pull(client, name), 1);
    }
}

fn jwt_expiry_follows_system_clock(target: Target) {
    let (operator, exporter, importer) =
        (Operator::new(), KeyPair::new_account(), KeyPair::new_account());
    let in_days = |days: u64| now() + days * DAY as u64;
    let token = json!({"exp": in_days(10), "nats": {
        "type": "activation", "version": 2, "subject": "news", "kind": "stream",
    }});
    let import = json!({
        "type": "stream", "subject": "news", "account": exporter.public_key(),
        "token": issue(&exporter, &importer.public_key(), token, json!({})),
    });
    let export = json!({"type": "stream", "subject": "news", "token_req": true});
    let accounts = [
        operator.account(&exporter, json!({"nats": {"exports": [export]}})),
        operator.account(&importer, json!({"nats": {"imports": [import]}})),
    ];
    let fixture = Fixture::start(target, 0, |_| operator.config("MEMORY", &accounts));
    let send_connect = |account: &KeyPair, expires: u64| {
        let claims = json!({"exp": expires, "nats": {"bearer_token": true}});
        let jwt = user_jwt(account, &KeyPair::new_user().public_key(), claims);
        let mut client = Client::dial(fixture.server.address());
        client.info();
        client.send(format!("CONNECT {}\r\n", json!({"verbose": false, "jwt": jwt})));
        client
    };
    let mut short_lived = send_connect(&importer, in_days(20));
    short_lived.barrier();
    let [mut sender, mut receiver] = [&exporter, &importer].map(|it| send_connect(it, in_days(40)));
    receiver.subscribe("news 1");
    let mut is_imported = || {
        sender.publish("news", "");
        sender.barrier();
        !receiver.drain().is_empty()
    };
    assert!(is_imported());

    fixture.set_clock_offset(30 * DAY);
    short_lived.expect_error("User Authentication Expired");
    send_connect(&importer, in_days(20)).expect_error("Authorization Violation");
    eventually("the activation has expired", || !is_imported());

    fixture.set_clock_offset(0);
    eventually("the activation is valid again", is_imported);
    send_connect(&importer, in_days(20)).barrier();
}

fn monitoring_start_time_follows_clock_step_but_uptime_does_not(target: Target) {
    let config =
        "accounts { S { users: [{user: s, password: s}] } }, system_account: S, no_auth_user: s";
    let fixture = Fixture::start(target, -30 * DAY, |_| config.into());
    let mut client = fixture.client();
    let mut ping =
        |report: &str| client.request(&format!("$SYS.REQ.SERVER.PING.{report}"), "").json();
    fixture.set_clock_offset(0);
    eventually("the reported time is corrected", || {
        days_ahead(date(&ping("VARZ")["server"]["time"])) == 0
    });
    let (varz, connz) = (ping("VARZ")["data"].take(), ping("CONNZ")["data"].take());
    for report in [&varz, &connz["connections"][0]] {
        assert_eq!(days_ahead(date(&report["start"])), 0);
        assert!(!report["uptime"].as_str().unwrap().contains(['d', 'h']), "{report}");
    }
    for started in [fixture.server.stats().started, fixture.server.connections()[0].started] {
        assert_eq!(days_ahead(started.to_string().parse().unwrap()), 0);
    }
}

//! The system's clock is set while the server runs.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use jiff::{SignedDuration, Timestamp};
use natsd_e2e::issuing::{Operator, issue, now, user_jwt};
use natsd_e2e::{Api, Client, Server, Tap, Target, block_on, eventually, on_every_runtime};
use nkeys::KeyPair;
use serde_json::{Value, json};
use tempfile::TempDir;

on_every_runtime!(
    message_stored_after_a_correction_outlives_a_restart,
    step_forward_cuts_no_lifetime_short,
    step_back_keeps_stamps_in_order_and_deadlines_running,
    messages_expire_while_their_stamps_are_ahead_of_the_date,
    source_copies_an_origin_that_is_made_again_after_a_step_back,
    ack_wait_starts_over_if_the_clock_went_back_between_two_runs,
    schedules_and_pauses_follow_the_date,
    jwts_follow_the_date,
    reports_show_the_date_and_the_true_uptime,
);

const DAY: i64 = 86_400;
const NANOS: i64 = 1_000_000_000;

/// A server whose system clock can be set.
struct Machine {
    target: Target,
    config: String,
    tap: Arc<Tap>,
    server: Server,
    _store: TempDir,
}

impl Machine {
    fn with_jetstream(target: Target, date_error: i64) -> Self {
        Self::start(target, date_error, |dir| format!("jetstream {{ store_dir: {dir:?} }}"))
    }

    fn start(target: Target, date_error: i64, config: impl Fn(&str) -> String) -> Self {
        let store = TempDir::new().unwrap();
        let config = config(store.path().to_str().unwrap());
        let tap = Arc::new(Tap { date_error: date_error.into(), ..Tap::default() });
        let server = target.embed_tapped(Target::options(&config), tap.clone());
        Self { target, config, tap, server, _store: store }
    }

    fn set_date_error(&self, seconds: i64) {
        self.tap.date_error.store(seconds, SeqCst);
    }

    fn restart(&mut self, date_error: i64) {
        block_on(self.server.shutdown());
        self.set_date_error(date_error);
        self.server = self.target.embed_tapped(Target::options(&self.config), self.tap.clone());
    }

    fn client(&self) -> Client {
        Client::connect(self.server.address())
    }

    /// A client, and the stream `S` on the subjects `s.>`.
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

/// Waits for the next message of a consumer, and gives how often that has been delivered.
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

/// How many days `date` lies ahead of the true one, to the nearest.
fn days_ahead(date: Timestamp) -> i64 {
    (date.duration_since(Timestamp::now()).as_secs() + DAY / 2).div_euclid(DAY)
}

fn in_days(days: i64) -> Timestamp {
    Timestamp::now() + SignedDuration::from_secs(days * DAY)
}

fn message_stored_after_a_correction_outlives_a_restart(target: Target) {
    let mut machine = Machine::with_jetstream(target, -30 * DAY);
    let mut client = machine.with_stream(json!({"max_age": 7 * DAY * NANOS}));
    machine.set_date_error(0);
    publish(&mut client, "s.a", "");
    machine.restart(0);
    let state = state(&mut machine.client());
    assert_eq!(state["messages"], 1);
    assert_eq!(days_ahead(date(&state["last_ts"])), 0);
}

fn step_forward_cuts_no_lifetime_short(target: Target) {
    let machine = Machine::with_jetstream(target, -30 * DAY);
    let hour = 3600 * NANOS;
    let client = &mut machine.with_stream(
        json!({"max_age": 24 * hour, "duplicate_window": hour, "allow_msg_ttl": true}),
    );
    publish(client, "s.a", "Nats-Msg-Id: once\r\n");
    publish(client, "s.b", "Nats-TTL: 1h\r\n");
    add_consumer(client, "c", json!({"ack_wait": hour, "inactive_threshold": hour}));
    assert_eq!(pull(client, "c"), 1);

    machine.set_date_error(0);
    assert_eq!(publish(client, "s.a", "Nats-Msg-Id: once\r\n")["duplicate"], true);
    let after = state(client);
    assert_eq!((&after["messages"], days_ahead(date(&after["first_ts"]))), (&json!(2), -30));
    assert_eq!(pull(client, "c"), 1, "the first message is not sent again");

    // The messages of both settings of the clock still expire.
    publish(client, "s.c", "");
    let brief =
        json!({"name": "S", "subjects": ["s.>"], "max_age": NANOS / 5, "allow_msg_ttl": true});
    client.ok("STREAM.UPDATE.S", brief);
    eventually("the messages have expired", || state(client)["messages"] == 0);
}

fn step_back_keeps_stamps_in_order_and_deadlines_running(target: Target) {
    let machine = Machine::with_jetstream(target, 30 * DAY);
    let client = &mut machine.with_stream(json!({"allow_msg_ttl": true}));
    publish(client, "s.a", "");
    add_consumer(client, "c", json!({"ack_wait": NANOS / 2}));
    assert_eq!(pull(client, "c"), 1);

    machine.set_date_error(0);
    assert_eq!(pull(client, "c"), 2);
    let first = date(&state(client)["last_ts"]);
    publish(client, "s.b", "Nats-TTL: 1s\r\n");
    assert!(date(&state(client)["last_ts"]) > first);
    assert_eq!(days_ahead(date(&client.ok("STREAM.INFO.S", Value::Null)["ts"])), 0);
    eventually("the TTL has passed", || state(client)["messages"] == 1);
}

fn messages_expire_while_their_stamps_are_ahead_of_the_date(target: Target) {
    let mut machine = Machine::with_jetstream(target, 30 * DAY);
    let client = &mut machine.with_stream(json!({"max_age": NANOS / 2}));
    publish(client, "s.a", "");
    machine.set_date_error(0);
    for _ in 0..2 {
        publish(client, "s.b", "");
        eventually("the messages have expired", || state(client)["messages"] == 0);
    }
    assert_eq!(days_ahead(date(&state(client)["last_ts"])), 30);

    publish(client, "s.c", "");
    machine.restart(0);
    let client = &mut machine.client();
    eventually("the message of the first run has expired", || state(client)["messages"] == 0);
}

fn source_copies_an_origin_that_is_made_again_after_a_step_back(target: Target) {
    let machine = Machine::with_jetstream(target, 0);
    let client = &mut machine.with_stream(json!({}));
    client.ok("STREAM.CREATE.ALL", json!({"name": "ALL", "sources": [{"name": "S"}]}));
    let wait_for_copies = |client: &mut Client, count: u64| {
        eventually("the messages are copied", || {
            client.ok("STREAM.INFO.ALL", Value::Null)["state"]["messages"] == count
        })
    };
    for date_error in [0, 0, DAY] {
        machine.set_date_error(date_error);
        publish(client, "s.old", "");
    }
    wait_for_copies(client, 3);

    machine.set_date_error(0);
    client.ok("STREAM.DELETE.S", Value::Null);
    let client = &mut machine.with_stream(json!({}));
    (0..2).for_each(|_| drop(publish(client, "s.new", "")));
    wait_for_copies(client, 5);
}

fn ack_wait_starts_over_if_the_clock_went_back_between_two_runs(target: Target) {
    let mut machine = Machine::with_jetstream(target, 30 * DAY);
    let client = &mut machine.with_stream(json!({}));
    publish(client, "s.a", "");
    add_consumer(client, "c", json!({"ack_wait": NANOS}));
    assert_eq!(pull(client, "c"), 1);
    machine.restart(0);
    assert_eq!(pull(&mut machine.client(), "c"), 2);
}

fn schedules_and_pauses_follow_the_date(target: Target) {
    let machine = Machine::with_jetstream(target, 0);
    let client = &mut machine.with_stream(json!({"allow_msg_schedules": true}));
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
    let mut waiter = machine.client();
    waiter.send("SUB in 1\r\nPUB $JS.API.CONSUMER.MSG.NEXT.S.once in 0\r\n\r\n");
    eventually("the pull waits", || {
        client.ok("CONSUMER.INFO.S.once", Value::Null)["num_waiting"] == 1
    });
    machine.set_date_error(30 * DAY);
    assert_eq!(waiter.message().subject, "s.out.once");

    schedule(client, "every", "@every 1s");
    schedule(client, "cron", "* * * * * *");
    machine.set_date_error(0);
    for name in ["every", "cron"] {
        let filter = format!("s.out.{name}");
        add_consumer(client, name, json!({"filter_subject": filter, "deliver_policy": "new"}));
        assert_eq!(pull(client, name), 1);
    }
}

fn jwts_follow_the_date(target: Target) {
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
    let machine = Machine::start(target, 0, |_| operator.config("MEMORY", &accounts));
    let attempt = |account: &KeyPair, expires: u64| {
        let claims = json!({"exp": expires, "nats": {"bearer_token": true}});
        let jwt = user_jwt(account, &KeyPair::new_user().public_key(), claims);
        let mut client = Client::dial(machine.server.address());
        client.info();
        client.send(format!("CONNECT {}\r\n", json!({"verbose": false, "jwt": jwt})));
        client
    };
    let mut brief = attempt(&importer, in_days(20));
    brief.barrier();
    let [mut sender, mut receiver] = [&exporter, &importer].map(|it| attempt(it, in_days(40)));
    receiver.subscribe("news 1");
    let mut is_imported = || {
        sender.publish("news", "");
        sender.barrier();
        !receiver.drain().is_empty()
    };
    assert!(is_imported());

    machine.set_date_error(30 * DAY);
    brief.expect_error("User Authentication Expired");
    attempt(&importer, in_days(20)).expect_error("Authorization Violation");
    eventually("the activation has expired", || !is_imported());

    machine.set_date_error(0);
    eventually("the activation is in force again", is_imported);
    attempt(&importer, in_days(20)).barrier();
}

fn reports_show_the_date_and_the_true_uptime(target: Target) {
    let config =
        "accounts { S { users: [{user: s, password: s}] } }, system_account: S, no_auth_user: s";
    let machine = Machine::start(target, -30 * DAY, |_| config.into());
    let mut client = machine.client();
    let mut ask =
        |report: &str| client.request(&format!("$SYS.REQ.SERVER.PING.{report}"), "").json();
    machine.set_date_error(0);
    eventually("the date is right", || days_ahead(date(&ask("VARZ")["server"]["time"])) == 0);
    let (varz, connz) = (ask("VARZ")["data"].take(), ask("CONNZ")["data"].take());
    for report in [&varz, &connz["connections"][0]] {
        assert_eq!(days_ahead(date(&report["start"])), 0);
        assert!(!report["uptime"].as_str().unwrap().contains(['d', 'h']), "{report}");
    }
    for started in [machine.server.stats().started, machine.server.connections()[0].started] {
        assert_eq!(days_ahead(started.to_string().parse().unwrap()), 0);
    }
}

//! Times and durations at their extremes.

use natsd_e2e::{Api, Target, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::session::{Session, code};

on_every_server!(
    times_are_shown_as_sent_also_after_a_restart,
    a_pause_is_shown_in_utc_and_may_last_to_the_end_of_the_calendar,
    times_that_are_not_rfc_3339_are_refused,
    the_longest_durations_are_kept,
);
on_every_runtime!(times_beyond_the_clock_are_before_or_after_every_message);

const END: &str = "9999-12-31T23:59:59Z";

fn put_consumer(session: &mut Session, name: &str, mut config: Value) -> Value {
    config["durable_name"] = name.into();
    session
        .call(&format!("CONSUMER.CREATE.S.{name}"), json!({"stream_name": "S", "config": config}))
}

fn restart_cleanly(session: &mut Session) {
    session.server.stop();
    session.restart();
}

fn times_are_shown_as_sent_also_after_a_restart(target: Target) {
    let unchanged = [
        END,
        "9999-12-31T23:59:59.999999999-05:00",
        "2600-01-01T00:00:00+05:30",
        "1969-12-31T23:59:59.5Z",
        "0001-01-01T00:00:00Z",
        "0000-01-01T00:00:00Z",
    ];
    let tidied = [
        ("2100-01-01T00:00:00.1234567891234Z", "2100-01-01T00:00:00.123456789Z"),
        ("2100-01-01T1:00:00,500-00:00", "2100-01-01T01:00:00.5Z"),
    ];
    let times: Vec<_> = unchanged.map(|time| (time, time)).into_iter().chain(tidied).collect();
    let mut session = Session::with_stream(target, json!({}));
    for (n, (sent, _)) in times.iter().enumerate() {
        let config =
            json!({"deliver_policy": "by_start_time", "opt_start_time": sent, "pause_until": sent});
        assert_eq!(put_consumer(&mut session, &format!("c{n}"), config)["error"], Value::Null);
        session.create(&format!("M{n}"), json!({"mirror": {"name": "S", "opt_start_time": sent}}));
    }
    for _ in 0..2 {
        for (n, (_, shown)) in times.iter().enumerate() {
            let config = &session.ok(&format!("CONSUMER.INFO.S.c{n}"), Value::Null)["config"];
            assert_eq!([&config["opt_start_time"], &config["pause_until"]], [shown; 2]);
            assert_eq!(
                session.info(&format!("M{n}"))["config"]["mirror"]["opt_start_time"],
                *shown
            );
        }
        restart_cleanly(&mut session);
    }
}

fn a_pause_is_shown_in_utc_and_may_last_to_the_end_of_the_calendar(target: Target) {
    let mut session = Session::with_stream(target, json!({}));
    session.fill(&["s.a"]);
    let unpaused = put_consumer(&mut session, "c", json!({"pause_until": "0001-01-01T00:00:00Z"}));
    assert_eq!(unpaused["config"]["metadata"]["_nats.req.level"], "0");
    for (sent, shown) in [("9999-12-31T23:00:00+14:00", "9999-12-31T09:00:00Z"), (END, END)] {
        let reply = session.ok("CONSUMER.PAUSE.S.c", json!({"pause_until": sent}));
        let found = json!([reply["paused"], reply["pause_until"], reply["pause_remaining"]]);
        assert_eq!(found, json!([true, shown, i64::MAX]));
    }
    restart_cleanly(&mut session);
    let pull =
        |session: &mut Session, body| session.client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", body);
    assert!(pull(&mut session, r#"{"expires":50000000}"#).headers.contains("408"));
    assert_eq!(session.ok("CONSUMER.PAUSE.S.c", json!({}))["paused"], false);
    assert_eq!(pull(&mut session, "1").text(), "s.a");
}

fn times_that_are_not_rfc_3339_are_refused(target: Target) {
    let mut session = Session::with_stream(target, json!({"allow_msg_schedules": true}));
    for time in [
        "10000-01-01T00:00:00Z",
        "2100-02-30T00:00:00Z",
        "2100-01-01T23:59:60Z",
        "2100-01-01 00:00:00Z",
        "2100-01-01T00:00Z",
        "2100-01-01T00:00:00",
        "2100-01-01T00:00:00.Z",
        "2100-01-01T00:00:00+0100",
        "2100-01-01T00:00:00+25:00",
    ] {
        let reply = put_consumer(&mut session, "c", json!({"pause_until": time}));
        assert_eq!(code(&reply), 10025, "{time}");
        let at = format!("@at {time}");
        let headers = [("Nats-Schedule", &*at), ("Nats-Schedule-Target", "s.out")];
        assert_eq!(code(&session.publish("s.plan", &headers, "")), 10189, "{time}");
    }
}

fn the_longest_durations_are_kept(target: Target) {
    let longest = json!({"max_age": i64::MAX, "duplicate_window": i64::MAX});
    let mut session = Session::with_stream(target, longest);
    let settings = ["ack_wait", "inactive_threshold", "max_expires"];
    let mut config = json!({"ack_policy": "explicit"});
    settings.iter().for_each(|&name| config[name] = i64::MAX.into());
    put_consumer(&mut session, "c", config);
    session.publish("s.a", &[("Nats-Msg-Id", "a")], "");
    restart_cleanly(&mut session);
    let config = &session.ok("CONSUMER.INFO.S.c", Value::Null)["config"];
    assert_eq!(settings.map(|name| config[name].as_i64()), [Some(i64::MAX); 3]);
    assert_eq!(session.info("S")["config"]["max_age"], i64::MAX);
}

/// The Go server counts nanoseconds in 64 bits here, and wraps around.
fn times_beyond_the_clock_are_before_or_after_every_message(target: Target) {
    let settings = json!({"allow_msg_schedules": true, "allow_msg_ttl": true});
    let mut session = Session::with_stream(target, settings);
    let at_end = format!("@at {END}");
    session.publish("s.plan", &[("Nats-Schedule", &at_end), ("Nats-Schedule-Target", "s.out")], "");
    session.publish("s.a", &[("Nats-TTL", &i64::MAX.to_string())], "");
    session.restart();
    assert_eq!(session.info("S")["state"]["last_seq"], 2);
    for (n, (time, pending)) in
        [("1600-01-01T00:00:00Z", 2), ("2263-01-01T00:00:00Z", 0), (END, 0)].into_iter().enumerate()
    {
        let config = json!({"deliver_policy": "by_start_time", "opt_start_time": time});
        assert_eq!(put_consumer(&mut session, &format!("c{n}"), config)["num_pending"], pending);
    }
}

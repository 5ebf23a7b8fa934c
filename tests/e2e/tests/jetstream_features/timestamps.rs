//! Extreme timestamps and durations.

use natsd_e2e::{Api, Target, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::fixture::{Fixture, code};

on_every_server!(
    timestamps_round_trip_and_survive_restart,
    pause_until_is_reported_in_utc_and_accepts_year_9999,
    non_rfc_3339_timestamps_are_rejected,
    maximum_durations_survive_restart,
);
on_every_runtime!(times_outside_i64_nanoseconds_sort_before_or_after_all_messages);

const END: &str = "9999-12-31T23:59:59Z";

fn put_consumer(fixture: &mut Fixture, name: &str, mut config: Value) -> Value {
    config["durable_name"] = name.into();
    fixture
        .call(&format!("CONSUMER.CREATE.S.{name}"), json!({"stream_name": "S", "config": config}))
}

fn restart_cleanly(fixture: &mut Fixture) {
    fixture.server.stop();
    fixture.restart();
}

fn timestamps_round_trip_and_survive_restart(target: Target) {
    let unchanged = [
        END,
        "9999-12-31T23:59:59.999999999-05:00",
        "2600-01-01T00:00:00+05:30",
        "1969-12-31T23:59:59.5Z",
        "0001-01-01T00:00:00Z",
        "0000-01-01T00:00:00Z",
    ];
    let normalized = [
        ("2100-01-01T00:00:00.1234567891234Z", "2100-01-01T00:00:00.123456789Z"),
        ("2100-01-01T1:00:00,500-00:00", "2100-01-01T01:00:00.5Z"),
    ];
    let times: Vec<_> = unchanged.map(|time| (time, time)).into_iter().chain(normalized).collect();
    let mut fixture = Fixture::with_stream(target, json!({}));
    for (n, (sent, _)) in times.iter().enumerate() {
        let config =
            json!({"deliver_policy": "by_start_time", "opt_start_time": sent, "pause_until": sent});
        assert_eq!(put_consumer(&mut fixture, &format!("c{n}"), config)["error"], Value::Null);
        fixture.create(&format!("M{n}"), json!({"mirror": {"name": "S", "opt_start_time": sent}}));
    }
    for _ in 0..2 {
        for (n, (_, shown)) in times.iter().enumerate() {
            let config = &fixture.ok(&format!("CONSUMER.INFO.S.c{n}"), Value::Null)["config"];
            assert_eq!([&config["opt_start_time"], &config["pause_until"]], [shown; 2]);
            assert_eq!(
                fixture.info(&format!("M{n}"))["config"]["mirror"]["opt_start_time"],
                *shown
            );
        }
        restart_cleanly(&mut fixture);
    }
}

fn pause_until_is_reported_in_utc_and_accepts_year_9999(target: Target) {
    let mut fixture = Fixture::with_stream(target, json!({}));
    fixture.fill(&["s.a"]);
    let unpaused = put_consumer(&mut fixture, "c", json!({"pause_until": "0001-01-01T00:00:00Z"}));
    assert_eq!(unpaused["config"]["metadata"]["_nats.req.level"], "0");
    for (sent, shown) in [("9999-12-31T23:00:00+14:00", "9999-12-31T09:00:00Z"), (END, END)] {
        let reply = fixture.ok("CONSUMER.PAUSE.S.c", json!({"pause_until": sent}));
        let found = json!([reply["paused"], reply["pause_until"], reply["pause_remaining"]]);
        assert_eq!(found, json!([true, shown, i64::MAX]));
    }
    restart_cleanly(&mut fixture);
    let pull =
        |fixture: &mut Fixture, body| fixture.client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", body);
    assert!(pull(&mut fixture, r#"{"expires":50000000}"#).headers.contains("408"));
    assert_eq!(fixture.ok("CONSUMER.PAUSE.S.c", json!({}))["paused"], false);
    assert_eq!(pull(&mut fixture, "1").text(), "s.a");
}

fn non_rfc_3339_timestamps_are_rejected(target: Target) {
    let mut fixture = Fixture::with_stream(target, json!({"allow_msg_schedules": true}));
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
        let reply = put_consumer(&mut fixture, "c", json!({"pause_until": time}));
        assert_eq!(code(&reply), 10025, "{time}");
        let at = format!("@at {time}");
        let headers = [("Nats-Schedule", &*at), ("Nats-Schedule-Target", "s.out")];
        assert_eq!(code(&fixture.publish("s.plan", &headers, "")), 10189, "{time}");
    }
}

fn maximum_durations_survive_restart(target: Target) {
    let longest = json!({"max_age": i64::MAX, "duplicate_window": i64::MAX});
    let mut fixture = Fixture::with_stream(target, longest);
    let settings = ["ack_wait", "inactive_threshold", "max_expires"];
    let mut config = json!({"ack_policy": "explicit"});
    settings.iter().for_each(|&name| config[name] = i64::MAX.into());
    put_consumer(&mut fixture, "c", config);
    fixture.publish("s.a", &[("Nats-Msg-Id", "a")], "");
    restart_cleanly(&mut fixture);
    let config = &fixture.ok("CONSUMER.INFO.S.c", Value::Null)["config"];
    assert_eq!(settings.map(|name| config[name].as_i64()), [Some(i64::MAX); 3]);
    assert_eq!(fixture.info("S")["config"]["max_age"], i64::MAX);
}

/// The Go server stores these times as 64-bit nanoseconds, which overflow.
fn times_outside_i64_nanoseconds_sort_before_or_after_all_messages(target: Target) {
    let settings = json!({"allow_msg_schedules": true, "allow_msg_ttl": true});
    let mut fixture = Fixture::with_stream(target, settings);
    let at_end = format!("@at {END}");
    fixture.publish("s.plan", &[("Nats-Schedule", &at_end), ("Nats-Schedule-Target", "s.out")], "");
    fixture.publish("s.a", &[("Nats-TTL", &i64::MAX.to_string())], "");
    fixture.restart();
    assert_eq!(fixture.info("S")["state"]["last_seq"], 2);
    for (n, (time, pending)) in
        [("1600-01-01T00:00:00Z", 2), ("2263-01-01T00:00:00Z", 0), (END, 0)].into_iter().enumerate()
    {
        let config = json!({"deliver_policy": "by_start_time", "opt_start_time": time});
        assert_eq!(put_consumer(&mut fixture, &format!("c{n}"), config)["num_pending"], pending);
    }
}

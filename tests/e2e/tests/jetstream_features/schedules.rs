//! Scheduled messages.

use natsd_e2e::{Api, Target, eventually, on_every_server};
use serde_json::{Value, json};

use crate::fixture::{CONFIG, Fixture, Headers, StoredMessage, code, seqs_and_subjects};

on_every_server!(
    one_time_schedule_fires_and_is_purged,
    repeating_schedule_resumes_after_restart,
    schedule_source_samples_another_subject,
    cron_schedule_follows_its_time_zone,
    schedule_stops_when_replaced_purged_or_cancelled,
    invalid_schedule_is_rejected
);

const PAST: &str = "@at 2001-01-01T00:00:00+02:00";
const FUTURE: &str = "@at 2200-01-01T00:00:00Z";

fn start(target: Target) -> Fixture {
    Fixture::with_stream(target, json!({"allow_msg_schedules": true, "allow_msg_ttl": true}))
}

fn schedule(js: &mut Fixture, subject: &str, pattern: &str, more: Headers) -> Value {
    let headers = [more, &[("Nats-Schedule", pattern), ("Nats-Schedule-Target", "s.out")]].concat();
    js.publish(subject, &headers, subject)
}

/// Waits until schedules have generated at least `count` messages, and returns them all.
fn wait_for_generated(js: &mut Fixture, count: usize) -> Vec<StoredMessage> {
    let mut found = Vec::new();
    eventually("the schedule has fired", || {
        found = js.contents("S");
        found.retain(|message| message.subject == "s.out");
        found.len() >= count
    });
    found
}

fn one_time_schedule_fires_and_is_purged(target: Target) {
    let js = &mut start(target);
    schedule(
        js,
        "s.once",
        PAST,
        &[("Own", "kept"), ("Nats-Msg-Id", "1"), ("Nats-Schedule-TTL", "1h")],
    );
    let message = wait_for_generated(js, 1).remove(0);
    assert_eq!(message.data, "s.once");
    let expected = json!({
        "Own": "kept", "Nats-Scheduler": "s.once", "Nats-Schedule-Next": "purge", "Nats-TTL": "1h"
    });
    assert_eq!(json!(message.headers), expected);
    assert_eq!(seqs_and_subjects(&js.wait_for_messages("S", 1)), [(2, "s.out")]);
}

fn repeating_schedule_resumes_after_restart(target: Target) {
    let js = &mut start(target);
    schedule(js, "s.every", "@every 1s", &[]);
    schedule(js, "s.cron", "* * * * * *", &[]);
    schedule(js, "s.yearly", "@yearly", &[]);
    wait_for_generated(js, 2);
    js.restart();
    let before = wait_for_generated(js, 0).len();
    let after = wait_for_generated(js, before + 4).split_off(before);
    for subject in ["s.every", "s.cron"] {
        let message = after.iter().find(|message| message.data == subject).unwrap();
        assert_eq!(message.headers["Nats-Scheduler"], subject);
        assert_eq!(message.headers["Nats-Schedule-Next"].len(), "2001-01-01T00:00:00Z".len());
    }
    assert!(after.iter().all(|message| message.data != "s.yearly"));
}

fn schedule_source_samples_another_subject(target: Target) {
    let js = &mut start(target);
    let sampling = [("Nats-Schedule-Source", "s.sensor"), ("Nats-Schedule-Rollup", "sub")];
    schedule(js, "s.sample", "@every 1s", &sampling);
    assert_eq!(wait_for_generated(js, 1)[0].data, "s.sample");
    js.publish("s.sensor", &[("Unit", "K")], "273");
    eventually("the sample is taken", || wait_for_generated(js, 1).pop().unwrap().data == "273");
    target.assert_converges(|| js.info("S")["state"]["messages"].take(), 3);
    assert_eq!(wait_for_generated(js, 1)[0].headers["Unit"], "K");
}

fn schedule_stops_when_replaced_purged_or_cancelled(target: Target) {
    let js = &mut start(target);
    for subject in ["s.replaced", "s.overwritten", "s.purged", "s.cancelled"] {
        schedule(js, subject, "@every 1s", &[]);
    }
    schedule(js, "s.replaced", FUTURE, &[]);
    js.fill(&["s.overwritten"]);
    js.ok("STREAM.PURGE.S", json!({"filter": "s.purged"}));
    js.publish("s.note", &[("Nats-Scheduler", "s.cancelled"), ("Nats-Schedule-Next", "purge")], "");
    js.ok("STREAM.PURGE.S", json!({"filter": "s.out"}));
    schedule(js, "s.clock", "@every 1s", &[]);
    assert!(wait_for_generated(js, 2).iter().all(|message| message.data == "s.clock"));
    assert!(js.contents("S").iter().all(|message| message.subject != "s.cancelled"));
}

fn cron_schedule_follows_its_time_zone(target: Target) {
    // The zone is 45 minutes ahead of UTC, so its half hours differ from those of UTC.
    let js = &mut Fixture::from_launch(target.config(CONFIG).time_zone("Test/Odd", 45 * 60));
    js.create_with_subjects("S", json!({"allow_msg_schedules": true}));
    for (subject, minutes) in [("s.first", "0-29"), ("s.second", "30-59")] {
        let zone = [("Nats-Schedule-Time-Zone", "Test/Odd")];
        assert_eq!(
            schedule(js, subject, &format!("* {minutes} * * * *"), &zone)["error"],
            Value::Null
        );
    }
    for message in wait_for_generated(js, 1) {
        let minute: u8 = message.time[14..16].parse().unwrap();
        let expected = if (15..45).contains(&minute) { "s.first" } else { "s.second" };
        // In the first minute of a half hour, this may be the last message of the other schedule.
        assert!(message.data == expected || minute % 30 == 15, "{message:?}");
    }
}

fn invalid_schedule_is_rejected(target: Target) {
    let js = &mut start(target);
    js.create_with_subjects("T", json!({}));
    js.create_with_subjects("U", json!({"allow_msg_schedules": true}));
    js.fill(&["s.plain"]);
    assert_eq!(code(&schedule(js, "t.a", FUTURE, &[])), 10188);
    assert_eq!(code(&schedule(js, "u.a", FUTURE, &[("Nats-Schedule-TTL", "1h")])), 10166);
    for pattern in ["soon", "@at noon", "@every 1ms", "* * * * *", "61 * * * * *", "0 0 0 30 2 *"] {
        assert_eq!(code(&schedule(js, "s.a", pattern, &[])), 10189, "{pattern}");
    }
    for (header, error) in [
        (("Nats-Schedule-Time-Zone", "UTC"), 10189),
        (("Nats-Schedule-Time-Zone", "../Nowhere"), 10223),
        (("Nats-Schedule-Target", "s.a"), 10190),
        (("Nats-Schedule-Target", "s.*"), 10190),
        (("Nats-Schedule-Target", "t.a"), 10190),
        (("Nats-Schedule-TTL", "long"), 10191),
        (("Nats-Schedule-Rollup", "all"), 10192),
        (("Nats-Rollup", "all"), 10192),
        (("Nats-Schedule-Source", "s.out"), 10203),
        (("Nats-Schedule-Source", "t.a"), 10203),
    ] {
        assert_eq!(code(&schedule(js, "s.a", FUTURE, &[header])), error, "{header:?}");
    }
    for (scheduler, next) in
        [("s.a", "purge"), ("s.*", "purge"), ("s.plain", "purge"), ("s.b", "soon")]
    {
        let headers = [("Nats-Scheduler", scheduler), ("Nats-Schedule-Next", next)];
        assert_eq!(code(&js.publish("s.a", &headers, "")), 10212, "{headers:?}");
    }
    assert_eq!(js.contents("S").len(), 1);
}

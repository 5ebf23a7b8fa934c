//! JetStream sends for a client only where that client's permissions reach.

use natsd_e2e::{Client, Process, Target, eventually, on_every_runtime};
use serde_json::{Value, json};

use crate::support::{Api, CONFIG};

on_every_runtime!(
    a_consumer_or_snapshot_is_delivered_only_where_its_maker_may_go,
    a_stream_republishes_only_where_its_maker_may_publish,
    nothing_is_sent_to_a_forbidden_reply_subject,
    a_schedule_reaches_only_subjects_that_its_publisher_may,
    leaving_before_the_request_is_handled_does_not_help,
);

/// Two ways to keep a user from `secret.>`.
const PERMISSIONS: [&str; 2] = [
    r#"publish: ["$JS.>", "s.own.>", "open.>"], subscribe: "_INBOX.>""#,
    r#"publish: {deny: ["secret.>", "s.other", "_INBOX.>"]}"#,
];

/// Runs `check` with an admin and each kind of restricted user, once `S` holds a message.
fn with_each_user(target: Target, check: impl Fn(&Process, &mut Client, Client)) {
    for permissions in PERMISSIONS {
        let server = target
            .config(format!(
                "{CONFIG}authorization {{ users: [{{user: admin, password: admin}},
                   {{user: user, password: user, permissions: {{{permissions}}}}}] }}"
            ))
            .start();
        let mut admin = server.log_in("admin", "admin");
        let config = json!({"name": "S", "subjects": ["s.>"], "allow_direct": true, "allow_msg_schedules": true});
        admin.ok("STREAM.CREATE.S", config);
        admin.request("s.own.a", "stored");
        check(&server, &mut admin, server.log_in("user", "user"));
    }
}

fn push_to(subject: &str) -> Value {
    json!({"stream_name": "S", "config": {"deliver_subject": subject}})
}

fn a_consumer_or_snapshot_is_delivered_only_where_its_maker_may_go(target: Target) {
    with_each_user(target, |_, _, mut user| {
        assert_eq!(user.error("CONSUMER.CREATE.S.c", push_to("secret.a")), 10012);
        user.ok("CONSUMER.CREATE.S.c", push_to("_INBOX.own"));
        assert_eq!(user.error("CONSUMER.CREATE.S.c", push_to("secret.a")), 10012);
        user.ok("CONSUMER.CREATE.S.c", push_to("open.a"));
        assert_eq!(user.error("STREAM.SNAPSHOT.S", json!({"deliver_subject": "secret.a"})), 10015);
        user.ok("STREAM.SNAPSHOT.S", json!({"deliver_subject": "_INBOX.own"}));
    });
}

fn a_stream_republishes_only_where_its_maker_may_publish(target: Target) {
    let to =
        |dest| json!({"name": "T", "subjects": ["t.*"], "republish": {"src": "t.*", "dest": dest}});
    with_each_user(target, |_, admin, mut user| {
        for dest in ["secret.{{wildcard(1)}}", "{{wildcard(1)}}.a.b"] {
            assert_eq!(user.error("STREAM.CREATE.T", to(dest)), 10052);
            assert_eq!(user.error("STREAM.RESTORE.T", json!({"config": to(dest)})), 10052);
        }
        user.ok("STREAM.CREATE.T", to("open.{{wildcard(1)}}"));
        assert_eq!(user.error("STREAM.UPDATE.T", to("secret.{{wildcard(1)}}")), 10052);
        // What another has set up does not stand in the way of other changes.
        admin.ok("STREAM.UPDATE.T", to("secret.{{wildcard(1)}}"));
        user.ok("STREAM.UPDATE.T", to("secret.{{wildcard(1)}}"));
    });
}

fn nothing_is_sent_to_a_forbidden_reply_subject(target: Target) {
    with_each_user(target, |_, admin, mut user| {
        user.ok(
            "CONSUMER.CREATE.S.c",
            json!({"stream_name": "S", "config": {"durable_name": "c", "ack_policy": "explicit"}}),
        );
        admin.subscribe("secret.> 1");
        user.publish("s.own.b secret.a", "");
        user.publish("$JS.API.INFO secret.a", "");
        user.publish("$JS.API.DIRECT.GET.S secret.a", r#"{"seq":1}"#);
        user.publish("$JS.API.CONSUMER.MSG.NEXT.S.c secret.a", "");
        user.publish("$JS.ACK.S.c.0.0.0.0.0 secret.a", "+NXT");
        assert_eq!(user.request("$JS.API.DIRECT.GET.S", r#"{"seq":1}"#).text(), "stored");
        assert_eq!(user.request("$JS.API.CONSUMER.MSG.NEXT.S.c", "").text(), "stored");
        admin.barrier();
    });
}

fn a_schedule_reaches_only_subjects_that_its_publisher_may(target: Target) {
    with_each_user(target, |_, _, mut user| {
        user.subscribe("_INBOX.own 1");
        for (fields, error) in [
            ("Nats-Schedule: @every 1h\r\nNats-Schedule-Target: s.other", json!(10190)),
            ("Nats-Schedule: @every 1h\r\nNats-Schedule-Target: s.own.a", Value::Null),
            ("Nats-Schedule-Next: purge\r\nNats-Scheduler: s.other", json!(10212)),
            ("Nats-Schedule-Next: purge\r\nNats-Scheduler: s.own.b", Value::Null),
        ] {
            let headers = format!("NATS/1.0\r\n{fields}\r\n\r\n");
            user.send(format!(
                "HPUB s.own.plan _INBOX.own {0} {0}\r\n{headers}\r\n",
                headers.len()
            ));
            assert_eq!(user.message().json()["error"]["err_code"], error, "{fields}");
        }
    });
}

fn leaving_before_the_request_is_handled_does_not_help(target: Target) {
    with_each_user(target, |server, admin, _| {
        let request = push_to("secret.a").to_string();
        for _ in 0..10 {
            let mut user = server.log_in("user", "user");
            let line = format!("PUB $JS.API.CONSUMER.CREATE.S _INBOX.own {}", request.len());
            user.send(format!("{line}\r\n{request}\r\nNONSENSE\r\n"));
            while user.frame().is_some() {}
        }
        eventually("all are refused", || admin.ok("INFO", json!({}))["api"]["errors"] == 10);
    });
}

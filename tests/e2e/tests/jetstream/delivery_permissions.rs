//! JetStream publishes on behalf of a client only to subjects that the client's permissions allow.

use natsd_e2e::{Client, Process, Target, eventually, on_every_runtime};
use serde_json::{Value, json};

use crate::support::{Api, CONFIG};

on_every_runtime!(
    consumer_and_snapshot_deliver_subjects_require_permission,
    republish_destination_requires_publish_permission,
    nothing_is_sent_to_a_forbidden_reply_subject,
    schedule_target_and_cancellation_require_publish_permission,
    disconnecting_does_not_bypass_deliver_subject_permission,
);

/// Two permission sets that exclude `secret.>`: an allow list and a deny list.
const PERMISSIONS: [&str; 2] = [
    r#"publish: ["$JS.>", "s.own.>", "open.>"], subscribe: "_INBOX.>""#,
    r#"publish: {deny: ["secret.>", "s.other", "_INBOX.>"]}"#,
];

/// Runs `check` with an admin and each restricted user, on a server whose stream `S` has a message.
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

fn consumer_and_snapshot_deliver_subjects_require_permission(target: Target) {
    with_each_user(target, |_, _, mut user| {
        assert_eq!(user.error("CONSUMER.CREATE.S.c", push_to("secret.a")), 10012);
        user.ok("CONSUMER.CREATE.S.c", push_to("_INBOX.own"));
        assert_eq!(user.error("CONSUMER.CREATE.S.c", push_to("secret.a")), 10012);
        user.ok("CONSUMER.CREATE.S.c", push_to("open.a"));
        assert_eq!(user.error("STREAM.SNAPSHOT.S", json!({"deliver_subject": "secret.a"})), 10015);
        user.ok("STREAM.SNAPSHOT.S", json!({"deliver_subject": "_INBOX.own"}));
    });
}

fn republish_destination_requires_publish_permission(target: Target) {
    let to =
        |dest| json!({"name": "T", "subjects": ["t.*"], "republish": {"src": "t.*", "dest": dest}});
    with_each_user(target, |_, admin, mut user| {
        for dest in ["secret.{{wildcard(1)}}", "{{wildcard(1)}}.a.b"] {
            assert_eq!(user.error("STREAM.CREATE.T", to(dest)), 10052);
            assert_eq!(user.error("STREAM.RESTORE.T", json!({"config": to(dest)})), 10052);
        }
        user.ok("STREAM.CREATE.T", to("open.{{wildcard(1)}}"));
        assert_eq!(user.error("STREAM.UPDATE.T", to("secret.{{wildcard(1)}}")), 10052);
        // A republish destination that another user configured does not block the user's own
        // updates.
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

fn schedule_target_and_cancellation_require_publish_permission(target: Target) {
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

fn disconnecting_does_not_bypass_deliver_subject_permission(target: Target) {
    with_each_user(target, |server, admin, _| {
        let request = push_to("secret.a").to_string();
        for _ in 0..10 {
            let mut user = server.log_in("user", "user");
            let line = format!("PUB $JS.API.CONSUMER.CREATE.S _INBOX.own {}", request.len());
            user.send(format!("{line}\r\n{request}\r\nNONSENSE\r\n"));
            while user.frame().is_some() {}
        }
        eventually("all requests are rejected", || {
            admin.ok("INFO", json!({}))["api"]["errors"] == 10
        });
    });
}

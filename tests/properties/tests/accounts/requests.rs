//! Responses across accounts, imports that map subjects, and per-user limits.

use std::time::Duration;

use nats_core::ConnectionId;

use crate::fixture::{Fixture, Received};

/// A server where `bob`'s account imports the service `help` from `ann`'s. `ann` subscribes to
/// `help`, and `bob` to `inbox`.
fn with_service(export: &str, import: &str) -> (Fixture, ConnectionId, ConnectionId) {
    let mut server = configured(&format!(
        "accounts {{
            A {{ users: [{{user: ann, password: pw}}], exports: [{{service: help, {export}}}] }}
            B {{ users: [{{user: bob, password: pw}}]
                 imports: [{{service: {{account: A, subject: help}}, {import}}}] }}
        }}"
    ));
    let (ann, bob) = (server.log_in("ann"), server.log_in("bob"));
    server.send(ann, "SUB help 1");
    server.send(bob, "SUB inbox 1");
    (server, ann, bob)
}

fn configured(config: &str) -> Fixture {
    Fixture::new(config.parse().unwrap())
}

/// The reply subject and headers of the only request that `responder` has received.
fn request(server: &mut Fixture, responder: ConnectionId) -> (String, String) {
    match &server.received(responder)[..] {
        [Received::Message { reply: Some(reply), headers, .. }] => (reply.clone(), headers.clone()),
        other => panic!("not one request: {other:?}"),
    }
}

fn subjects(received: Vec<Received>) -> Vec<String> {
    let subject = |received| match received {
        Received::Message { subject, .. } => subject,
        Received::Error(error) => error,
    };
    received.into_iter().map(subject).collect()
}

#[test]
fn a_streamed_response_ends_at_an_empty_message() {
    let (mut server, ann, bob) = with_service("response_type: stream", "");
    server.publish(bob, "help inbox");
    let (reply, _) = request(&mut server, ann);
    server.publish(ann, &reply);
    server.publish(ann, &reply);
    server.send(ann, &format!("PUB {reply} 0\r\n"));
    server.publish(ann, &reply);
    assert_eq!(subjects(server.received(bob)), ["inbox"; 3]);
}

#[test]
fn each_response_must_arrive_within_the_response_threshold() {
    let (mut server, ann, bob) = with_service("response_type: stream, response_threshold: 10s", "");
    server.publish(bob, "help inbox");
    let (reply, _) = request(&mut server, ann);
    for (wait, responses) in [(9, 1), (9, 1), (11, 0)] {
        server.0.advance(Duration::from_secs(wait));
        server.publish(ann, &reply);
        assert_eq!(server.received(bob).len(), responses);
    }
}

#[test]
fn the_exporter_reaches_the_importers_inbox_only_through_the_mapped_reply() {
    let (mut server, ann, bob) = with_service("", "");
    server.publish(bob, "help inbox");
    let (reply, _) = request(&mut server, ann);
    server.publish(ann, "inbox");
    server.publish(ann, &format!("{reply}x"));
    assert_eq!(server.received(bob), []);
}

#[test]
fn a_forged_request_info_header_is_overwritten_and_user_details_require_share() {
    let forged = "NATS/1.0\r\nnats-request-info: {\"acc\":\"A\"}\r\nKept: yes\r\n\r\n";
    for (import, shows_user) in [("", false), ("share: true", true)] {
        let (mut server, ann, bob) = with_service("", import);
        server.send(bob, &format!("HPUB help inbox {0} {0}\r\n{forged}", forged.len()));
        let (_, headers) = request(&mut server, ann);
        assert!(headers.starts_with("NATS/1.0\r\nKept: yes\r\nNats-Request-Info: {"), "{headers}");
        assert!(headers.contains(r#""acc":"B""#) && !headers.contains(r#""acc":"A""#));
        assert_eq!(headers.contains(r#""user":"bob""#), shows_user);
    }
}

#[test]
fn a_stream_import_that_reorders_tokens_delivers_to_matching_subscriptions() {
    let mut server = configured(
        r#"accounts {
            A { users: [{user: ann, password: pw}], exports: [{stream: "in.>"}] }
            B { users: [{user: bob, password: pw}]
                imports: [{stream: {account: A, subject: "in.*.*.*.>"}, to: "out.$2.$3.$1.>"}] }
        }"#,
    );
    let (ann, bob) = (server.log_in("ann"), server.log_in("bob"));
    server.send(bob, "SUB out.b.*.a.y.z 1\r\nUNSUB 1 2");
    for subject in ["in.b.c.a.y.z", "in.a.b.c.y.z", "in.a.b.c.y", "in.a.b.d.y.z", "in.a.b.e.y.z"] {
        server.publish(ann, subject);
    }
    assert_eq!(subjects(server.received(bob)), ["out.b.c.a.y.z", "out.b.d.a.y.z"]);
    assert_eq!(server.0.stats().subscriptions, 0);
}

#[test]
fn a_publish_rate_slows_all_of_a_users_connections_and_drops_nothing() {
    let mut server = configured(
        "authorization { users: [
            {user: ann, password: pw, max_publish_rate: 100}, {user: bob, password: pw}
        ] }",
    );
    let bob = server.log_in("bob");
    server.send(bob, "SUB > 1");
    let sent = |name| (0..150).map(move |n| format!("{name}.{n}"));
    for name in ["one", "two"] {
        let ann = server.log_in("ann");
        let burst: String = sent(name).map(|subject| format!("PUB {subject} 0\r\n\r\n")).collect();
        server.0.send(ann, burst.as_bytes());
    }
    let mut received = subjects(server.received(bob));
    for second in 1..=3 {
        assert!(
            received.len().abs_diff(100 * (second - 1)) <= 10,
            "{} by second {second}",
            received.len()
        );
        server.0.advance(Duration::from_secs(1));
        received.extend(subjects(server.received(bob)));
    }
    for name in ["one", "two"] {
        assert!(
            received.iter().filter(|subject| subject.starts_with(name)).cloned().eq(sent(name))
        );
    }
}

#[test]
fn a_users_connection_limit_counts_only_open_connections() {
    let mut server =
        configured("authorization { users: [{user: ann, password: pw, max_connections: 1}] }");
    let (first, second) = (server.log_in("ann"), server.log_in("ann"));
    assert_eq!(subjects(server.received(second)), ["maximum user connections exceeded"]);
    server.0.hang_up(first);
    let third = server.log_in("ann");
    assert!(server.received(third).is_empty() && server.0.is_open(third));
}

#[test]
fn logging_in_again_does_not_reset_a_publish_rate() {
    let mut server = configured(
        "authorization { users: [
            {user: ann, password: pw, max_publish_rate: 1}, {user: bob, password: pw}
        ] }",
    );
    let bob = server.log_in("bob");
    server.send(bob, "SUB > 1");
    for subject in ["first", "second"] {
        let ann = server.log_in("ann");
        server.publish(ann, subject);
        server.0.hang_up(ann);
    }
    assert_eq!(subjects(server.received(bob)), ["first"]);
}

#[test]
fn a_response_permission_does_not_pass_to_the_next_user_of_a_connection() {
    let mut server = configured(
        "ANSWERS: {allow_responses: true}
         accounts {
           A { users: [{user: ann, password: pw, permissions: $ANSWERS}, {user: asker, password: pw}] }
           B { users: [{user: bob, password: pw, permissions: $ANSWERS}] }
         }",
    );
    let (shared, requester) = (server.log_in("ann"), server.log_in("asker"));
    server.send(shared, "SUB help 1");
    server.publish(requester, "help orders");
    request(&mut server, shared);
    server.send(shared, r#"CONNECT {"verbose":false,"user":"bob","pass":"pw"}"#);
    server.publish(shared, "orders");
    let refusal = r#"Permissions Violation for Publish to "orders""#;
    assert_eq!(server.received(shared), [Received::Error(refusal.into())]);
}

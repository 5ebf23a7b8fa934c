//! The `/connz` endpoint.

use std::collections::BTreeSet;

use natsd_e2e::{Client, Process, Target, eventually, on_every_runtime, on_every_server};
use serde_json::{Value, json};

use crate::{ACCOUNTS, column, connect, drain_and_count, login, named, start};

on_every_server!(
    connection_shows_traffic_and_subscriptions,
    connections_are_sorted_and_paged,
    connections_are_filtered_by_id_user_and_account,
    closed_connections_keep_reasons_up_to_max_closed_clients,
    invalid_query_parameters_get_400,
    failed_login_shows_attempted_user,
);
on_every_runtime!(
    connz_pings_client_once_to_measure_rtt,
    connz_does_not_ping_client_before_connect,
    pending_bytes_are_reported,
);

fn list(server: &Process, parameters: &str, field: &str) -> Vec<Value> {
    column(&server.get(&format!("/connz?{parameters}")).json()["connections"], field)
}

fn failed_login_shows_attempted_user(target: Target) {
    let server = start(target, ACCOUNTS);
    let attempts = [r#""user":"a","pass":"wrong""#, r#""user":"x""#, r#""auth_token":"secret""#];
    for (earlier, credentials) in attempts.into_iter().enumerate() {
        let mut client = server.dial();
        client.info();
        client.send(format!("CONNECT {{{credentials}}}\r\n"));
        client.expect_error("Authorization Violation");
        eventually("the closed connection is listed", || {
            list(&server, "state=closed", "cid").len() > earlier
        });
    }
    assert_eq!(list(&server, "state=closed&auth=1", "authorized_user"), ["a", "x", "[REDACTED]"]);
    assert_eq!(list(&server, "state=closed&auth=1&user=x", "name_tag"), [Value::Null]);

    let open = start(target, "");
    let _client = connect(&open, r#""user":"anyone""#);
    assert_eq!(list(&open, "auth=1", "authorized_user"), ["anyone"]);
}

fn connection_shows_traffic_and_subscriptions(target: Target) {
    let server = start(target, "");
    let mut client = connect(&server, r#""name":"<\"ü\">","lang":"c","version":"1.2""#);
    client.send("SUB a.* crew 7\r\nUNSUB 7 5\r\nPUB a.b 3\r\nabc\r\nPUB b 2\r\nde\r\n");
    drain_and_count(&mut client);
    // A client may read bytes before the server's write call has returned.
    eventually("nothing is pending", || list(&server, "", "pending_bytes") == [0]);
    let shown = &server.get("/connz?subs=detail").json()["connections"][0];
    let expected = json!({
        "kind": "Client", "type": "nats", "ip": "127.0.0.1",
        "port": client.stream().local_addr().unwrap().port(),
        "name": "<\"ü\">", "lang": "c", "version": "1.2",  "subscriptions": 1,
        "in_msgs": 2, "in_bytes": 5, "out_msgs": 1, "out_bytes": 3,
        "subscriptions_list_detail": [
            {"subject": "a.*", "qgroup": "crew", "sid": "7", "msgs": 1, "max": 5, "cid": shown["cid"]},
        ],
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&shown[field], value, "{field}");
    }
    assert_eq!(list(&server, "subs=1", "subscriptions_list"), [json!(["a.*"])]);
    assert_eq!(list(&server, "", "subscriptions_list"), [Value::Null]);
}

fn connections_are_sorted_and_paged(target: Target) {
    let server = start(target, "");
    let mut clients = ["x", "y", "z"].map(|name| named(&server, name));
    let inputs = [
        "SUB x 1\r\nPUB x 9\r\n123456789\r\n",
        "SUB y 1\r\nSUB y 2\r\nSUB y 3\r\nPUB y 1\r\n1\r\nPUB y 0\r\n\r\n",
        "SUB a 1\r\nSUB b 2\r\nPUB c 2\r\n12\r\nPUB c 0\r\n\r\nPUB c 0\r\n\r\n",
    ];
    for (client, input) in clients.iter_mut().zip(inputs) {
        client.send(input);
        drain_and_count(client);
    }
    for (parameters, names) in [
        ("", "xyz"),
        ("sort=subs", "yzx"),
        ("sort=msgs_from", "zyx"),
        ("sort=bytes_from", "xzy"),
        ("sort=msgs_to", "yxz"),
        ("sort=bytes_to", "xyz"),
        ("sort=last", "zyx"),
        ("sort=idle", "xyz"),
        ("sort=uptime", "zyx"),
        ("sort=subs&offset=1&limit=1", "z"),
        ("offset=-1&limit=-1", "xyz"),
        ("offset=9223372036854775807&limit=9223372036854775807", ""),
    ] {
        let listed = list(&server, parameters, "name");
        assert_eq!(
            listed.iter().filter_map(Value::as_str).collect::<String>(),
            names,
            "{parameters}"
        );
    }
    let page = server.get("/connz?offset=2&limit=5").json();
    assert_eq!(["num_connections", "total", "offset", "limit"].map(|it| &page[it]), [1, 3, 2, 5]);
}

fn connections_are_filtered_by_id_user_and_account(target: Target) {
    let server = start(target, ACCOUNTS);
    let _clients = [login(&server, "a"), login(&server, "b")];
    let cid = &list(&server, "", "cid")[1];
    assert_eq!(list(&server, &format!("cid={cid}"), "name"), ["b"]);
    assert_eq!(list(&server, "user=a", "name"), ["a"]);
    assert_eq!(list(&server, "acc=B&auth=1", "authorized_user"), ["b"]);
    assert_eq!(list(&server, "auth=true", "account"), ["A", "B"]);
    assert_eq!(list(&server, "", "authorized_user"), [Value::Null, Value::Null]);
    assert!(list(&server, "acc=C", "name").is_empty());
    assert!(!server.get("/connz?auth=1&state=all").body.contains("hunter2"));
}

fn closed_connections_keep_reasons_up_to_max_closed_clients(target: Target) {
    let server = start(target, "max_closed_clients: 3, max_payload: 8");
    let _open = named(&server, "open");
    let cases = [("forgotten", ""), ("junk", "JUNK\r\n"), ("left", ""), ("big", "PUB a 9\r\n")];
    for (name, last_input) in cases {
        let mut client = named(&server, name);
        client.subscribe(&format!("{name} 1"));
        client.send(last_input);
        while !last_input.is_empty() && client.frame().is_some() {}
        drop(client);
        eventually("the closed connection is listed", || {
            list(&server, "state=closed", "name").contains(&name.into())
        });
    }
    assert_eq!(
        list(&server, "state=closed&sort=reason", "reason"),
        ["Client Closed", "Maximum Message Payload Exceeded", "Protocol Violation"]
    );
    assert_eq!(list(&server, "state=closed&sort=stop", "name"), ["big", "left", "junk"]);
    assert_eq!(list(&server, "state=closed&subs=1", "subscriptions_list")[0], json!(["junk"]));
    target.assert_converges(|| list(&server, "state=ALL", "name"), ["open", "junk", "left", "big"]);
}

fn invalid_query_parameters_get_400(target: Target) {
    let server = start(target, "");
    for (page, text) in [
        ("/connz?sort=size", "invalid sorting option: size"),
        ("/connz?sort=stop", "sort by stop only valid on closed connections"),
        ("/connz?state=half", "Error decoding state for half"),
        ("/connz?limit=1e3", "Error decoding int for 'limit'"),
        ("/connz?cid=-1", "Error decoding uint64 for 'cid'"),
        ("/connz?auth=yes", "Error decoding boolean for 'auth'"),
        ("/subsz?test=a.*", "invalid test subject"),
        ("/accountz?acc=%3Cb%3E", "Account <b> does not exist"),
    ] {
        let response = server.get(page);
        assert!(response.status == 400 && response.body.contains(text), "{page}: {response:?}");
    }
}

/// Sends a PING, and counts the server's PINGs that arrive before the PONG.
fn pings(client: &mut Client) -> usize {
    client.send("PING\r\n");
    let frames = std::iter::from_fn(|| client.raw_frame()).take_while(|frame| frame != b"PONG\r\n");
    frames.filter(|frame| frame == b"PING\r\n").count()
}

fn connz_pings_client_once_to_measure_rtt(target: Target) {
    let server = start(target, "");
    let mut client = server.client();
    let estimate = list(&server, "", "rtt");
    assert_eq!(pings(&mut client), 1);
    client.send("PONG\r\n");
    client.barrier();
    assert_ne!(list(&server, "", "rtt"), estimate);
    assert_eq!(pings(&mut client), 0);
}

fn connz_does_not_ping_client_before_connect(target: Target) {
    let server = start(target, "");
    let mut client = server.dial();
    client.info();
    assert_eq!(list(&server, "", "rtt"), ["0s"]);
    assert_eq!(pings(&mut client), 0);
}

fn pending_bytes_are_reported(target: Target) {
    let server = start(target, "write_deadline: '5m'");
    let (mut publisher, mut stuck) = (named(&server, "publisher"), named(&server, "stuck"));
    stuck.subscribe("a 1");
    eventually("the queue fills", || {
        publisher.publish("a", vec![0; 1 << 20]);
        publisher.barrier();
        list(&server, "sort=pending", "pending_bytes")[0].as_u64() > Some(1000)
    });
    assert_eq!(list(&server, "sort=pending", "name"), ["stuck", "publisher"]);
}

/// The server builds each of these lists in several slices, and connections change in between.
#[test]
fn long_list_has_each_stable_connection_once_during_churn() {
    const CLIENTS: usize = 600;
    let server = start(Target::Tokio, "");
    let subscribe = |n| {
        let mut client = named(&server, "stays");
        client.subscribe(&format!("stays.{n} 1"));
        client
    };
    let _clients: Vec<_> = (0..CLIENTS).map(subscribe).collect();
    std::thread::scope(|threads| {
        let address = server.address();
        let churn = threads.spawn(move || {
            for _ in 0..CLIENTS {
                Client::connect(address).subscribe("goes 1");
            }
        });
        let mut is_last = false;
        while !is_last {
            is_last = churn.is_finished();
            let page = server.get("/connz?state=all&subs=1&limit=5000").json();
            let cids = column(&page["connections"], "cid");
            assert!(cids.is_sorted_by(|a, b| a.as_u64() < b.as_u64()));
            let lists = column(&page["connections"], "subscriptions_list");
            let stable = lists.iter().map(Value::to_string).filter(|it| it.contains("stays."));
            assert_eq!(stable.collect::<BTreeSet<_>>().len(), CLIENTS);
        }
    });
}

#[test]
fn closed_connection_keeps_at_most_100_subscriptions() {
    let server = start(Target::Tokio, "");
    let mut client = server.client();
    (0..150).for_each(|sid| client.send(format!("SUB a {sid}\r\n")));
    client.barrier();
    drop(client);
    eventually("the closed connection is listed", || {
        list(&server, "state=closed", "subscriptions") == [150]
    });
    let kept = list(&server, "state=closed&subs=1", "subscriptions_list");
    assert_eq!(kept[0].as_array().map(Vec::len), Some(100));
}

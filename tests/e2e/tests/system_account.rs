//! The system account: `$SYS` events and requests.

use natsd_e2e::{
    Client, Message, Process, Signal, Target, field_differences, on_every_runtime, on_every_server,
};
use serde_json::{Value, json};

on_every_server!(
    connect_and_disconnect_events_are_published,
    auth_error_event_omits_password,
    server_ping_returns_statsz,
    monitoring_requests_work_by_ping_server_id_and_account,
    ping_filters_select_responding_servers,
    bad_requests_get_errors,
    non_system_user_sees_only_own_account,
    user_info_returns_user_account_and_permissions,
    kick_and_ldm_requests_apply_to_client,
    reload_request_reloads_config,
    lame_duck_event_is_published,
    no_system_account_gives_no_responders,
);
on_every_runtime!(
    shutdown_is_the_last_event,
    response_is_sent_only_to_permitted_reply_subject,
    response_to_disconnected_requester_is_sent_only_to_inbox,
    embedded_server_rejects_reload_request_without_handler,
);

const CONFIG: &str = r#"
server_name: alpha
server_tags: [eu, ssd]
system_account: SYS
accounts {
  SYS { users: [{user: sys, password: hunter2}] }
  A { users: [{user: a, password: hunter2}] }
  B {
    users: [{
      user: b, password: hunter2
      permissions: {publish: {allow: "$SYS.REQ.>"}, subscribe: {deny: secret}, allow_responses: true}
    }]
  }
}
"#;

fn connect_json(user: &str, password: &str) -> String {
    let mut connect_json =
        json!({"verbose": false, "headers": true, "no_responders": true, "protocol": 1});
    for (field, text) in [("user", user), ("pass", password), ("name", user), ("lang", "c")] {
        connect_json[field] = text.into();
    }
    connect_json.to_string()
}

fn login(server: &Process, user: &str) -> Client {
    server.dial().handshake(&connect_json(user, "hunter2"))
}

fn sys_subscriber(server: &Process, pattern: &str) -> Client {
    let mut client = login(server, "sys");
    client.subscribe(&format!("{pattern} 1"));
    client
}

fn sys_request(client: &mut Client, subject: &str, body: &str) -> Value {
    client.request(&format!("$SYS.REQ.{subject}"), body).json()
}

fn server_id(sys: &mut Client) -> String {
    sys_request(sys, "SERVER.PING.IDZ", "")["id"].as_str().unwrap().into()
}

fn has_no_responders(response: &Message) -> bool {
    response.headers.starts_with("NATS/1.0 503")
}

fn names(connz: &Value) -> Vec<&str> {
    let connections = connz["data"]["connections"].as_array().unwrap();
    connections.iter().map(|connection| connection["name"].as_str().unwrap()).collect()
}

fn connect_and_disconnect_events_are_published(target: Target) {
    let server = target.config(CONFIG).start();
    let mut events = sys_subscriber(&server, "$SYS.ACCOUNT.A.*");
    let mut counts = sys_subscriber(&server, "$SYS.ACCOUNT.A.SERVER.CONNS");
    let mut client = login(&server, "a");
    let connect = events.message();
    assert_eq!(connect.subject, "$SYS.ACCOUNT.A.CONNECT");
    let connect = connect.json();
    assert_eq!(connect["type"], "io.nats.server.advisory.v1.client_connect");
    assert_eq!(["acc", "user", "host"].map(|it| &connect["client"][it]), ["A", "a", "127.0.0.1"]);
    assert_eq!(counts.message().json()["conns"], 1);

    client.publish("x", "abc");
    client.barrier();
    drop(client);
    let disconnect = events.message().json();
    assert_eq!(disconnect["reason"], "Client Closed");
    assert_eq!(disconnect["client"]["id"], connect["client"]["id"]);
    assert_eq!(disconnect["sent"], json!({"msgs": 1, "bytes": 3}));
    assert_ne!(disconnect["id"], connect["id"]);
    assert!(disconnect["server"]["seq"].as_u64() > connect["server"]["seq"].as_u64());
    assert_eq!(counts.message().json()["conns"], 0);
}

fn fail_to_log_in(server: &Process) {
    let mut client = server.dial();
    client.send(format!("CONNECT {}\r\n", connect_json("a", "guess123")));
    client.expect_error("Authorization Violation");
}

fn auth_error_event_omits_password(target: Target) {
    let server = target.config(CONFIG).start();
    let mut events = sys_subscriber(&server, "$SYS.SERVER.*.CLIENT.AUTH.ERR");
    fail_to_log_in(&server);
    let event = events.message();
    assert_eq!(event.json()["reason"], "Authentication Failure");
    assert_eq!(["name", "user"].map(|it| event.json()["client"][it].clone()), ["a", "a"]);
    assert!(!event.text().contains("guess123"));
}

fn server_ping_returns_statsz(target: Target) {
    let server = target.config(CONFIG).start();
    let (mut sys, _other) = (login(&server, "sys"), login(&server, "a"));
    let response = sys_request(&mut sys, "SERVER.PING", "");
    assert_eq!(["name", "ver"].map(|it| &response["server"][it]), ["alpha", "2.15.1"]);
    assert_eq!(["connections", "active_servers"].map(|it| &response["statsz"][it]), [2, 1]);

    let mut heartbeats = sys_subscriber(&server, "$SYS.SERVER.*.STATSZ");
    sys.publish("$SYS.REQ.SERVER.PING", "");
    assert_eq!(heartbeats.message().json()["server"]["id"], response["server"]["id"]);
}

fn monitoring_requests_work_by_ping_server_id_and_account(target: Target) {
    let server = target.config(CONFIG).start();
    let (mut sys, mut a) = (login(&server, "sys"), login(&server, "a"));
    a.subscribe("orders.* 1");
    let id = server_id(&mut sys);
    assert_eq!(sys_request(&mut sys, &format!("SERVER.{id}.VARZ"), "")["data"]["server_id"], *id);
    assert_eq!(sys_request(&mut sys, "SERVER.PING.HEALTHZ", "")["data"]["status_code"], 200);
    assert_eq!(
        names(&sys_request(&mut sys, "SERVER.PING.CONNZ", r#"{"offset":1,"state":2}"#)),
        ["a"]
    );
    for (pattern, expected) in [("orders.new", &["a"][..]), ("other.>", &[])] {
        let body = json!({"filter_subject": pattern}).to_string();
        assert_eq!(names(&sys_request(&mut sys, "ACCOUNT.A.CONNZ", &body)), expected);
    }
    let subsz = sys_request(&mut sys, "ACCOUNT.A.SUBSZ", r#"{"test":"orders.new"}"#);
    assert_eq!(subsz["data"]["subscriptions_list"][0]["subject"], "orders.*");
    assert_eq!(sys_request(&mut sys, "ACCOUNT.A.INFO", "")["data"]["client_connections"], 1);
    assert_eq!(sys_request(&mut sys, "ACCOUNT.A.CONNS", "")["conns"], 1);
    assert!(has_no_responders(&sys.request("$SYS.REQ.SERVER.OTHER.VARZ", "")));
}

fn ping_filters_select_responding_servers(target: Target) {
    let server = target.config(CONFIG).start();
    let mut sys = sys_subscriber(&server, "answers.*");
    for other in [
        r#"{"server_name":"beta"}"#,
        r#"{"server_name":"alp","exact_match":true}"#,
        r#"{"tags":["eu","hdd"]}"#,
        r#"{"cluster":"east"}"#,
        r#"{"domain":"hub"}"#,
        r#"{"host":"10."}"#,
    ] {
        sys.publish("$SYS.REQ.SERVER.PING.VARZ answers.unwanted", other);
    }
    sys.publish("$SYS.REQ.ACCOUNT.B.STATZ answers.unused", "");
    sys.publish(
        "$SYS.REQ.SERVER.PING.VARZ answers.wanted",
        r#"{"server_name":"alp","tags":["EU"]}"#,
    );
    assert_eq!(sys.message().subject, "answers.wanted");
}

fn bad_requests_get_errors(target: Target) {
    let server = target.config(CONFIG).start();
    let mut sys = login(&server, "sys");
    for body in ["{", "[1]", r#"{"limit":"many"}"#] {
        assert_eq!(
            sys_request(&mut sys, "SERVER.PING.CONNZ", body)["error"]["code"],
            400,
            "{body}"
        );
    }
    for (subject, body, description) in [
        ("SERVER.PING.CONNZ", r#"{"sort":"x"}"#, "invalid sorting option: x"),
        ("ACCOUNT.C.INFO", "", "Account C does not exist"),
        ("ACCOUNT.A.JSZ", "", "jetstream not enabled"),
    ] {
        let expected = json!({"code": 500, "description": description});
        assert_eq!(sys_request(&mut sys, subject, body)["error"], expected);
    }
}

fn non_system_user_sees_only_own_account(target: Target) {
    let server = target.config(CONFIG).start();
    let (mut a, _b) = (login(&server, "a"), login(&server, "b"));
    for subject in ["SERVER.PING.CONNZ", "ACCOUNT.PING.CONNZ"] {
        assert_eq!(names(&sys_request(&mut a, subject, r#"{"acc":"B"}"#)), ["a"]);
    }
    let statz =
        sys_request(&mut a, "ACCOUNT.PING.STATZ", r#"{"accounts":["B"],"include_unused":true}"#);
    let [only] = &statz["data"]["account_statz"].as_array().unwrap()[..] else { panic!("{statz}") };
    assert_eq!(only["acc"], "A");
    for subject in ["SERVER.PING", "SERVER.PING.VARZ", "ACCOUNT.B.CONNZ"] {
        assert!(has_no_responders(&a.request(&format!("$SYS.REQ.{subject}"), "")), "{subject}");
    }
}

fn user_info_returns_user_account_and_permissions(target: Target) {
    let server = target.config(CONFIG).start();
    let permissions = json!({
        "publish": {"allow": ["$SYS.REQ.>"]},
        "subscribe": {"deny": ["secret"]},
        "responses": {"max": 1, "ttl": 120_000_000_000_u64},
    });
    assert_eq!(
        sys_request(&mut login(&server, "b"), "USER.INFO", "")["data"],
        json!({"user": "b", "account": "B", "account_name": "B", "permissions": permissions})
    );
    assert_eq!(sys_request(&mut target.start().client(), "USER.INFO", "")["data"]["account"], "$G");
}

fn kick_and_ldm_requests_apply_to_client(target: Target) {
    let server = target.config(CONFIG).start();
    let (mut sys, mut a) = (login(&server, "sys"), login(&server, "a"));
    a.barrier();
    let id = server_id(&mut sys);
    let cid = sys_request(&mut sys, "ACCOUNT.A.CONNZ", "")["data"]["connections"][0]["cid"].take();
    let mut send_command = |verb: &str, cid: &Value| {
        sys_request(&mut sys, &format!("SERVER.{id}.{verb}"), &json!({"cid": cid}).to_string())["error"]
            .take()
    };
    assert_eq!(send_command("KICK", &999.into())["description"], "no such client or leafnode id");
    assert_eq!(send_command("LDM", &999.into())["description"], "no such client id");
    assert_eq!(send_command("LDM", &cid), Value::Null);
    assert_eq!(a.info()["ldm"], true);

    let mut events = sys_subscriber(&server, "$SYS.ACCOUNT.A.DISCONNECT");
    assert_eq!(send_command("KICK", &cid), Value::Null);
    a.expect_closed();
    assert_eq!(events.message().json()["reason"], "Kicked");
}

fn reload_request_reloads_config(target: Target) {
    let server = target.config(CONFIG).start();
    let mut sys = login(&server, "sys");
    let reload = format!("SERVER.{}.RELOAD", server_id(&mut sys));
    server.write_config(format!("{CONFIG}no_such_key: 1"));
    assert!(
        sys_request(&mut sys, &reload, "")["error"]["description"]
            .to_string()
            .contains("no_such_key")
    );

    server.write_config(
        CONFIG.replace("  A {", "  C { users: [{user: c, password: hunter2}] }\nA {"),
    );
    assert_eq!(sys_request(&mut sys, &reload, "")["error"], Value::Null);
    assert_eq!(sys_request(&mut sys, "ACCOUNT.C.INFO", "")["data"]["account_name"], "C");
    assert_eq!(sys_request(&mut login(&server, "c"), "USER.INFO", "")["data"]["account"], "C");
}

fn lame_duck_event_is_published(target: Target) {
    let server = target.config(CONFIG).start();
    let mut events = sys_subscriber(&server, "$SYS.SERVER.*.LAMEDUCK");
    server.signal(Signal::USR2);
    assert_eq!(events.message().json()["name"], "alpha");
}

fn shutdown_is_the_last_event(target: Target) {
    let mut server = target.config(CONFIG).start();
    let _other = login(&server, "a");
    let mut events = sys_subscriber(&server, "$SYS.*.*.*");
    server.stop();
    let last = std::iter::from_fn(|| events.frame()).last().unwrap();
    assert!(Message::parse(&last).unwrap().subject.ends_with(".SHUTDOWN"));
}

fn no_system_account_gives_no_responders(target: Target) {
    let server = target.config("no_system_account: true").start();
    assert!(has_no_responders(&server.client().request("$SYS.REQ.USER.INFO", "")));
}

/// A server with the unrestricted user `all` in the same account as `b`.
fn with_observer(target: Target) -> Process {
    target.config(CONFIG.replace("user: b,", "user: all, password: hunter2}, {user: b,")).start()
}

fn response_is_sent_only_to_permitted_reply_subject(target: Target) {
    let server = with_observer(target);
    let (mut b, mut observer) = (login(&server, "b"), login(&server, "all"));
    observer.subscribe("secret 1");
    observer.subscribe("$JS.> 2");
    observer.subscribe("inbox 3");
    for reply in ["secret", "$JS.X", "inbox"] {
        b.publish(&format!("$SYS.REQ.USER.INFO {reply}"), "");
    }
    assert_eq!(observer.message().subject, "inbox");
}

fn response_to_disconnected_requester_is_sent_only_to_inbox(target: Target) {
    let server = with_observer(target);
    let mut observer = login(&server, "all");
    observer.subscribe("secret 1");
    observer.subscribe("_INBOX.* 2");
    let request = |reply| format!("PUB $SYS.REQ.ACCOUNT.PING.STATZ {reply} 0\r\n\r\n");
    for _ in 0..10 {
        // The parse error closes the connection in the same read, before the requests are handled.
        let mut requester = login(&server, "b");
        requester.send([request("secret"), request("_INBOX.left"), "NONSENSE\r\n".into()].concat());
        let response = observer.message();
        assert_eq!(response.subject, "_INBOX.left");
        assert_eq!(response.json()["data"]["account_statz"][0]["acc"], "B");
    }
}

fn embedded_server_rejects_reload_request_without_handler(target: Target) {
    let server = target.embed_config(CONFIG);
    let mut sys = Client::dial(server.address()).handshake(&connect_json("sys", "hunter2"));
    let reload = format!("SERVER.{}.RELOAD", server.info().server_id);
    assert_eq!(sys_request(&mut sys, &reload, "")["error"]["code"], 500);
    server.on_reload_request(|| Ok(()));
    assert_eq!(sys_request(&mut sys, &reload, "")["error"], Value::Null);
}

/// One response or event of each kind, with its subject.
fn samples(target: Target) -> Vec<(&'static str, Value)> {
    const REQUESTS: &[&str] = &[
        "SERVER.PING",
        "SERVER.PING.IDZ",
        "SERVER.PING.VARZ",
        "SERVER.PING.CONNZ",
        "SERVER.PING.SUBSZ",
        "SERVER.PING.ACCOUNTZ",
        "SERVER.PING.ROUTEZ",
        "SERVER.PING.LEAFZ",
        "SERVER.PING.GATEWAYZ",
        "SERVER.PING.JSZ",
        "SERVER.PING.HEALTHZ",
        "ACCOUNT.PING.STATZ",
        "ACCOUNT.SYS.STATZ",
        "ACCOUNT.SYS.CONNS",
        "ACCOUNT.SYS.LEAFZ",
        "USER.INFO",
    ];
    let server = target.config(CONFIG).start();
    let mut sys = login(&server, "sys");
    let mut samples: Vec<_> =
        REQUESTS.iter().map(|&it| (it, sys_request(&mut sys, it, ""))).collect();
    let events = [
        "$SYS.ACCOUNT.A.CONNECT",
        "$SYS.ACCOUNT.A.DISCONNECT",
        "$SYS.SERVER.ACCOUNT.A.CONNS",
        "$SYS.SERVER.*.CLIENT.AUTH.ERR",
        "$SYS.SERVER.*.STATSZ",
    ];
    let subscribers = events.map(|pattern| (pattern, sys_subscriber(&server, pattern)));
    drop(login(&server, "a"));
    fail_to_log_in(&server);
    samples.extend(subscribers.map(|(pattern, mut client)| (pattern, client.message().json())));
    samples
}

#[test]
#[ignore = "needs nats-server"]
fn response_and_event_fields_match_go_server() {
    let [theirs, ours] = [Target::Reference, Target::Tokio].map(samples);
    for ((name, theirs), (_, ours)) in theirs.iter().zip(&ours) {
        assert_eq!(field_differences(theirs, ours), [""; 0], "{name}");
    }
}

//! The gateway wire protocol, with the test acting as the remote server.

use std::net::TcpListener;

use natsd_e2e::Target::Tokio;
use natsd_e2e::{Client, WAIT_TIMEOUT, eventually, free_port};
use serde_json::{Value, json};

use crate::link_auth::{Single, assert_linked, listed};

const CONNECT: &str = "CONNECT {\"name\":\"X\",\"gateway\":\"x\"}\r\n";

/// The INFO of the cluster `x`, with `overrides`.
fn info(overrides: Value) -> String {
    let mut info = json!({"server_id": "X", "server_name": "x0", "gateway": "x", "headers": true,
                          "gateway_iom": true, "gateway_nrp": true});
    info.as_object_mut().unwrap().extend(overrides.as_object().unwrap().clone());
    format!("INFO {info}\r\n")
}

fn dial(cluster: &Single) -> Client {
    Client::dial(([127, 0, 0, 1], cluster.port).into())
}

/// Reads until the connection closes, and returns the last frame.
fn last_frame(link: &mut Client) -> String {
    String::from_utf8(std::iter::from_fn(|| link.frame()).last().unwrap_or_default()).unwrap()
}

/// The gateway listener of the cluster `x`.
struct Remote(TcpListener);

impl Remote {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn listed(&self) -> String {
        listed("x", "127.0.0.1", self.0.local_addr().unwrap().port(), "")
    }

    /// Accepts the next dial, and sends `info`.
    fn accept(&self, info: &str) -> Client {
        let mut accepted = None;
        eventually("the server dials", || {
            accepted = self.0.accept().ok();
            accepted.is_some()
        });
        let (stream, _) = accepted.unwrap();
        stream.set_nonblocking(false).unwrap();
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        let mut link = Client::from_stream(stream);
        link.send(info);
        link
    }

    /// Accepts the next dial, and completes the handshake.
    fn open(&self) -> Client {
        let mut link = self.accept(&info(json!({})));
        link.drain();
        link.send("PONG\r\n");
        link
    }
}

#[test]
fn info_describes_the_gateway_and_hides_jetstream_from_go() {
    let top = "server_name: a0, ports_file_dir: '.', jetstream { store_dir: store, domain: d }";
    let a = Single::start_with(Tokio.launch(), "a", "advertise: 'a.example'", top);
    let (info, url) = (dial(&a).info(), format!("a.example:{}", a.port));
    let expected = json!({"server_name": "a0", "gateway": "a", "gateway_url": url, "headers": true,
        "gateway_urls": [url], "gateway_iom": true, "gateway_nrp": true, "domain": "d",
        "natsd_jetstream": true, "jetstream": null, "connect_urls": null});
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&info[field], value, "{field}");
    }
    assert_eq!(a.process.dial().info()["cluster"], "a");
    assert_eq!(a.process.ports_file()["gateway"], json!([format!("nats://127.0.0.1:{}", a.port)]));
}

#[test]
fn inbound_links_are_told_of_members_that_come_and_go() {
    let cluster = |port, seed| {
        format!("cluster {{ listen: '127.0.0.1:{port}', routes: ['nats://127.0.0.1:{seed}'] }}")
    };
    let seed = free_port();
    let a0 = Single::start_with(Tokio.launch(), "a", "", &cluster(seed, seed));
    let mut link = dial(&a0);
    link.send([CONNECT, &info(json!({}))].concat());
    link.drain();
    let mut await_urls = |ports: &[u16]| {
        let urls = json!(Vec::from_iter(ports.iter().map(|port| format!("127.0.0.1:{port}"))));
        let read = || {
            let frame = link.raw_frame().expect("the link stays open");
            frame.strip_prefix(b"INFO ").map(|json| serde_json::from_slice::<Value>(json).unwrap())
        };
        let mut infos = std::iter::repeat_with(read).flatten();
        assert_eq!(
            infos.find(|info| info.get("gateway_cmd").is_none()).unwrap()["gateway_urls"],
            urls
        );
    };
    let a1 = Single::start_with(Tokio.launch(), "a", "", &cluster(free_port(), seed));
    await_urls(&[a0.port, a1.port]);
    drop(a1);
    await_urls(&[a0.port]);
}

#[test]
fn unauthenticated_peer_can_do_nothing() {
    let a = Single::start(Tokio.launch(), "a", "authorization { user: g, password: p }");
    let mut client = a.process.client();
    client.subscribe("private 1");
    let opening = info(json!({"gateway_urls": [format!("127.0.0.1:{}", free_port())]}));
    let (message, oversized) = ("RMSG $G private 1\r\nx\r\n", "x".repeat(100 << 10));
    for steps in [
        &[&*opening][..],
        &[message],
        &["PING\r\n"],
        &["CONNECT 1\r\n"],
        &["CONNECT ", &oversized],
        &["CONNECT {\"gateway\":\"x\\ny\",\"user\":\"g\",\"pass\":\"p\"}\r\n"],
        &[CONNECT, &opening, message],
    ] {
        let mut link = dial(&a);
        link.send(steps.concat());
        assert!(link.frame().is_none_or(|frame| frame.starts_with(b"-ERR '")), "{:.40}", steps[0]);
    }
    client.barrier();
    assert!(!a.process.log().contains("gateway \"x\""));
}

#[test]
fn peer_is_refused_by_name_unless_its_info_fits() {
    let remote = Remote::new();
    let a = Single::start(Tokio.launch(), "a", &(remote.listed() + "reject_unknown: true"));
    for (overrides, error) in [
        (json!({"gateway_iom": false}), "\"x\" has no interest-only mode"),
        (json!({"gateway_nrp": false}), "\"x\" has no interest-only mode"),
        (json!({"gateway": "y"}), "\"y\""),
    ] {
        let mut inbound = dial(&a);
        inbound.send([CONNECT, &info(overrides.clone())].concat());
        for mut link in [inbound, remote.accept(&info(overrides))] {
            let frame = last_frame(&mut link);
            assert!(frame.contains(error), "{frame}");
        }
    }
    let mut namesake = dial(&a);
    namesake.send(CONNECT.replace("\"x\"", "\"a\""));
    assert!(last_frame(&mut namesake).contains("both clusters have one name"));
}

#[test]
fn malformed_input_closes_only_that_link() {
    let remote = Remote::new();
    let a = Single::start(Tokio.launch(), "a", &remote.listed());
    let b = Single::start(Tokio.launch(), "b", &(a.listed("127.0.0.1") + "reject_unknown: true"));
    assert_linked([&a, &b]);
    // That link has waited for its INFO since the start.
    drop(remote.accept(""));
    let (long_line, renamed) = ("INFO ".repeat(60 << 10), info(json!({"gateway": "y"})));
    for bad in [
        "RMSG $G a\r\n",
        "RMSG $G a 1\r\ntoo long\r\n",
        "HMSG $G a 9 2\r\n",
        "RS+ $G a..b\r\n",
        "LS+ origin $G a\r\n",
        "PUB a 0\r\n\r\n",
        "INFO [\r\n",
        "INFO {\"gateway_cmd\":256}\r\n",
        "\0\r\n",
        CONNECT,
        &renamed,
        &long_line,
    ] {
        let mut inbound = dial(&a);
        inbound.send([CONNECT, &info(json!({}))].concat());
        for mut link in [inbound, remote.open()] {
            link.send(bad);
            let frame = last_frame(&mut link);
            // A reset may discard the error, if the server closes with input unread.
            assert!(frame.starts_with("-ERR '") || bad == long_line, "{bad:.40}: {frame}");
        }
    }
    assert_linked([&a, &b]);
    assert!(!b.process.log().contains("closed"));
}

#[test]
fn commands_and_unusable_gossip_are_harmless() {
    let remote = Remote::new();
    let a = Single::start_with(Tokio.launch(), "a", &remote.listed(), "debug: true");
    let mut link = remote.open();
    let gossip = |name: &str, url: &str| {
        info(json!({"gateway": name, "gateway_cmd": 1, "gateway_urls": [url]}))
    };
    let unused = format!("127.0.0.1:{}", free_port());
    for command in [2, 3, 9] {
        link.send(info(json!({"gateway_cmd": command, "gateway_cmd_payload": "JEc="})));
    }
    for name in ["", "a", "y\nz", &"y".repeat(256)] {
        link.send(gossip(name, &unused));
    }
    for url in ["", "127.0.0.1", &format!("u:p@{unused}"), &format!("{unused}/x"), "\n:1"] {
        link.send(gossip("y", url));
    }
    link.send(["A- $G\r\nA+ $G\r\n", &gossip("z", &unused)].concat());
    link.drain();
    a.process.wait_for_log("Error trying to connect to gateway \"z\"");
    assert_eq!(a.process.log().matches("Error trying").count(), 1);
}

#[test]
fn inbound_link_of_one_cluster_too_many_is_refused() {
    let url = format!("nats://127.0.0.1:{}", free_port());
    let entries: String = (0..1024).map(|n| format!("{{ name: c{n}, url: '{url}' }},")).collect();
    let a = Single::start(
        Tokio.launch(),
        "a",
        &format!("connect_backoff: true, gateways: [{entries}]"),
    );
    let mut link = dial(&a);
    link.send(CONNECT);
    assert!(last_frame(&mut link).contains("too many clusters"));
}

#[test]
fn stalled_link_is_closed_at_max_pending_and_dialled_again() {
    let remote = Remote::new();
    let a = Single::start_with(Tokio.launch(), "a", &remote.listed(), "max_pending: 2MB");
    let mut stalled = remote.open();
    stalled.send("RS+ $G big\r\n");
    stalled.drain();
    let (mut publisher, payload) = (a.process.client(), vec![b'x'; 256 << 10]);
    // The kernel's buffers hold some megabytes too.
    let is_closed = (0..256).any(|_| {
        publisher.publish("big", &payload);
        publisher.barrier();
        a.process.log().contains("Slow Consumer")
    });
    assert!(is_closed, "64 MiB were queued");
    drop(stalled);
    a.process.wait_for_log(r#"Gateway connection to "x" closed: Slow Consumer (Pending Bytes)"#);
    remote.open();
}

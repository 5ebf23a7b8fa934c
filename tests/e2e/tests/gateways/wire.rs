//! What natsd sends on a gateway link and what it accepts there, with the test as the other
//! cluster.

use std::net::{Ipv4Addr, TcpListener};

use natsd_e2e::{Client, Process, Target, WAIT_TIMEOUT, eventually, free_port};
use serde_json::{Value, json};

/// A natsd server in the cluster `home`, and the listeners of the other clusters.
struct Home {
    server: Process,
    port: u16,
    others: Vec<(&'static str, TcpListener)>,
}

impl Home {
    fn start(others: &[&'static str]) -> Self {
        let bind = |&name| (name, TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
        let (others, port): (Vec<_>, _) = (others.iter().map(bind).collect(), free_port());
        let remotes = String::from_iter(others.iter().map(|(name, listener)| {
            format!("{{ name: {name}, url: 'nats://{}' }}\n", listener.local_addr().unwrap())
        }));
        let config = format!(
            "gateway {{
                name: home, listen: '127.0.0.1:{port}', authorization {{}}, gateways: [{remotes}]
            }}"
        );
        Self { server: Target::Tokio.config(config).start(), port, others }
    }

    fn info(&self, cluster: usize) -> String {
        let (name, listener) = &self.others[cluster];
        let address = listener.local_addr().unwrap();
        let info = json!({
            "server_id": name, "server_name": name, "headers": true, "gateway": name,
            "gateway_url": address, "gateway_urls": [address], "gateway_iom": true,
            "gateway_nrp": true,
        });
        format!("INFO {info}\r\n")
    }

    /// Accepts the server's outbound link to a cluster, and answers its first PING with `interest`.
    /// Returns once the second PING has arrived.
    fn accept(&self, cluster: usize, interest: &str) -> Client {
        let (listener, mut accepted) = (&self.others[cluster].1, None);
        listener.set_nonblocking(true).unwrap();
        eventually("the server dials", || {
            accepted = listener.accept().ok();
            accepted.is_some()
        });
        let (stream, _) = accepted.unwrap();
        stream.set_nonblocking(false).unwrap();
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        let mut link = Client::from_stream(stream);
        for text in [self.info(cluster), format!("{interest}PONG\r\n")] {
            link.send(text);
            while link.raw_frame().unwrap() != b"PING\r\n" {}
        }
        link
    }

    /// Opens an inbound link from a cluster.
    fn dial(&self, cluster: usize) -> Client {
        let mut link = Client::dial((Ipv4Addr::LOCALHOST, self.port).into());
        link.info();
        let name = self.others[cluster].0;
        let connect = json!({"name": name, "gateway": name});
        link.send(format!("CONNECT {connect}\r\n{}", self.info(cluster)));
        link
    }
}

/// The lines that `link` has been sent for the global account, except for its `$SYS` requests.
fn lines(link: &mut Client) -> Vec<String> {
    let lines = link.drain().into_iter().map(|line| String::from_utf8(line).unwrap());
    lines
        .filter(|it| it.contains(" $G ") && !it.contains("$SYS"))
        .map(|it| it.trim_end().into())
        .collect()
}

#[test]
fn account_is_switched_to_interest_only_mode_before_its_interest() {
    let home = Home::start(&["far"]);
    let mut client = home.server.client();
    client.subscribe("plain 1");
    let mut link = home.dial(0);
    let mut commands = Vec::new();
    loop {
        let frame = link.raw_frame().unwrap();
        if frame == b"RS+ $G plain\r\n" {
            break;
        }
        let Some(json) = frame.strip_prefix(b"INFO ") else { continue };
        let info: Value = serde_json::from_slice(json).unwrap();
        // That is `$G` in Base64.
        if info["gateway_cmd_payload"] == "JEc=" && info["gateway"] == "home" {
            commands.push(info["gateway_cmd"].clone());
        }
    }
    assert_eq!(commands, [2, 3]);
}

#[test]
fn only_the_first_and_last_subscriber_are_advertised_and_never_another_cluster() {
    let home = Home::start(&["far", "other"]);
    let mut client = home.server.client();
    client.send("SUB early q 1\r\nSUB early q 2\r\n");
    client.barrier();
    let mut link = home.dial(0);
    assert_eq!(lines(&mut link), ["RS+ $G early q 1"]);
    let _other = home.accept(1, "RS+ $G elsewhere\r\nRS+ $G early q 1\r\n");
    for (input, expected) in [
        ("SUB a 3\r\nSUB a 4\r\nSUB a q 5\r\nSUB a q 6\r\n", &["RS+ $G a", "RS+ $G a q 1"][..]),
        ("UNSUB 1\r\nUNSUB 3\r\nUNSUB 5\r\n", &[]),
        ("UNSUB 2\r\nUNSUB 4\r\nUNSUB 6\r\n", &["RS- $G early q", "RS- $G a", "RS- $G a q"]),
    ] {
        client.send(input);
        client.barrier();
        assert_eq!(lines(&mut link), expected);
    }
}

#[test]
fn message_crosses_once_if_wanted_and_never_a_second_gateway() {
    let home = Home::start(&["far", "other"]);
    let interest = "RS+ $G a.*\r\nRS+ $G a.>\r\nRS+ $G a.b q 1\r\nA- X\r\nA+ X\r\nRS+ X b\r\n";
    let mut outbound = home.accept(0, interest);
    let mut client = home.server.client();
    client.send("PUB b 0\r\n\r\nPUB a.b 0\r\n\r\n");
    client.send("PUB a.c 0\r\n\r\n".repeat(4));
    client.barrier();
    assert_eq!(lines(&mut outbound), [&["RMSG $G a.b | q 0"][..], &["RMSG $G a.c 0"; 4]].concat());

    client.subscribe("a.* 1");
    let mut inbound = home.dial(1);
    inbound.send("RMSG $G a.b | q 0\r\n\r\nRMSG X b 0\r\n\r\n");
    inbound.send("RMSG $G a.c 0\r\n\r\n".repeat(4));
    inbound.drain();
    assert_eq!((client.received().len(), lines(&mut outbound)), (5, vec![]));
}

#[test]
fn queue_group_is_served_by_the_nearest_cluster_that_has_a_member() {
    let home = Home::start(&["far", "near"]);
    // The round trip to `near` begins after the one to `far`, and ends before it.
    let mut far = home.accept(0, "RS+ $G jobs q 1\r\n");
    let mut near = home.accept(1, "RS+ $G * q 1\r\n");
    for link in [&mut near, &mut far] {
        link.send("PONG\r\n");
        link.drain();
    }
    let mut client = home.server.client();
    let mut publish = |links: [&mut Client; 2]| {
        client.send("PUB jobs 0\r\n\r\n".repeat(20));
        (client.received().len(), links.map(|link| lines(link).len()))
    };
    assert_eq!(publish([&mut near, &mut far]), (0, [20, 0]));

    let mut member = home.server.client();
    member.subscribe("jobs q 1");
    assert_eq!(publish([&mut near, &mut far]), (0, [0, 0]));
    member.send("UNSUB 1\r\n");
    assert_eq!(member.received().len(), 20);

    near.send("RS- $G * q\r\n");
    near.drain();
    assert_eq!(publish([&mut near, &mut far]), (0, [0, 20]));
}

#[test]
fn operation_in_the_wrong_direction_closes_that_link() {
    let home = Home::start(&["far"]);
    let mut client = home.server.client();
    client.subscribe("a 1");
    for (mut link, input) in [
        (home.accept(0, ""), "RMSG $G a 0\r\n\r\n"),
        (home.dial(0), "RS+ $G b\r\n"),
        (home.dial(0), "LMSG edge $G a 0 0\r\n\r\n"),
    ] {
        link.send(input);
        let frames = Vec::from_iter(std::iter::from_fn(|| link.frame()));
        assert!(frames.last().is_some_and(|last| last.starts_with(b"-ERR")), "{input}");
        client.barrier();
    }
}

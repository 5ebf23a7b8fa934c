//! The limits on a plain client.

use natsd_e2e::Process;

use super::{
    CONTROL_LINE_EXCEEDED, Case, FLOOD_BYTES, PAYLOAD_EXCEEDED, client, expect_close,
    flood_until_closed,
};

pub(super) const CASES: &[Case] = &[
    Case {
        name: "payload",
        config: "",
        exceed: |server| {
            flood_until_closed(server, client(server), "PUB a 999999999\r\n", "x", PAYLOAD_EXCEEDED)
        },
    },
    Case {
        name: "header size",
        config: "",
        exceed: |server| {
            flood_until_closed(
                server,
                client(server),
                "HPUB a 999999998 999999999\r\n",
                "x",
                PAYLOAD_EXCEEDED,
            );
        },
    },
    Case {
        name: "control line",
        config: "",
        exceed: |server| {
            flood_until_closed(server, client(server), "SUB ", "x", CONTROL_LINE_EXCEEDED)
        },
    },
    Case {
        name: "control line of blanks",
        config: "",
        exceed: |server| {
            flood_until_closed(server, client(server), "PUB", " ", CONTROL_LINE_EXCEEDED)
        },
    },
    Case {
        name: "CONNECT before login",
        config: "",
        exceed: |server| {
            flood_until_closed(
                server,
                server.dial(),
                "CONNECT {\"name\":\"",
                "x",
                CONTROL_LINE_EXCEEDED,
            )
        },
    },
    Case {
        name: "message before login",
        config: "",
        exceed: |server| {
            flood_until_closed(
                server,
                server.dial(),
                "PUB a 1000000\r\n",
                "x",
                "Authentication Failure",
            );
        },
    },
    Case { name: "time before login", config: "", exceed: auth_timeout },
    Case {
        name: "connections, after sizes with no bytes",
        config: "max_connections: 600",
        exceed: connections,
    },
    Case { name: "subscriptions", config: "max_subscriptions: 10000", exceed: subscriptions },
    Case { name: "pending bytes", config: "write_deadline: '10m'", exceed: pending_bytes },
    Case {
        name: "pending bytes, of replies to its own input",
        config: "max_pending: 2MB, write_deadline: '10m'",
        exceed: |server| {
            flood_until_closed(server, client(server), "", "PING\r\n", "Slow Consumer")
        },
    },
];

fn auth_timeout(server: &Process) {
    let config =
        std::fs::read_to_string(server.path("server.conf")).expect("the config file is readable");
    server.reload(config.replace("timeout: 60", "timeout: 0.1"));
    server.dial().expect_error("Authentication Timeout");
}

/// The accepted clients declare payloads that total more than the memory cap, and never send them.
fn connections(server: &Process) {
    let mut clients: Vec<_> = (1..600).map(|_| client(server)).collect();
    for client in &mut clients {
        client.send("PING\r\nPUB a 1048576\r\nx");
        client.expect("PONG\r\n");
    }
    for _ in 0..100 {
        let mut late = server.dial();
        late.info();
        late.expect_error("maximum connections exceeded");
    }
}

fn subscriptions(server: &Process) {
    let mut client = client(server);
    for thousand in 0..20 {
        let sids = thousand * 1000..(thousand + 1) * 1000;
        client.send(sids.map(|sid| format!("SUB s.{sid} {sid}\r\n")).collect::<String>());
        let refusals = vec![b"-ERR 'maximum subscriptions exceeded'\r\n"; 1000 * (thousand / 10)];
        assert!(client.drain() == refusals, "after {thousand} thousand");
    }
}

fn pending_bytes(server: &Process) {
    let (mut subscriber, mut publisher) = (client(server), client(server));
    subscriber.subscribe("flood 1");
    let payload = vec![b'x'; 1 << 20];
    (0..FLOOD_BYTES / payload.len()).for_each(|_| publisher.publish("flood", &payload));
    publisher.barrier();
    drop(subscriber);
    expect_close(server, "Slow Consumer (Pending Bytes)");
}

//! TLS, WebSocket, the PROXY protocol and the Unix socket.

mod certificates;
mod chains;
mod keys;
mod ocsp;
mod official_clients;
mod proxy;
mod resumption;
mod tls;
mod unix;
mod websocket;
mod websocket_frames;
mod websocket_upgrade;

use std::io::{Read, Write};

use natsd_e2e::{Client, Message, Process};

const QUIET: &str = r#"{"verbose":false}"#;

/// Sends CONNECT on a stream whose INFO has been read, and waits until it is accepted.
#[track_caller]
fn connect_after_info<S: Read + Write>(stream: S) -> Client<S> {
    let mut client = Client::from_stream(stream);
    client.send(format!("CONNECT {QUIET}\r\n"));
    client.barrier();
    client
}

/// Checks that `client` receives its own messages of many sizes, which total more than the socket
/// buffers hold.
#[track_caller]
fn assert_round_trips<S: Read + Write>(client: &mut Client<S>) {
    let mut rng = fastrand::Rng::with_seed(1);
    let block: Vec<_> = (0..1021).map(|_| rng.u8(..)).collect();
    let sizes = [0, 1, 125, 126, 4096, 16_384, 16_385, 65_536, 300_000].into_iter();
    let payloads: Vec<_> = (sizes.chain([900_000; 8]))
        .map(|size| block.repeat(size / block.len() + 1)[..size].to_vec())
        .collect();
    client.subscribe("echo 1");
    payloads.iter().for_each(|payload| client.publish("echo", payload));
    for payload in payloads {
        assert!(client.message().payload == payload, "{} bytes were changed", payload.len());
    }
    client.barrier();
}

/// Asserts that the server closes the connection, with or without a TLS alert, before it sends any
/// data.
#[track_caller]
fn assert_closed_without_data(mut stream: impl Read) {
    let mut received = Vec::new();
    let timed_out = stream.read_to_end(&mut received).is_err_and(|error| {
        matches!(error.kind(), std::io::ErrorKind::WouldBlock | std::io::ErrorKind::TimedOut)
    });
    assert!(!timed_out, "the connection stayed open");
    assert_eq!(String::from_utf8_lossy(&received), "");
}

/// Floods `subscriber` until it is a slow consumer, and asserts that it receives complete messages
/// and then the `-ERR`. The server must have a small `max_pending`.
#[track_caller]
fn assert_slow_consumer_gets_err<S: Read + Write>(server: &Process, mut subscriber: Client<S>) {
    let payload = vec![b'x'; 100_000];
    subscriber.subscribe("flood 1");
    let mut publisher = server.client();
    let is_slow_consumer = (0..2000).any(|_| {
        publisher.publish("flood", &payload);
        publisher.barrier();
        server.log().contains("Slow Consumer Detected")
    });
    assert!(is_slow_consumer);
    let is_complete =
        |frame: &Vec<u8>| Message::parse(frame).is_some_and(|it| it.payload == payload);
    let last = std::iter::from_fn(|| subscriber.frame()).find(|frame| !is_complete(frame));
    assert_eq!(last.as_deref(), Some(&b"-ERR 'Slow Consumer'\r\n"[..]));
}

/// Publishes to `subscriber`, which does not read, until its socket is full. The last message is
/// then in the transport's buffer and not in the outbound queue, and must count all the same.
#[track_caller]
fn assert_transport_buffer_is_counted<S: Read + Write>(
    server: &Process,
    mut subscriber: Client<S>,
) {
    subscriber.subscribe("flood 1");
    let mut publisher = server.client();
    let is_counted = (0..2000).any(|_| {
        publisher.publish("flood", vec![b'x'; 100_000]);
        publisher.barrier();
        server.get("/varz").json()["pending_total"] != 0
    });
    assert!(is_counted);
    assert_eq!(server.get("/connz?sort=pending").json()["connections"][0]["pending_bytes"], 0);
}

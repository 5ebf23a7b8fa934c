//! Connections and subscriptions that come and go.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use fastrand::Rng;
use natsd_e2e::websocket::{OFFER_DEFLATE, WebSocket};
use natsd_e2e::{Client, pki};
use socket2::SockRef;

use super::{Round, Site};
use crate::api::hello;

/// Clients of every transport, which leave politely, abruptly, or before they are in.
pub(super) fn connections(site: &Site) -> Round<'_> {
    let websocket = site.hub.process().logged_address("Listening for websocket clients on ws");
    Box::new(move |rng| {
        let mut client = Client::dial(site.hub.address);
        reset_at_close(client.stream(), rng.bool());
        match rng.u8(..10) {
            0 => {}
            1 => {
                client.info();
                client.send(format!("CONNECT {}\r\n", hello(&format!("stranger{}", rng.u32(..)))));
                client.expect_error("Authorization Violation");
            }
            2 => {
                client.info();
                // The start of a TLS handshake.
                client.send(b"\x16\x03\x01\x02\x00\x01");
            }
            3 | 4 => {
                client.info();
                let trust = site.authority.client(None);
                let tls = pki::secure(client.into_stream(), trust, "localhost").expect("TLS works");
                visit(Client::over(tls), rng);
            }
            5 | 6 => {
                let stream = Client::dial(websocket).into_stream();
                reset_at_close(&stream, rng.bool());
                let offer = if rng.bool() { OFFER_DEFLATE } else { "" };
                visit(Client::over(WebSocket::open(stream, offer)), rng);
            }
            7 => visit(Client::dial([&site.peer, &site.leaf][rng.usize(..2)].address), rng),
            _ => visit(client, rng),
        }
    })
}

fn reset_at_close(stream: &TcpStream, reset: bool) {
    SockRef::from(stream).set_linger(reset.then_some(Duration::ZERO)).expect("SO_LINGER is set");
}

/// Hears its own message, and leaves with its subscriptions, perhaps in the middle of another.
fn visit<S: Read + Write>(mut client: Client<S>, rng: &mut Rng) {
    let subject = format!("visit.{:x}", rng.u64(..));
    client.send(format!("CONNECT {}\r\n", hello("app")));
    client.send(format!("SUB {subject} 1\r\nSUB {subject}.*.> group 2\r\n"));
    let payload = "x".repeat(rng.usize(..5000));
    client.publish(&subject, &payload);
    assert!(client.message().text() == payload);
    if rng.bool() {
        client.send(format!("PUB {subject} 100000\r\n{payload}"));
    }
}

/// Long-lived clients hold their latest subscriptions, each to a subject never seen before.
pub(super) fn subscriptions(site: &Site) -> Round<'_> {
    const HELD: usize = 200;
    let mut clients = [&site.hub, &site.peer, &site.leaf].map(|it| (it.client(), VecDeque::new()));
    let mut sids = 0..;
    Box::new(move |rng| {
        let (client, held) = &mut clients[rng.usize(..3)];
        for sid in sids.by_ref().take(19) {
            let rest = ["", ".*", ".*.last", ".>", &format!(" group{sid}")].map(String::from);
            client.send(format!("SUB churn.{sid}{} {sid}\r\n", rest[rng.usize(..rest.len())]));
            held.push_back(sid);
        }
        for sid in held.drain(..held.len().saturating_sub(HELD)) {
            client.send(format!("UNSUB {sid}\r\n"));
        }
        let once = format!("once.{:x}", rng.u64(..));
        client.send(format!("SUB {once} once\r\nUNSUB once 1\r\n"));
        (0..2).for_each(|_| client.publish(&once, ""));
        assert_eq!(client.drain().len(), 1, "a subscription for one message");
    })
}

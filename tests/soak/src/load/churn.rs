//! Connection and subscription churn.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use fastrand::Rng;
use natsd_e2e::websocket::{OFFER_DEFLATE, WebSocket};
use natsd_e2e::{Client, pki};
use socket2::SockRef;

use super::{Deployment, Round};
use crate::api::connect_json;

/// Clients on every transport, which close normally, reset, or disconnect before authenticating.
pub(super) fn connections(deployment: &Deployment) -> Round<'_> {
    let websocket =
        deployment.hub.process().logged_address("Listening for websocket clients on ws");
    Box::new(move |rng| {
        let mut client = Client::dial(deployment.hub.address);
        reset_at_close(client.stream(), rng.bool());
        match rng.u8(..10) {
            0 => {}
            1 => {
                client.info();
                client.send(format!(
                    "CONNECT {}\r\n",
                    connect_json(&format!("stranger{}", rng.u32(..)))
                ));
                client.expect_error("Authorization Violation");
            }
            2 => {
                client.info();
                // The start of a TLS handshake.
                client.send(b"\x16\x03\x01\x02\x00\x01");
            }
            3 | 4 => {
                client.info();
                let tls_config = deployment.authority.client(None);
                let tls = pki::tls_connect(client.into_stream(), tls_config, "localhost")
                    .expect("TLS works");
                short_session(Client::from_stream(tls), rng);
            }
            5 | 6 => {
                let stream = Client::dial(websocket).into_stream();
                reset_at_close(&stream, rng.bool());
                let offer = if rng.bool() { OFFER_DEFLATE } else { "" };
                short_session(Client::from_stream(WebSocket::open(stream, offer)), rng);
            }
            7 => short_session(
                Client::dial([&deployment.peer, &deployment.leaf][rng.usize(..2)].address),
                rng,
            ),
            _ => short_session(client, rng),
        }
    })
}

fn reset_at_close(stream: &TcpStream, reset: bool) {
    SockRef::from(stream).set_linger(reset.then_some(Duration::ZERO)).expect("SO_LINGER is set");
}

/// Connects, receives its own message, and disconnects without unsubscribing, sometimes in the
/// middle of a PUB.
fn short_session<S: Read + Write>(mut client: Client<S>, rng: &mut Rng) {
    let subject = format!("visit.{:x}", rng.u64(..));
    client.send(format!("CONNECT {}\r\n", connect_json("app")));
    client.send(format!("SUB {subject} 1\r\nSUB {subject}.*.> group 2\r\n"));
    let payload = "x".repeat(rng.usize(..5000));
    client.publish(&subject, &payload);
    assert!(client.message().text() == payload);
    if rng.bool() {
        client.send(format!("PUB {subject} 100000\r\n{payload}"));
    }
}

/// Long-lived clients subscribe to ever new subjects, and keep only their latest subscriptions.
pub(super) fn subscriptions(deployment: &Deployment) -> Round<'_> {
    const MAX_SUBSCRIPTIONS: usize = 200;
    let mut clients = [&deployment.hub, &deployment.peer, &deployment.leaf]
        .map(|it| (it.client(), VecDeque::new()));
    let mut sids = 0..;
    Box::new(move |rng| {
        let (client, active_sids) = &mut clients[rng.usize(..3)];
        for sid in sids.by_ref().take(19) {
            let rest = ["", ".*", ".*.last", ".>", &format!(" group{sid}")].map(String::from);
            client.send(format!("SUB churn.{sid}{} {sid}\r\n", rest[rng.usize(..rest.len())]));
            active_sids.push_back(sid);
        }
        for sid in active_sids.drain(..active_sids.len().saturating_sub(MAX_SUBSCRIPTIONS)) {
            client.send(format!("UNSUB {sid}\r\n"));
        }
        let once = format!("once.{:x}", rng.u64(..));
        client.send(format!("SUB {once} once\r\nUNSUB once 1\r\n"));
        (0..2).for_each(|_| client.publish(&once, ""));
        assert_eq!(client.drain().len(), 1, "a subscription for one message");
    })
}

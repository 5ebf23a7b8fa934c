//! Tests a toy client against the server, with no socket and no waiting.
//!
//! `cargo run -p nats-core --features testing --example test_a_client`

use std::time::Duration;

use nats_core::ConnectionId;
use nats_core::protocol::{ClientOp, Limits, Message, Parsed, ServerOp};
use nats_core::testing::TestServer;
use nats_core::testing::strategy::{Cuts, cuts, subject};
use proptest::prelude::*;

/// The client under test. Yours goes here.
#[derive(Default)]
struct Client {
    unread: Vec<u8>,
    unsent: Vec<u8>,
    payloads: Vec<Vec<u8>>,
}

impl Client {
    fn send(&mut self, op: ClientOp<'_>) {
        op.encode(&mut self.unsent);
    }

    fn handle_input(&mut self, bytes: &[u8]) {
        self.unread.extend_from_slice(bytes);
        while let Parsed::Complete { op, len } = ServerOp::parse(&self.unread, &Limits::default())
            .expect("the server sends valid protocol")
        {
            match op {
                ServerOp::Ping => ClientOp::Pong.encode(&mut self.unsent),
                ServerOp::Msg { message, .. } => self.payloads.push(message.payload.to_vec()),
                _ => {}
            }
            self.unread.drain(..len);
        }
    }
}

/// Passes bytes in both directions until neither side has more to send.
fn exchange(client: &mut Client, server: &mut TestServer, id: ConnectionId, cuts: &Cuts) {
    loop {
        server.send(id, &std::mem::take(&mut client.unsent));
        cuts.split(&server.receive(id)).for_each(|piece| client.handle_input(piece));
        if client.unsent.is_empty() {
            return;
        }
    }
}

fn main() {
    let config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    proptest!(config, |(subject in subject(), payload: Vec<u8>, cuts in cuts())| {
        let (mut client, mut server) = (Client::default(), TestServer::default());
        let id = server.connect();
        client.send(ClientOp::Connect(b"{}"));
        client.send(ClientOp::Sub { subject: subject.as_bytes(), queue: None, sid: b"1" });

        for _minute in 0..60 {
            exchange(&mut client, &mut server, id, &cuts);
            server.advance(Duration::from_secs(60));
        }

        client.send(ClientOp::Pub(Message::new(subject.as_bytes(), &payload)));
        exchange(&mut client, &mut server, id, &cuts);
        prop_assert_eq!(client.payloads, [payload]);
    });
    println!("After an idle hour the client gets its message, wherever its input is cut.");
}

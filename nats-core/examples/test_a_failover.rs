//! Property-tests a client through the crashes of the servers in a cluster.
//!
//! `cargo run -p nats-core --features testing --example test_a_failover`

use std::time::Duration;

use nats_core::ConnectionId;
use nats_core::config::Options;
use nats_core::protocol::{ClientOp, Info, Limits, Parsed, ServerOp};
use nats_core::testing::TestNetwork;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};

const SERVERS: usize = 3;

/// The client under test. Yours goes here.
struct Client {
    /// The naive client ignores the addresses that a server announces in INFO.
    is_naive: bool,
    addresses: Vec<String>,
    /// The number of a server, and the connection to it.
    connection: Option<(usize, ConnectionId)>,
    received: Vec<String>,
}

impl Client {
    /// Reads its input, and reconnects if its connection has ended.
    fn poll(&mut self, network: &mut TestNetwork) {
        self.connection.take_if(|&mut (index, id)| !network.server(index).is_open(id));
        self.connection = self.connection.or_else(|| self.connect(network));
        let Some((index, id)) = self.connection else { return };
        let input = network.server(index).receive(id);
        let mut rest = &input[..];
        while let Ok(Parsed::Complete { op, len }) = ServerOp::parse(rest, &Limits::default()) {
            match op {
                ServerOp::Info(json) if !self.is_naive => {
                    self.addresses = Info::from_json(json).unwrap().connect_urls;
                }
                ServerOp::Msg { message, .. } => {
                    self.received.push(String::from_utf8_lossy(message.payload).into());
                }
                ServerOp::Ping => network.server(index).send(id, b"PONG\r\n"),
                _ => {}
            }
            rest = &rest[len..];
        }
    }

    /// Connects to the first server that is up, and subscribes.
    fn connect(&self, network: &mut TestNetwork) -> Option<(usize, ConnectionId)> {
        self.addresses.iter().find_map(|address| {
            let index = network.find(address)?;
            let (server, mut bytes) = (network.server(index), Vec::new());
            let id = server.connect();
            ClientOp::Connect(br#"{"verbose":false,"protocol":1}"#).encode(&mut bytes);
            ClientOp::Sub { subject: b"news", queue: None, sid: b"1" }.encode(&mut bytes);
            // A server announces changes of its cluster only after a client's first PING.
            ClientOp::Ping.encode(&mut bytes);
            server.send(id, &bytes);
            server.is_open(id).then_some((index, id))
        })
    }
}

#[derive(Debug, Clone, Copy)]
enum Step {
    /// Another client publishes through this server, if it is up.
    Publish(usize),
    /// This server crashes, after the one that crashed before has come back.
    Crash(usize),
}

/// The property: while at most one server is down, the client gets each message once, in order.
fn check(is_naive: bool, seed: u64, steps: &[Step]) -> Result<(), TestCaseError> {
    let mut network = TestNetwork::cluster(SERVERS, Options::default(), seed)?;
    let addresses = vec![network.address(0)];
    let mut client = Client { is_naive, addresses, connection: None, received: Vec::new() };
    client.poll(&mut network);

    let (mut published, mut down) = (Vec::new(), None);
    for &step in steps {
        match step {
            Step::Publish(index) if down == Some(index) => {}
            Step::Publish(index) => {
                let (server, text) = (network.server(index), published.len().to_string());
                let (publisher, size) = (server.connect(), text.len());
                let input = format!("CONNECT {{}}\r\nPUB news {size}\r\n{text}\r\n");
                server.send(publisher, input.as_bytes());
                server.hang_up(publisher);
                published.push(text);
            }
            Step::Crash(index) => {
                if let Some(earlier) = down.replace(index) {
                    network.server(earlier).restart();
                    network.advance(Duration::from_secs(5));
                    client.poll(&mut network);
                }
                network.server(index).crash();
            }
        }
        client.poll(&mut network);
    }
    prop_assert_eq!(client.received, published);
    Ok(())
}

fn test(is_naive: bool) -> Result<(), TestError<(u64, Vec<Step>)>> {
    let step =
        prop_oneof![(0..SERVERS).prop_map(Step::Publish), (0..SERVERS).prop_map(Step::Crash)];
    let config =
        Config { failure_persistence: None, rng_seed: RngSeed::Fixed(0), ..Config::default() };
    let cases = (any::<u64>(), prop::collection::vec(step, 0..12));
    TestRunner::new(config).run(&cases, |(seed, steps)| check(is_naive, seed, &steps))
}

fn main() {
    test(false).expect("the client that learns its cluster's addresses is correct");
    println!("The client that learns its cluster's addresses gets every message.");

    let Err(TestError::Fail(reason, (seed, steps))) = test(true) else {
        panic!("the naive client was not caught");
    };
    println!("The naive client fails with the seed {seed} after {steps:?}:\n{reason}");
}

//! Property-tests the worker of a work queue, through redeliveries and power cuts.
//!
//! `cargo run -p nats-core --features testing --example test_a_worker`

use std::time::Duration;

use nats_core::ConnectionId;
use nats_core::protocol::{ClientOp, Headers, Limits, Message, Parsed, ServerOp};
use nats_core::testing::TestServer;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};

const ACK_WAIT: Duration = Duration::from_secs(30);

/// The worker under test. Yours goes here.
#[derive(Clone)]
struct Worker {
    /// The naive worker trusts that a job is delivered only once.
    is_naive: bool,
    /// The worker's database: the orders that it has charged for.
    charged: Vec<String>,
}

impl Worker {
    fn handle(&mut self, order: String) {
        if self.is_naive || !self.charged.contains(&order) {
            self.charged.push(order);
        }
    }
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Submit,
    /// The worker takes a job, and acknowledges it after this many seconds.
    Work(u64),
    /// The worker takes a job, and its ack never reaches the server.
    WorkAndLoseAck,
    PowerCut,
}

/// The property: whatever the steps, each accepted order is charged exactly once.
fn check(mut worker: Worker, seed: u64, steps: &[Step]) -> Result<(), TestCaseError> {
    let mut server = TestServer::with_seed("jetstream: enabled".parse()?, seed)?;
    let mut client = connect(&mut server);
    let stream = r#"{"name":"JOBS","subjects":["jobs"],"retention":"workqueue"}"#;
    request(&mut server, client, "$JS.API.STREAM.CREATE.JOBS", stream);
    let consumer =
        r#"{"stream_name":"JOBS","config":{"durable_name":"w","ack_policy":"explicit"}}"#;
    request(&mut server, client, "$JS.API.CONSUMER.CREATE.JOBS.w", consumer);

    let mut orders = Vec::new();
    for &step in steps {
        match step {
            Step::Submit => {
                let order = format!("order {}", orders.len());
                let ack = request(&mut server, client, "jobs", &order);
                prop_assert!(ack.is_some_and(|ack| !ack.payload.contains("error")));
                orders.push(order);
            }
            Step::Work(seconds) => _ = work(&mut worker, &mut server, client, Some(seconds)),
            Step::WorkAndLoseAck => _ = work(&mut worker, &mut server, client, None),
            Step::PowerCut => {
                server.crash();
                server.restart();
                client = connect(&mut server);
            }
        }
    }

    // Let every missing ack time out, and work off the queue.
    server.advance(ACK_WAIT);
    while work(&mut worker, &mut server, client, Some(0)) {}
    worker.charged.sort();
    orders.sort();
    prop_assert_eq!(worker.charged, orders);
    Ok(())
}

/// Gives the worker the next job, and acknowledges it after `seconds`. False if there is no job.
fn work(
    worker: &mut Worker,
    server: &mut TestServer,
    client: ConnectionId,
    seconds: Option<u64>,
) -> bool {
    let pull = request(server, client, "$JS.API.CONSUMER.MSG.NEXT.JOBS.w", r#"{"no_wait":true}"#);
    let Some(job) = pull else { return false };
    worker.handle(job.payload);
    if let Some(seconds) = seconds {
        server.advance(Duration::from_secs(seconds));
        send(server, client, ClientOp::Pub(Message::new(&job.reply, b"+ACK")));
    }
    true
}

fn connect(server: &mut TestServer) -> ConnectionId {
    let client = server.connect();
    send(server, client, ClientOp::Connect(br#"{"verbose":false,"headers":true}"#));
    send(server, client, ClientOp::Sub { subject: b"inbox", queue: None, sid: b"1" });
    client
}

fn send(server: &mut TestServer, client: ConnectionId, op: ClientOp<'_>) {
    let mut bytes = Vec::new();
    op.encode(&mut bytes);
    server.send(client, &bytes);
}

struct Response {
    payload: String,
    reply: Vec<u8>,
}

/// Returns the response, unless that is a status such as "404 No Messages".
fn request(
    server: &mut TestServer,
    client: ConnectionId,
    subject: &str,
    body: &str,
) -> Option<Response> {
    let message = Message::new(subject.as_bytes(), body.as_bytes()).with_reply(b"inbox");
    send(server, client, ClientOp::Pub(message));
    let output = server.receive(client);
    let mut rest = &output[..];
    while let Ok(Parsed::Complete { op, len }) = ServerOp::parse(rest, &Limits::default()) {
        if let ServerOp::Msg { message, .. } = op {
            let payload = String::from_utf8_lossy(message.payload).into();
            let response = Response { payload, reply: message.reply.unwrap_or_default().into() };
            return Headers::parse(message.headers).unwrap().status().is_none().then_some(response);
        }
        rest = &rest[len..];
    }
    panic!("no response to {message:?}");
}

fn test(is_naive: bool) -> Result<(), TestError<(u64, Vec<Step>)>> {
    let step = prop_oneof![
        4 => Just(Step::Submit),
        4 => (0..45u64).prop_map(Step::Work),
        2 => Just(Step::PowerCut),
        1 => Just(Step::WorkAndLoseAck),
    ];
    let config =
        Config { failure_persistence: None, rng_seed: RngSeed::Fixed(0), ..Config::default() };
    let cases = (any::<u64>(), prop::collection::vec(step, 0..20));
    let worker = Worker { is_naive, charged: Vec::new() };
    TestRunner::new(config).run(&cases, |(seed, steps)| check(worker.clone(), seed, &steps))
}

fn main() {
    test(false).expect("the worker that checks its database is correct");
    println!("The worker that checks its database charges for each order once.");

    let Err(TestError::Fail(reason, (seed, steps))) = test(true) else {
        panic!("the naive worker was not caught");
    };
    println!("The naive worker fails with the seed {seed} after {steps:?}:\n{reason}");
}

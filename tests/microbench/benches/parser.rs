//! Benchmarks the public encoders and parsers on a buffer filled with one kind of operation.

use std::hint::black_box;

use criterion::{Criterion, Throughput};
use nats_core::protocol::{ClientOp, Limits, Message, Parsed, ServerOp};

const OPERATIONS: usize = 1000;

fn main() {
    let small = Message::new(b"orders.eu.new", &[b'x'; 16]);
    let messages = [
        ("16 B", small),
        ("1 KiB", Message::new(small.subject, &[b'x'; 1024])),
        ("reply", small.with_reply(b"_INBOX.0123456789abcdefghijkl.1")),
        ("headers", small.with_headers(b"NATS/1.0\r\nNats-Msg-Id: 1\r\n\r\n")),
    ];
    let mut criterion = Criterion::default().configure_from_args();
    for (name, message) in messages {
        client(&mut criterion, &format!("PUB {name}"), ClientOp::Pub(message));
        server(&mut criterion, &format!("MSG {name}"), ServerOp::Msg { sid: b"17", message });
    }
    client(
        &mut criterion,
        "SUB",
        ClientOp::Sub { subject: b"orders.*.new", queue: None, sid: b"17" },
    );
    criterion.final_summary();
}

fn client(criterion: &mut Criterion, name: &str, op: ClientOp<'_>) {
    let limits = Limits::default();
    let parse = |input: &[u8]| length(ClientOp::parse(input, &limits).unwrap());
    measure(criterion, name, |wire| black_box(&op).encode(wire), parse);
}

fn server(criterion: &mut Criterion, name: &str, op: ServerOp<'_>) {
    let limits = Limits::default();
    let parse = |input: &[u8]| length(ServerOp::parse(input, &limits).unwrap());
    measure(criterion, name, |wire| black_box(&op).encode(wire), parse);
}

fn length<T>(parsed: Parsed<T>) -> usize {
    match black_box(parsed) {
        Parsed::Complete { len, .. } => len,
        Parsed::Incomplete { .. } => panic!("the input holds whole operations"),
    }
}

fn measure(
    criterion: &mut Criterion,
    name: &str,
    encode: impl Fn(&mut Vec<u8>),
    parse: impl Fn(&[u8]) -> usize,
) {
    let fill = |wire: &mut Vec<u8>| {
        wire.clear();
        (0..OPERATIONS).for_each(|_| encode(wire));
    };
    let mut wire = Vec::new();
    fill(&mut wire);
    let mut group = criterion.benchmark_group(name);
    group.throughput(Throughput::Elements(OPERATIONS as u64));
    group.bench_function("encode", |bencher| bencher.iter(|| fill(&mut wire)));
    group.bench_function("parse", |bencher| {
        bencher.iter(|| {
            let mut rest = black_box(&wire[..]);
            while !rest.is_empty() {
                rest = &rest[parse(rest)..];
            }
        });
    });
}

//! The heap stays within what the limits allow.

use allocation_counter::measure;
use nats_core::testing::TestServer;
use nats_core::testing::strategy::pattern;
use natsd_properties::seeded;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::malformed::{CONNECT, malformed};

const TIGHT_LIMITS: &str = "max_control_line: 128, max_payload: 512, max_pending: 2KB, max_subs: 4";

/// The heap that [`TIGHT_LIMITS`] allows one client: its outbound queue, one inbound message, one
/// copy per subscription, and the subscriptions. The factor of 4 is for half-empty and spare
/// buffers.
const MAX_HEAP: u64 = 4 * (2048 + 5 * (128 + 512) + 4 * 128);

/// The heap bytes that the server retains after one round per prefix. In each round a client
/// subscribes to `patterns` under the prefix, and the subscriptions end by UNSUB, by reaching an
/// UNSUB count, or by disconnecting.
fn retained_after_rounds(patterns: &[String], prefixes: impl Iterator<Item = usize>) -> i64 {
    let mut server = TestServer::default();
    let heap = measure(|| {
        for prefix in prefixes {
            let client = server.connect();
            for (sid, pattern) in patterns.iter().enumerate() {
                let pattern = format!("{prefix:0200}.{pattern}");
                let queue = if sid % 2 == 0 { "" } else { &pattern };
                let subject = pattern.replace(['*', '>'], "x");
                let ending = match sid % 3 {
                    0 => format!("UNSUB {sid}\r\n"),
                    1 => format!("UNSUB {sid} 1\r\nPUB {subject} 0\r\n\r\n"),
                    _ => String::new(),
                };
                server.send(client, format!("SUB {pattern} {queue} {sid}\r\n{ending}").as_bytes());
            }
            server.hang_up(client);
        }
    });
    heap.bytes_current
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_flood_from_a_client_that_never_reads_stays_within_the_heap_limit(
        opening in malformed(3),
        unfinished in select(&["", "", "PUB ", "PUB a 999999999\r\n", "CONNECT {", "PING"]),
        flood in prop_oneof![
            malformed(2).prop_map(|malformed| malformed.0),
            select(&[" ", "a", "\r", "PING\r\n", "SUB > 1\r\nPUB a 0\r\n\r\n"]).prop_map(Vec::from),
        ],
    ) {
        let flood = flood.repeat(3 * MAX_HEAP as usize / flood.len().max(1));
        let input = [CONNECT, &opening.0, unfinished.as_bytes(), &flood].concat();
        let mut server = TestServer::new(TIGHT_LIMITS.parse()?)?;
        let client = server.connect();
        let heap = measure(|| input.chunks(1500).for_each(|read| server.send(client, read)));
        prop_assert!(heap.bytes_max <= MAX_HEAP, "{} bytes held", heap.bytes_max);
    }

    #[test]
    fn a_declared_size_takes_no_memory_until_its_bytes_arrive(
        declared in 100_000..=1usize << 20,
        reads in vec(1..2000usize, 0..8),
    ) {
        let mut server = TestServer::default();
        let client = server.connect();
        let heap = measure(|| {
            server.send(client, format!("PUB a {declared}\r\n").as_bytes());
            reads.iter().for_each(|&size| server.send(client, &[0; 2000][..size]));
        });
        let arrived = reads.iter().sum::<usize>() as u64;
        prop_assert!(heap.bytes_max <= 1024 + 3 * arrived, "{} bytes held", heap.bytes_max);
    }

    #[test]
    fn the_router_retains_no_memory_for_removed_subscriptions(patterns in vec(pattern(), 3)) {
        let with_one_name = retained_after_rounds(&patterns, [0; 12].into_iter());
        let with_many_names = retained_after_rounds(&patterns, 0..12);
        // Hash tables may have grown differently, but by less than the size of 11 leaked prefixes.
        prop_assert!(with_many_names < with_one_name + 11 * 200, "{with_many_names} bytes kept");
    }
}

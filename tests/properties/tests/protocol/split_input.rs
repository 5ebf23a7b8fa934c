//! Behaviour does not depend on how input is split into reads, or output into writes.

use nats_core::testing::TestServer;
use nats_core::testing::strategy::{client_frame, cuts};
use nats_core::{ConnectionId, Server, Stats, Time};
use natsd_properties::frame::Frame;
use natsd_properties::seeded;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::malformed::{CONNECT, malformed};

const CONFIGS: &[&str] = &[
    "",
    "max_control_line: 64, max_subscriptions: 2",
    "authorization { token: t }",
    r#"mappings { "*": [{destination: x, weight: 50}, {destination: y, weight: 50}] }"#,
];

const SUBSCRIPTIONS: &[u8] = b"SUB > all\r\nSUB > a one\r\nSUB > a other\r\n";

const NOW: Time = Time::UNIX_EPOCH;

/// The output and open state of a sender and a subscriber, and the server's counters.
fn outcome<'a>(
    config: &str,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> ([(String, bool); 2], Stats) {
    let mut server = TestServer::new(config.parse().unwrap()).unwrap();
    let [sender, subscriber] = [server.connect(), server.connect()];
    server.send(subscriber, &[CONNECT, SUBSCRIPTIONS].concat());
    pieces.into_iter().for_each(|piece| server.send(sender, piece));
    let ends = [sender, subscriber]
        .map(|client| (server.receive(client).escape_ascii().to_string(), server.is_open(client)));
    (ends, server.stats())
}

/// Takes the output of connection `id` through a socket that accepts at most `capacity` bytes.
pub(crate) fn read_at_most(
    server: &mut Server,
    id: ConnectionId,
    capacity: usize,
    now: Time,
) -> Vec<u8> {
    let mut read = Vec::new();
    server.write_with(id, now, |offered| {
        let taken = offered.len().min(capacity - read.len());
        read.extend_from_slice(&offered[..taken]);
        Some(taken)
    });
    read
}

/// The frames that a subscriber receives, and whether it stays connected. Each of `steps` is the
/// sender's input and the number of bytes that the subscriber's socket then accepts.
fn subscriber_frames(
    config: &str,
    steps: impl Iterator<Item = (Vec<u8>, usize)>,
) -> (Vec<Frame>, bool) {
    let mut server = Server::new(config.parse().unwrap(), [0; 32], NOW).unwrap();
    let [sender, subscriber] = [(); 2].map(|()| server.accept(None, NOW));
    server.handle_input(sender, CONNECT, NOW);
    server.handle_input(subscriber, &[CONNECT, SUBSCRIPTIONS].concat(), NOW);
    let mut received = server.take_output(subscriber, NOW);
    for (input, capacity) in steps {
        server.handle_input(sender, &input, NOW);
        server.take_output(sender, NOW);
        received.extend(read_at_most(&mut server, subscriber, capacity, NOW));
    }
    received.extend(server.take_output(subscriber, NOW));
    (Frame::all(&received), server.is_open(subscriber))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_output_does_not_depend_on_where_the_input_is_split(
        config in select(CONFIGS),
        input in malformed(16),
        cuts in cuts(),
    ) {
        let input = [CONNECT, &input.0].concat();
        prop_assert_eq!(outcome(config, cuts.split(&input)), outcome(config, [&input[..]]));
    }

    #[test]
    fn a_slow_subscriber_receives_the_same_frames_as_a_fast_one_until_the_slow_consumer_error(
        steps in vec((client_frame(), prop_oneof![0..60usize, 0..20_000usize]), 1..40),
        is_limited: bool,
    ) {
        let inputs = || steps.iter().map(|(frame, capacity)| (frame.to_bytes(), *capacity));
        let (all, _) = subscriber_frames("", inputs().map(|(input, _)| (input, usize::MAX)));
        let config = if is_limited { "max_payload: 30k, max_pending: 45k" } else { "" };
        let (mut received, is_open) = subscriber_frames(config, inputs());
        if is_open || !is_limited {
            prop_assert_eq!(received, all);
        } else {
            prop_assert_eq!(received.pop(), Some(Frame::Err("Slow Consumer".into())));
            prop_assert_eq!(&received, &all[..received.len()]);
        }
    }
}

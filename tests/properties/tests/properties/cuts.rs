//! Where the network cuts a stream, in either direction, makes no difference.

use nats_core::testing::TestServer;
use nats_core::testing::strategy::{client_frame, cuts};
use nats_core::{ConnectionId, Server, Stats, Time};
use natsd_properties::frame::Frame;
use natsd_properties::seeded;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use crate::noise::{CONNECT, noise};

const CONFIGS: &[&str] = &[
    "",
    "max_control_line: 64, max_subscriptions: 2",
    "authorization { token: t }",
    r#"mappings { "*": [{destination: x, weight: 50}, {destination: y, weight: 50}] }"#,
];

const LISTEN: &[u8] = b"SUB > all\r\nSUB > a one\r\nSUB > a other\r\n";

const NOW: Time = Time::UNIX_EPOCH;

/// What a sender and a listener hear, whether they stay connected, and the counters.
fn outcome<'a>(
    config: &str,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> ([(String, bool); 2], Stats) {
    let mut server = TestServer::new(config.parse().unwrap()).unwrap();
    let [sender, listener] = [server.connect(), server.connect()];
    server.send(listener, &[CONNECT, LISTEN].concat());
    pieces.into_iter().for_each(|piece| server.send(sender, piece));
    let ends = [sender, listener]
        .map(|client| (server.receive(client).escape_ascii().to_string(), server.is_open(client)));
    (ends, server.stats())
}

/// What a socket with only so much `room` takes.
pub(crate) fn read_at_most(
    server: &mut Server,
    id: ConnectionId,
    room: usize,
    now: Time,
) -> Vec<u8> {
    let mut read = Vec::new();
    server.write_with(id, now, |offered| {
        let taken = offered.len().min(room - read.len());
        read.extend_from_slice(&offered[..taken]);
        Some(taken)
    });
    read
}

/// What a listener hears if after each publish its socket takes only so many bytes, and whether
/// it stays connected.
fn hear(config: &str, turns: impl Iterator<Item = (Vec<u8>, usize)>) -> (Vec<Frame>, bool) {
    let mut server = Server::new(config.parse().unwrap(), [0; 32], NOW).unwrap();
    let [sender, listener] = [(); 2].map(|()| server.accept(None, NOW));
    server.handle_input(sender, CONNECT, NOW);
    server.handle_input(listener, &[CONNECT, LISTEN].concat(), NOW);
    let mut heard = server.take_output(listener, NOW);
    for (input, room) in turns {
        server.handle_input(sender, &input, NOW);
        server.take_output(sender, NOW);
        heard.extend(read_at_most(&mut server, listener, room, NOW));
    }
    heard.extend(server.take_output(listener, NOW));
    (Frame::all(&heard), server.is_open(listener))
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_output_does_not_depend_on_where_the_input_is_cut(
        config in select(CONFIGS),
        input in noise(16),
        cuts in cuts(),
    ) {
        let input = [CONNECT, &input.0].concat();
        prop_assert_eq!(outcome(config, cuts.split(&input)), outcome(config, [&input[..]]));
    }

    #[test]
    fn a_slow_reader_hears_what_a_quick_one_does_until_it_is_told_that_it_is_too_slow(
        turns in vec((client_frame(), prop_oneof![0..60usize, 0..20_000usize]), 1..40),
        is_limited: bool,
    ) {
        let inputs = || turns.iter().map(|(frame, room)| (frame.to_bytes(), *room));
        let (all, _) = hear("", inputs().map(|(input, _)| (input, usize::MAX)));
        let config = if is_limited { "max_payload: 30k, max_pending: 45k" } else { "" };
        let (mut heard, stayed) = hear(config, inputs());
        if stayed || !is_limited {
            prop_assert_eq!(heard, all);
        } else {
            prop_assert_eq!(heard.pop(), Some(Frame::Err("Slow Consumer".into())));
            prop_assert_eq!(&heard, &all[..heard.len()]);
        }
    }
}

//! Each limit is enforced exactly, to the byte or to the second.

use std::time::Duration;

use nats_core::testing::TestServer;
use nats_core::testing::strategy::cuts;
use nats_core::{Server, Time};
use natsd_properties::frame::Frame;
use natsd_properties::seeded;
use proptest::prelude::*;

use crate::malformed::CONNECT;
use crate::split_input::read_at_most;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_publish_is_refused_exactly_when_its_line_or_payload_is_too_long(
        line in 62..=66usize,
        size in 98..=102usize,
        (verb, middle) in prop_oneof![Just(("PUB", "")), Just(("PUB", " r")), Just(("HPUB", " 0"))],
        cuts in cuts(),
    ) {
        let mut server = TestServer::new("max_control_line: 64, max_payload: 100".parse()?)?;
        let client = server.connect();
        server.send(client, CONNECT);
        server.receive(client);

        let arguments = format!("{:a>line$}", format!("{middle} {size}"));
        let input = format!("{verb} {arguments}\r\n{}\r\n", "x".repeat(size));
        cuts.split(input.as_bytes()).for_each(|piece| server.send(client, piece));
        let answer = match (line, size) {
            (65.., _) => Frame::Err("maximum control line exceeded".into()),
            (_, 101..) => Frame::Err("Maximum Payload Violation".into()),
            _ => Frame::Ok,
        };
        prop_assert_eq!(Frame::all(&server.receive(client)), [answer]);
    }

    #[test]
    fn a_client_is_a_slow_consumer_exactly_when_its_backlog_outlasts_the_write_deadline(
        pings in 1..40usize,
        bytes_per_second in 0..30usize,
    ) {
        let start = Time::UNIX_EPOCH;
        let mut server = Server::new("write_deadline: 10s".parse()?, [0; 32], start)?;
        let client = server.accept(None, start);
        server.take_output(client, start);
        server.handle_input(client, "PING\r\n".repeat(pings).as_bytes(), start);
        server.write_with(client, start, |_| Some(0));

        for second in 1..=10 {
            prop_assert_eq!(server.stats().slow_consumers, 0);
            let now = start + Duration::from_secs(second);
            read_at_most(&mut server, client, bytes_per_second, now);
            server.handle_timeout(now);
        }
        let is_late = pings * "PONG\r\n".len() > 10 * bytes_per_second;
        prop_assert_eq!(server.stats().slow_consumers, u64::from(is_late));
    }
}

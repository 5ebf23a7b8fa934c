//! More subscriptions on one subject, and more messages in one read, than generated sessions have.

use nats_core::testing::TestServer;
use natsd_properties::frame::Frame;
use natsd_properties::seeded;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

const PUB: &str = "PUB a 0\r\n\r\n";

/// How many messages each sid in `0..sids` receives when one client sends `input`.
fn deliveries(input: &str, sids: usize) -> Vec<usize> {
    let mut server = TestServer::default();
    let client = server.connect();
    server.send(client, input.as_bytes());
    let mut counts = vec![0; sids];
    for frame in Frame::all(&server.receive(client)) {
        if let Frame::Msg { sid, .. } = frame {
            counts[sid.parse::<usize>().unwrap()] += 1;
        }
    }
    counts
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn an_unsub_count_is_exact_for_each_of_many_subscriptions(
        counts in vec(0..10usize, 1..80),
        before in 0..6usize,
    ) {
        let subs: String = (0..counts.len()).map(|sid| format!("SUB a {sid}\r\n")).collect();
        let unsubs: String =
            counts.iter().enumerate().map(|(sid, max)| format!("UNSUB {sid} {max}\r\n")).collect();
        let input = [subs, PUB.repeat(before), unsubs, PUB.repeat(10)].concat();
        let expected = Vec::from_iter(counts.iter().map(|&max| max.max(before)));
        prop_assert_eq!(deliveries(&input, counts.len()), expected);
    }

    #[test]
    fn every_member_of_a_queue_group_gets_a_share(
        patterns in vec(select(&["a", "*", ">"]), 1..6),
    ) {
        const SHARE: usize = 80;
        let subs: String =
            patterns.iter().enumerate().map(|(sid, to)| format!("SUB {to} q {sid}\r\n")).collect();
        let got = deliveries(&(subs + &PUB.repeat(SHARE * patterns.len())), patterns.len());
        prop_assert_eq!(got.iter().sum::<usize>(), SHARE * patterns.len());
        prop_assert!(got.iter().all(|&count| count >= SHARE / 3), "{got:?}");
    }
}

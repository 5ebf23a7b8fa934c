//! Core traffic, of which nothing may be lost.

use fastrand::Rng;
use natsd_e2e::Message;

use super::{Round, Site};
use crate::api::log_in;

/// A payload that tells its `number`. Most are small, and a few span several reads.
pub(super) fn numbered(number: u64, rng: &mut Rng) -> String {
    let size = if rng.u8(..100) == 0 { rng.usize(..50_000) } else { rng.usize(..300) };
    format!("{number} {}", "x".repeat(size))
}

/// Subscribers on the hub, across a route and across a leaf link get each message once, in order.
pub(super) fn in_order(site: &Site) -> Round<'_> {
    let nodes = [&site.hub, &site.peer, &site.leaf];
    let mut subscribers = nodes.map(|node| (node.name, site.subscriber(node, "steady.*")));
    let (mut publisher, mut numbers) = (site.hub.client(), 0..);
    Box::new(move |rng| {
        let run: Vec<_> = numbers.by_ref().take(20).map(|n| (n, numbered(n, rng))).collect();
        for (number, payload) in &run {
            publisher.publish(&format!("steady.{number}"), payload);
        }
        publisher.barrier();
        for (name, subscriber) in &mut subscribers {
            for (number, payload) in &run {
                let message = subscriber.message();
                assert_eq!(message.subject, format!("steady.{number}"), "on the {name}");
                assert!(message.text() == payload, "message {number} is damaged on the {name}");
            }
            subscriber.barrier();
        }
    })
}

/// Requests to a service in another account, which leaves one in ten unanswered.
pub(super) fn requests(site: &Site) -> Round<'_> {
    let (mut asker, mut service) = (site.hub.client(), log_in(site.hub.address, "service"));
    asker.subscribe("answers.* 1");
    service.subscribe("ask.* workers 1");
    let mut number = 0;
    Box::new(move |rng| {
        number += 1;
        asker.publish(&format!("ask.{number} answers.{number}"), number.to_string());
        let request = service.message();
        if rng.u8(..10) > 0 {
            service.publish(&request.reply.expect("a reply subject"), &request.payload);
            assert_eq!(asker.message().text(), number.to_string());
        }
    })
}

/// A subscriber reads nothing of a flood, and is cut off.
pub(super) fn slow_consumers(site: &Site) -> Round<'_> {
    let mut publisher = site.hub.client();
    let payload = vec![b'x'; 256 << 10];
    let count = || site.hub.process().get("/varz").json()["slow_consumers"].as_u64();
    Box::new(move |_| {
        let (mut subscriber, before) = (site.hub.client(), count());
        subscriber.subscribe("flood 1");
        let is_cut_off = (0..100).any(|_| {
            (0..4).for_each(|_| publisher.publish("flood", &payload));
            publisher.barrier();
            count() > before
        });
        assert!(is_cut_off, "100 MiB wait for a subscriber");
        while subscriber.frame().is_some_and(|frame| Message::parse(&frame).is_some()) {}
        subscriber.expect_closed();
    })
}

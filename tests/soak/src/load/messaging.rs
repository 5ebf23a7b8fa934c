//! Core NATS traffic. No message may be lost.

use fastrand::Rng;
use natsd_e2e::Message;

use super::{Deployment, Round};
use crate::api::log_in;

/// A payload that starts with `number`. Most payloads are small, and a few span several reads.
pub(super) fn numbered(number: u64, rng: &mut Rng) -> String {
    let size = if rng.u8(..100) == 0 { rng.usize(..50_000) } else { rng.usize(..300) };
    format!("{number} {}", "x".repeat(size))
}

/// Subscribers on the hub, across a route and across a leaf link get each message once, in order.
pub(super) fn in_order(deployment: &Deployment) -> Round<'_> {
    let nodes = [&deployment.hub, &deployment.peer, &deployment.leaf];
    let mut subscribers = nodes.map(|node| (node.name, deployment.subscriber(node, "steady.*")));
    let (mut publisher, mut numbers) = (deployment.hub.client(), 0..);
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
pub(super) fn requests(deployment: &Deployment) -> Round<'_> {
    let (mut requester, mut service) =
        (deployment.hub.client(), log_in(deployment.hub.address, "service"));
    requester.subscribe("answers.* 1");
    service.subscribe("ask.* workers 1");
    let mut number = 0;
    Box::new(move |rng| {
        number += 1;
        requester.publish(&format!("ask.{number} answers.{number}"), number.to_string());
        let request = service.message();
        if rng.u8(..10) > 0 {
            service.publish(&request.reply.expect("a reply subject"), &request.payload);
            assert_eq!(requester.message().text(), number.to_string());
        }
    })
}

/// A subscriber does not read during a flood, and must be disconnected as a slow consumer.
pub(super) fn slow_consumers(deployment: &Deployment) -> Round<'_> {
    let mut publisher = deployment.hub.client();
    let payload = vec![b'x'; 256 << 10];
    let count = || deployment.hub.process().get("/varz").json()["slow_consumers"].as_u64();
    Box::new(move |_| {
        let (mut subscriber, before) = (deployment.hub.client(), count());
        subscriber.subscribe("flood 1");
        let is_disconnected = (0..100).any(|_| {
            (0..4).for_each(|_| publisher.publish("flood", &payload));
            publisher.barrier();
            count() > before
        });
        assert!(is_disconnected, "the subscriber is still connected after 100 MiB");
        while subscriber.frame().is_some_and(|frame| Message::parse(&frame).is_some()) {}
        subscriber.expect_closed();
    })
}

//! Message delivery over a leaf connection, before and after either end is killed.

use natsd_e2e::{Process, eventually};

use crate::{Pair, in_both_roles, publish_each, received, subjects, subscriber, sync};

in_both_roles!(
    traffic_flows_both_ways_and_resumes_after_either_end_restarts,
    interest_is_resent_after_other_end_restarts,
    local_queue_members_are_preferred_over_remote_ones,
    request_gets_no_responders_after_leaf_interest_is_removed,
);

fn traffic_flows_both_ways_and_resumes_after_either_end_restarts(pair: Pair) {
    let (mut hub, mut leaf) = pair.start();
    check_both_ways(&hub, &leaf, "first");
    hub.restart();
    check_both_ways(&hub, &leaf, "second");
    leaf.restart();
    check_both_ways(&hub, &leaf, "third");
}

/// Checks ordering, wildcards, requests and queue groups in both directions. Every subject starts
/// with `round`, so that interest from an earlier call cannot match.
pub(crate) fn check_both_ways(one: &Process, other: &Process, round: &str) {
    for (from, to, direction) in [(one, other, "there"), (other, one, "back")] {
        let prefix = format!("{round}-{direction}");
        check_order_and_wildcards(from, to, &prefix);
        check_request(from, to, &prefix);
        check_queue_group(from, to, &prefix);
    }
}

fn check_order_and_wildcards(from: &Process, to: &Process, prefix: &str) {
    let patterns = ["n.even", "*.odd", ">"];
    let mut subscribers = patterns.map(|pattern| subscriber(to, &format!("{prefix}.{pattern} 1")));
    sync(from, to);
    let mut publisher = from.client();
    for number in 0..500 {
        let padded = number.to_string() + &" ".repeat(if number == 250 { 300_000 } else { 0 });
        publisher.publish(&format!("{prefix}.n.{}", ["even", "odd"][number % 2]), padded);
    }
    publisher.barrier();
    sync(from, to);
    for (subscriber, (first, step)) in subscribers.iter_mut().zip([(0, 2), (1, 2), (0, 1)]) {
        let numbers = received(subscriber).into_iter().map(|it| it.text().trim().parse::<u32>());
        assert_eq!(
            numbers.collect::<Result<Vec<_>, _>>(),
            Ok((first..500).step_by(step).collect())
        );
    }
}

fn check_request(from: &Process, to: &Process, prefix: &str) {
    let (mut service, mut requester) = (subscriber(to, &format!("{prefix}-ask 1")), from.client());
    sync(from, to);
    let headers = "NATS/1.0\r\nA: b\r\n\r\n";
    requester.send(format!(
        "SUB {prefix}-inbox 1\r\nHPUB {prefix}-ask {prefix}-inbox 18 20\r\n{headers}hi\r\n"
    ));
    let request = service.message();
    assert_eq!((&*request.headers, request.text()), (headers, "hi"));
    service.publish(&request.reply.unwrap(), "ho");
    assert_eq!(requester.message().text(), "ho");
}

fn check_queue_group(from: &Process, to: &Process, prefix: &str) {
    let groups = ["a", "a", "b"];
    let mut members = groups.map(|group| subscriber(to, &format!("{prefix}-jobs {group} 1")));
    sync(from, to);
    publish_each(from, &[&*format!("{prefix}-jobs"); 100]);
    sync(from, to);
    let [first, second, alone] = members.each_mut().map(|member| received(member).len());
    assert_eq!((first + second, alone), (100, 100));
    assert!(first > 0 && second > 0, "{first} and {second}");
}

fn interest_is_resent_after_other_end_restarts(pair: Pair) {
    let (mut hub, mut leaf) = pair.start();
    for _ in 0..2 {
        let mut waiting = ["kept.* 1", "kept.a group 1"].map(|it| subscriber(&leaf, it));
        hub.restart();
        sync(&hub, &leaf);
        publish_each(&hub, &["kept.a"]);
        sync(&hub, &leaf);
        waiting.iter_mut().for_each(|client| assert_eq!(subjects(client), ["kept.a"]));
        std::mem::swap(&mut hub, &mut leaf);
    }
}

fn local_queue_members_are_preferred_over_remote_ones(pair: Pair) {
    let (hub, leaf) = pair.start();
    let mut members = [&hub, &leaf].map(|server| subscriber(server, "jobs group 1"));
    sync(&hub, &leaf);
    publish_each(&hub, &["jobs"; 30]);
    publish_each(&leaf, &["jobs"; 50]);
    sync(&hub, &leaf);
    assert_eq!(members.each_mut().map(|member| received(member).len()), [30, 50]);
}

fn request_gets_no_responders_after_leaf_interest_is_removed(pair: Pair) {
    let (hub, mut leaf) = pair.start();
    let mut service = subscriber(&leaf, "ask 1");
    service.subscribe("other group 2");
    sync(&hub, &leaf);
    service.send("UNSUB 1\r\n");
    service.barrier();
    sync(&hub, &leaf);
    assert!(hub.client().request("ask", "").headers.contains("503"));
    leaf.kill();
    eventually("the hub has closed the leaf connection", || crate::links(&hub).is_empty());
    assert!(hub.client().request("other", "").headers.contains("503"));
}

//! Messages across a link, before and after either end is killed.

use natsd_e2e::{Process, eventually};

use crate::{Pair, in_both_roles, publish_each, received, settle, subjects, subscriber};

in_both_roles!(
    traffic_flows_both_ways_and_again_after_each_end_is_killed,
    subscriptions_outlive_a_restart_of_the_other_end,
    queue_members_nearby_come_before_those_across_the_link,
    ended_interest_leaves_a_request_without_responders,
);

fn traffic_flows_both_ways_and_again_after_each_end_is_killed(pair: Pair) {
    let (mut hub, mut leaf) = pair.start();
    check_both_ways(&hub, &leaf, "first");
    hub.restart();
    check_both_ways(&hub, &leaf, "second");
    leaf.restart();
    check_both_ways(&hub, &leaf, "third");
}

/// Every subject starts with `round`, so that nothing is left over from an earlier one.
pub(crate) fn check_both_ways(one: &Process, other: &Process, round: &str) {
    for (from, to, way) in [(one, other, "there"), (other, one, "back")] {
        let prefix = format!("{round}-{way}");
        check_order_and_wildcards(from, to, &prefix);
        check_request(from, to, &prefix);
        check_queue_group(from, to, &prefix);
    }
}

fn check_order_and_wildcards(from: &Process, to: &Process, prefix: &str) {
    let patterns = ["n.even", "*.odd", ">"];
    let mut subscribers = patterns.map(|pattern| subscriber(to, &format!("{prefix}.{pattern} 1")));
    settle(from, to);
    let mut publisher = from.client();
    for number in 0..500 {
        let padded = number.to_string() + &" ".repeat(if number == 250 { 300_000 } else { 0 });
        publisher.publish(&format!("{prefix}.n.{}", ["even", "odd"][number % 2]), padded);
    }
    publisher.barrier();
    settle(from, to);
    for (subscriber, (first, step)) in subscribers.iter_mut().zip([(0, 2), (1, 2), (0, 1)]) {
        let numbers = received(subscriber).into_iter().map(|it| it.text().trim().parse::<u32>());
        assert_eq!(
            numbers.collect::<Result<Vec<_>, _>>(),
            Ok((first..500).step_by(step).collect())
        );
    }
}

fn check_request(from: &Process, to: &Process, prefix: &str) {
    let (mut service, mut asker) = (subscriber(to, &format!("{prefix}-ask 1")), from.client());
    settle(from, to);
    let headers = "NATS/1.0\r\nA: b\r\n\r\n";
    asker.send(format!(
        "SUB {prefix}-inbox 1\r\nHPUB {prefix}-ask {prefix}-inbox 18 20\r\n{headers}hi\r\n"
    ));
    let request = service.message();
    assert_eq!((&*request.headers, request.text()), (headers, "hi"));
    service.publish(&request.reply.unwrap(), "ho");
    assert_eq!(asker.message().text(), "ho");
}

fn check_queue_group(from: &Process, to: &Process, prefix: &str) {
    let groups = ["a", "a", "b"];
    let mut members = groups.map(|group| subscriber(to, &format!("{prefix}-jobs {group} 1")));
    settle(from, to);
    publish_each(from, &[&*format!("{prefix}-jobs"); 100]);
    settle(from, to);
    let [first, second, alone] = members.each_mut().map(|member| received(member).len());
    assert_eq!((first + second, alone), (100, 100));
    assert!(first > 0 && second > 0, "{first} and {second}");
}

fn subscriptions_outlive_a_restart_of_the_other_end(pair: Pair) {
    let (mut hub, mut leaf) = pair.start();
    for _ in 0..2 {
        let mut waiting = ["kept.* 1", "kept.a group 1"].map(|it| subscriber(&leaf, it));
        hub.restart();
        settle(&hub, &leaf);
        publish_each(&hub, &["kept.a"]);
        settle(&hub, &leaf);
        waiting.iter_mut().for_each(|client| assert_eq!(subjects(client), ["kept.a"]));
        std::mem::swap(&mut hub, &mut leaf);
    }
}

fn queue_members_nearby_come_before_those_across_the_link(pair: Pair) {
    let (hub, leaf) = pair.start();
    let mut members = [&hub, &leaf].map(|server| subscriber(server, "jobs group 1"));
    settle(&hub, &leaf);
    publish_each(&hub, &["jobs"; 30]);
    publish_each(&leaf, &["jobs"; 50]);
    settle(&hub, &leaf);
    assert_eq!(members.each_mut().map(|member| received(member).len()), [30, 50]);
}

fn ended_interest_leaves_a_request_without_responders(pair: Pair) {
    let (hub, mut leaf) = pair.start();
    let mut service = subscriber(&leaf, "ask 1");
    service.subscribe("other group 2");
    settle(&hub, &leaf);
    service.send("UNSUB 1\r\n");
    service.barrier();
    settle(&hub, &leaf);
    assert!(hub.client().request("ask", "").headers.contains("503"));
    leaf.kill();
    eventually("the hub has noticed", || crate::links(&hub).is_empty());
    assert!(hub.client().request("other", "").headers.contains("503"));
}

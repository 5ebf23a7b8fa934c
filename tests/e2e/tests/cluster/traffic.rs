//! Message delivery across routes.

use std::collections::BTreeMap;

use natsd_e2e::{Client, Message, eventually};

use crate::nodes::{Node, PLAIN, Settings, await_interest, await_mesh, has_responders};
use crate::{Mix, in_every_mix};

in_every_mix!(
    traffic_resumes_after_nodes_are_killed_and_restarted,
    queue_group_delivery_follows_route_weights,
    route_interest_is_removed_with_last_subscription,
    route_import_and_export_permissions_apply_and_reload,
);

const COUNT: usize = 200;
const HEADERS: &str = "NATS/1.0\r\nKey: value\r\n\r\n";

/// Checks order, wildcards, headers, queue groups and request-reply between all `nodes`.
pub(crate) fn check_traffic(nodes: &[Node]) {
    let run = format!("r{:x}", fastrand::u32(..));
    let mut clients: Vec<_> = nodes.iter().map(|node| node.process.client()).collect();
    for (index, client) in clients.iter_mut().enumerate() {
        client.subscribe(&format!("{run}.all.> all"));
        client.subscribe(&format!("{run}.*.*.x second"));
        client.subscribe(&format!("{run}.work workers work"));
        client.subscribe(&format!("{run}.ask.{index} ask"));
    }
    each_pair(&mut clients, |_, one, other| await_interest(one, other));
    each_pair(&mut clients, |index, responder, requester| {
        requester.send(format!("SUB {run}.inbox inbox\r\n"));
        requester.publish(&format!("{run}.ask.{index} {run}.inbox"), "question");
        let request = responder.message();
        responder.publish(&request.reply.unwrap(), "answer");
        assert_eq!(requester.message().text(), "answer");
        requester.send("UNSUB inbox\r\n");
        assert!(!has_responders(requester, &format!("{run}.nobody")));
    });

    for (index, client) in clients.iter_mut().enumerate() {
        for number in 0..COUNT {
            client.publish(&format!("{run}.work"), format!("{index} {number}"));
            client.publish(&format!("{run}.all.{index}"), number.to_string());
        }
        let (subject, size) = (format!("{run}.all.{index}.x"), HEADERS.len());
        client.send(format!("HPUB {subject} {size} {size}\r\n{HEADERS}\r\n"));
    }
    let mut work = Vec::new();
    for client in &mut clients {
        let mut received = read_until_end_markers(client, 2 * nodes.len());
        work.extend(received.remove(&format!("{run}.work")).unwrap_or_default());
        for index in 0..nodes.len() {
            assert!(
                received[&format!("{run}.all.{index}")]
                    .iter()
                    .cloned()
                    .eq((0..COUNT).map(|it| it.to_string()))
            );
        }
    }
    assert_eq!(work.len(), COUNT * nodes.len());
    work.sort();
    work.dedup();
    assert_eq!(work.len(), COUNT * nodes.len());
}

fn each_pair(clients: &mut [Client], mut visit: impl FnMut(usize, &mut Client, &mut Client)) {
    for first in 0..clients.len() {
        for second in (0..clients.len()).filter(|&second| second != first) {
            let [one, other] = clients.get_disjoint_mut([first, second]).unwrap();
            visit(first, one, other);
        }
    }
}

/// Reads until `count` messages with headers have arrived, and returns all payloads by subject.
fn read_until_end_markers(client: &mut Client, mut count: usize) -> BTreeMap<String, Vec<String>> {
    let mut received = BTreeMap::<_, Vec<_>>::new();
    while count > 0 {
        let message = client.message();
        count -= usize::from(message.headers == HEADERS);
        received.entry(message.subject.clone()).or_default().push(message.text().into());
    }
    client.barrier();
    received
}

fn traffic_resumes_after_nodes_are_killed_and_restarted(mix: Mix) {
    let mut nodes = PLAIN.mesh(mix);
    check_traffic(&nodes);
    for restarted in [2, 0] {
        nodes[restarted].process.restart();
        await_mesh(&nodes);
        check_traffic(&nodes);
    }
}

fn queue_group_delivery_follows_route_weights(mix: Mix) {
    let nodes = PLAIN.mesh(mix);
    let [mut light, mut publisher, mut heavy] = nodes.each_ref().map(|node| node.process.client());
    (0..9).for_each(|sid| heavy.subscribe(&format!("work q {sid}")));
    light.subscribe("work q 0");
    for member in [&mut light, &mut heavy] {
        member.subscribe("end end");
        await_interest(member, &mut publisher);
    }
    publisher.send("PUB work 0\r\n\r\n".repeat(2000) + "PUB end 0\r\n\r\n");
    let [light, heavy] = [light, heavy].map(|mut member| {
        std::iter::repeat_with(|| member.message()).take_while(|it| it.sid != "end").count()
    });
    assert_eq!(light + heavy, 2000);
    // The mean is 200, and these bounds are over seven standard deviations from it.
    assert!((100..300).contains(&light), "{light}");
}

fn route_interest_is_removed_with_last_subscription(mix: Mix) {
    let nodes = PLAIN.mesh(mix);
    for (near, far) in [(0, 1), (1, 0)] {
        let (mut subscriber, mut publisher) =
            (nodes[near].process.client(), nodes[far].process.client());
        subscriber.send("SUB a 1\r\nSUB a 2\r\nSUB b q 3\r\nSUB c 4\r\nUNSUB 4 1\r\nUNSUB 1\r\n");
        await_interest(&mut subscriber, &mut publisher);
        assert!(["a", "b", "c"].iter().all(|subject| has_responders(&mut publisher, subject)));
        eventually("the auto-unsubscribe removes the interest", || {
            !has_responders(&mut publisher, "c")
        });
        drop(subscriber);
        for subject in ["a", "b"] {
            eventually("the interest is gone", || !has_responders(&mut publisher, subject));
        }
    }
}

/// Publishes to each of `subjects` and then to `end`. Returns the subjects that `subscriber`
/// receives before `end`.
fn delivered_subjects(
    publisher: &mut Client,
    subscriber: &mut Client,
    subjects: &[&str],
) -> Vec<String> {
    subjects.iter().chain(&["end"]).for_each(|subject| publisher.publish(subject, ""));
    let messages = std::iter::repeat_with(|| subscriber.message());
    messages.map(|Message { subject, .. }| subject).take_while(|it| it != "end").collect()
}

fn route_import_and_export_permissions_apply_and_reload([first, second, _]: Mix) {
    let cluster = "name: c, permissions { import { deny: 'x.in' }, export { deny: 'x.out' } }";
    let open = PLAIN.node(second, &[]);
    let restricted = Settings { cluster, ..PLAIN }.node(first, &[open.port]);
    await_mesh([&open, &restricted]);
    let [mut inside, mut outside] = [&restricted, &open].map(|node| {
        node.process
            .dial()
            .handshake(r#"{"verbose":false,"echo":false,"headers":true,"no_responders":true}"#)
    });
    let subjects = ["x.in", "x.out", "x.free"];
    for client in [&mut inside, &mut outside] {
        subjects.iter().chain(&["end"]).for_each(|it| client.subscribe(&format!("{it} {it}")));
    }
    await_interest(&mut inside, &mut outside);
    await_interest(&mut outside, &mut inside);
    assert_eq!(delivered_subjects(&mut outside, &mut inside, &subjects), ["x.out", "x.free"]);
    assert_eq!(delivered_subjects(&mut inside, &mut outside, &subjects), ["x.in", "x.free"]);

    let cluster = "name: c, permissions { import { deny: 'x.free' }, export { deny: 'x.free' } }";
    restricted.process.reload(Settings { cluster, ..PLAIN }.config(restricted.port, &[open.port]));
    await_mesh([&open, &restricted]);
    await_interest(&mut inside, &mut outside);
    await_interest(&mut outside, &mut inside);
    assert_eq!(delivered_subjects(&mut outside, &mut inside, &subjects), ["x.in", "x.out"]);
    assert_eq!(delivered_subjects(&mut inside, &mut outside, &subjects), ["x.in", "x.out"]);
}

//! Which subscribers receive a message, and which gateways it crosses.

use natsd_e2e::{Client, MemberConfig, Process, Supercluster, start_leaf};

use crate::{Pairing, in_every_pairing};

in_every_pairing!(
    every_server_and_leaf_reaches_every_other_once,
    message_crosses_once_and_only_to_clusters_that_want_it,
);

const COUNT: usize = 50;

/// Publishes from each running server and each of `leaves`, and checks that each of them receives
/// every message once and in order, that a queue group with a member on each receives every message
/// once, and that each answers the requests of the others.
pub(crate) fn check_traffic(servers: &Supercluster, leaves: &[&Process]) {
    let run = format!("r{:x}", fastrand::u32(..));
    let members = servers.running().into_iter().map(|server| servers[server].client());
    let mut clients: Vec<Client> = members.chain(leaves.iter().map(|it| it.client())).collect();
    for (index, client) in clients.iter_mut().enumerate() {
        client.subscribe(&format!("{run}.all.* wildcard"));
        client.subscribe(&format!("{run}.all.> second"));
        client.subscribe(&format!("{run}.all.* workers member"));
        client.subscribe(&format!("{run}.ask.{index} ask"));
    }
    servers.sync(leaves);

    let count = clients.len();
    for (from, to) in (0..count).flat_map(|from| (0..count).map(move |to| (from, to))) {
        let Ok([requester, responder]) = clients.get_disjoint_mut([from, to]) else { continue };
        let inbox = format!("{run}.inbox.{from}.{to}");
        requester.send(format!("SUB {inbox} inbox\r\nPUB {run}.ask.{to} {inbox} 0\r\n\r\n"));
        let request = responder.message();
        responder.publish(&request.reply.unwrap(), "answer");
        let answer = requester.message();
        assert_eq!((answer.text(), &answer.subject), ("answer", &inbox));
        requester.send("UNSUB inbox\r\n");
    }

    for (index, client) in clients.iter_mut().enumerate() {
        for number in 0..COUNT {
            let subject = format!("{run}.all.{index}");
            client.publish_with(&subject, &[("Key", "value")], number.to_string());
        }
        // The PONG may come after messages, which `subscribe` keeps.
        client.subscribe(&format!("{run}.unused unused"));
    }
    servers.sync(leaves);
    let mut work = Vec::new();
    for client in &mut clients {
        let received = client.received();
        assert!(received.iter().all(|it| it.headers == "NATS/1.0\r\nKey: value\r\n\r\n"));
        for (sid, index) in (0..count).flat_map(|it| [("wildcard", it), ("second", it)]) {
            let subject = format!("{run}.all.{index}");
            let of_publisher = received.iter().filter(|it| it.sid == sid && it.subject == subject);
            let numbers: Vec<usize> = of_publisher.map(|it| it.text().parse().unwrap()).collect();
            assert_eq!(numbers, Vec::from_iter(0..COUNT), "{sid} from client {index}");
        }
        let of_group = received.into_iter().filter(|it| it.sid == "member");
        work.extend(of_group.map(|it| (it.subject, it.payload)));
    }
    assert_eq!(work.len(), COUNT * count);
    work.sort();
    work.dedup();
    assert_eq!(work.len(), COUNT * count);
}

fn every_server_and_leaf_reaches_every_other_once(pairing: Pairing) {
    let servers = Supercluster::start(&pairing.clusters(&[2, 2, 1]));
    let leaves = [(0, 1), (1, 0)]
        .map(|hub| start_leaf(servers.target(hub), &[servers.leaf_url(hub, "a")], ""));
    check_traffic(&servers, &leaves.each_ref());
}

fn message_crosses_once_and_only_to_clusters_that_want_it(pairing: Pairing) {
    // Without a system account, the links carry only the messages of this test.
    let top_level = "no_sys_acc: true, no_auth_user: a, accounts {
        A { users: [{user: a, password: p}] }, B { users: [{user: b, password: p}] }
    }";
    let config = |_| MemberConfig { accepts_leaves: false, ..MemberConfig::top_level(top_level) };
    let servers = Supercluster::start_with(&pairing.clusters(&[2, 2, 1]), config);
    let mut publisher = servers[(0, 0)].client();
    // Publishes `COUNT` messages, and returns how many went to `c1` and to `c2`.
    let mut publish = |subject: &str| {
        servers.sync(&[]);
        servers.sync_as("b", &[]);
        let sent = || [1, 2].map(|to| servers.outbound((0, 0), to)["out_msgs"].as_u64().unwrap());
        let before = sent();
        (0..COUNT).for_each(|_| publisher.publish(subject, ""));
        publisher.barrier();
        let after = sent();
        servers.sync(&[]);
        [0, 1].map(|it| (after[it] - before[it]) as usize)
    };
    let [mut near, mut first, mut second, mut far] =
        [(0, 1), (1, 0), (1, 1), (2, 0)].map(|server| servers[server].client());
    let count = |client: &mut Client| client.received().len();

    let mut other_account = servers[(2, 0)].log_in("b", "p");
    other_account.subscribe("news.> 1");
    assert_eq!(publish("news.today"), [0, 0]);
    first.subscribe("news.today 1");
    first.subscribe("news.* 2");
    second.subscribe("news.> 1");
    assert_eq!(publish("news.today"), [COUNT, 0]);
    assert_eq!(publish("weather.today"), [0, 0]);
    assert_eq!([&mut first, &mut second].map(count), [2 * COUNT, COUNT]);

    far.subscribe("news.today 1");
    first.send("UNSUB 1\r\nUNSUB 2\r\n");
    first.barrier();
    assert_eq!(publish("news.today"), [COUNT, COUNT]);
    assert_eq!([&mut first, &mut second, &mut far].map(count), [0, COUNT, COUNT]);

    // A queue group is served in the publisher's cluster, even by another server.
    for member in [&mut near, &mut first, &mut second, &mut far] {
        member.subscribe("jobs workers job");
    }
    assert_eq!(publish("jobs"), [0, 0]);
    assert_eq!([&mut near, &mut first, &mut second, &mut far].map(count), [COUNT, 0, 0, 0]);

    // A copy that crosses for a plain subscription is not given to the group as well.
    far.subscribe("jobs 2");
    assert_eq!(publish("jobs"), [0, COUNT]);
    assert_eq!([&mut near, &mut far].map(count), [COUNT, COUNT]);

    near.send("UNSUB job\r\n");
    far.send("UNSUB 2\r\n");
    [&mut near, &mut far].into_iter().for_each(Client::barrier);
    assert_eq!(publish("jobs").iter().sum::<usize>(), COUNT);
    assert_eq!([&mut first, &mut second, &mut far].map(count).iter().sum::<usize>(), COUNT);

    for member in [&mut first, &mut second] {
        member.send("UNSUB job\r\nUNSUB 1\r\n");
        member.barrier();
    }
    assert_eq!(publish("jobs"), [0, COUNT]);
    assert_eq!(count(&mut far), COUNT);
    far.send("UNSUB job\r\nUNSUB 1\r\n");
    far.barrier();
    assert_eq!([publish("jobs"), publish("news.today")], [[0, 0]; 2]);
    assert_eq!(count(&mut other_account), 0);
}

//! Which subscribers receive a message, and which gateways it crosses.

use natsd_e2e::{Client, Supercluster, start_leaf};

use crate::{Pairing, in_every_pairing};

in_every_pairing!(every_server_and_leaf_reaches_every_other_once);

const COUNT: usize = 50;

/// Publishes from each running server and each of `leaves`, and checks that each of them receives
/// every message once and in order, that a queue group with a member on each receives every message
/// once, and that each answers the requests of the others.
pub(crate) fn check_traffic(servers: &Supercluster, leaves: &[&natsd_e2e::Process]) {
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

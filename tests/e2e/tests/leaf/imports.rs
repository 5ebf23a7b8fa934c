//! Imports between accounts that leaf connections are bound to.

use natsd_e2e::{Client, Process, eventually};

use crate::topology::cluster_with;
use crate::{Pair, in_both_roles, received, remotes, wait_for_delivery, wait_for_links};

in_both_roles!(
    hub_queue_group_receives_every_message_imported_in_leaf_cluster,
    imports_on_hub_connect_two_accounts_of_same_named_leaf,
    streamed_response_reaches_hub_once_despite_subscriber_on_other_leaf_node,
);

/// B imports the stream `job` and the service `ask` from A.
const ACCOUNTS: &str = "no_auth_user: b
    accounts {
        A { users: [{ user: a, password: p }]
            exports: [{ stream: job }, { service: ask, response_type: stream }] }
        B { users: [{ user: b, password: p }]
            imports: [{ stream: { account: A, subject: job } }, { service: { account: A, subject: ask } }] }
    }";

fn subscriber(server: &Process, user: &str, arguments: &str) -> Client {
    let mut client = server.log_in(user, "p");
    client.subscribe(arguments);
    client
}

fn sync_account(user: &str, one: &Process, other: &Process) {
    wait_for_delivery(&mut one.log_in(user, "p"), &mut other.log_in(user, "p"));
    wait_for_delivery(&mut other.log_in(user, "p"), &mut one.log_in(user, "p"));
}

fn hub_queue_group_receives_every_message_imported_in_leaf_cluster(pair: Pair) {
    let hub = pair.hub("", "").start();
    let remote = remotes(&[&format!("url: '{}', account: B", pair.url(""))]);
    let leaves = cluster_with([pair.leaf; 2], "edge", ACCOUNTS, [remote.clone(), remote]);
    let mut worker = crate::subscriber(&hub, "job workers 1");
    leaves.iter().for_each(|leaf| crate::sync(&hub, leaf));
    sync_account("a", &leaves[0], &leaves[1]);
    let mut publisher = leaves[0].log_in("a", "p");
    (0..40).for_each(|_| publisher.publish("job", ""));
    publisher.barrier();
    crate::sync(&hub, &leaves[0]);
    assert_eq!(received(&mut worker).len(), 40);
}

fn imports_on_hub_connect_two_accounts_of_same_named_leaf(pair: Pair) {
    let hub = pair.hub(ACCOUNTS, "").start();
    let own = "server_name: edge, accounts {
        A { users: [{ user: a, password: p }] }, B { users: [{ user: b, password: p }] } }";
    let [a, b] = [("a:p@", "A"), ("b:p@", "B")]
        .map(|(login, account)| format!("url: '{}', account: {account}", pair.url(login)));
    let leaf = pair.leaf.config(crate::config(own, &remotes(&[&a, &b]))).start();
    let (mut in_a, mut in_b) = (subscriber(&leaf, "a", "ask 1"), subscriber(&leaf, "b", "job 1"));
    in_b.subscribe("inbox 2");
    for user in ["b", "a"] {
        sync_account(user, &hub, &leaf);
    }
    in_a.publish("job", "");
    assert_eq!(in_b.message().subject, "job");
    in_b.publish("ask inbox", "");
    let reply = in_a.message().reply.unwrap();
    in_a.publish(&reply, "answer");
    assert_eq!(in_b.message().text(), "answer");
}

fn streamed_response_reaches_hub_once_despite_subscriber_on_other_leaf_node(pair: Pair) {
    let hub = pair.hub(ACCOUNTS, "").start();
    let remote = remotes(&[&format!("url: '{}'", pair.url("a:p@"))]);
    // The second node is always natsd: a Go leaf would forward every response that it receives to
    // the hub.
    let members = [pair.leaf, natsd_e2e::Target::Tokio];
    let leaves = cluster_with(members, "edge", "", [remote.clone(), remote]);
    wait_for_links(&hub, 2);
    let mut service = crate::subscriber(&leaves[0], "ask 1");
    let mut observer = crate::subscriber(&leaves[1], "_R_.> 1");
    let mut requester = subscriber(&hub, "b", "inbox 1");
    let sync_with_hub =
        |leaf: &Process| wait_for_delivery(&mut leaf.client(), &mut hub.log_in("a", "p"));
    wait_for_delivery(&mut hub.log_in("a", "p"), &mut leaves[0].client());
    crate::sync(&leaves[0], &leaves[1]);
    requester.publish("ask inbox", "");
    let reply = service.message().reply.unwrap();
    leaves.iter().for_each(sync_with_hub);
    service.publish(&reply, "answer");
    eventually("the other node's subscriber receives the response", || {
        !received(&mut observer).is_empty()
    });
    leaves.iter().for_each(sync_with_hub);
    assert_eq!(received(&mut requester).len(), 1);
}

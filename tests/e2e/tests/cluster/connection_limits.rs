//! An account's limits on clients and leaf connections, which hold for the whole cluster.

use natsd_e2e::Target::{AsyncStd, Smol, Tokio};
use natsd_e2e::jwt::Operator;
use natsd_e2e::{Client, Signal, eventually, free_port};
use nkeys::KeyPair;
use serde_json::json;

use crate::nodes::{Node, PLAIN, Settings, await_mesh};
use crate::resolvers::{try_connect, try_log_in};
use crate::{Mix, in_every_mix};

in_every_mix!(
    clients_of_other_nodes_count_until_they_leave,
    clients_of_a_stopped_node_no_longer_count,
    limit_in_an_account_jwt_counts_all_nodes,
    leaves_of_other_nodes_count,
);

const EXCEEDED: &str = "maximum account active connections exceeded";

/// The system account, and the account `A` with `limits`.
fn accounts(limits: &str) -> String {
    format!(
        "system_account: SYS, accounts {{
            SYS {{ users: [{{user: sys, password: p}}] }}
            A {{ users: [{{user: a, password: p}}], limits {{ {limits} }} }}
        }}"
    )
}

fn try_user(node: &Node) -> Result<Client, String> {
    try_connect(node, json!({"user": "a", "pass": "p"}))
}

/// The number of clients or leaf connections of `account` on `node`.
fn count(node: &Node, account: &str, field: &str) -> u64 {
    let report = node.process.get("/accstatz").json();
    let stats = report["account_statz"].as_array().into_iter().flatten();
    stats.filter(|it| it["acc"] == account).map(|it| it[field].as_u64().unwrap()).sum()
}

fn total(nodes: &[Node]) -> u64 {
    nodes.iter().map(|node| count(node, "A", "conns")).sum()
}

/// Waits until each node gets the counts that the others publish for `account`. Until then an
/// event may be lost, which a Go server makes up for only after 30 s.
fn await_counting(nodes: &[Node], account: &str) {
    let subjects = ["*", account].map(|it| format!("$SYS.SERVER.ACCOUNT.{it}.CONNS"));
    eventually("the nodes subscribe to each other's counts", || {
        nodes.iter().all(|node| {
            let routes = node.routes();
            let subscribed = routes.iter().filter(|route| {
                let listed = route["subscriptions_list"].to_string();
                subjects.iter().any(|subject| listed.contains(subject))
            });
            subscribed.count() == nodes.len() - 1
        })
    });
}

/// Waits until `connect` is refused for the limit. A client that gets in before a count has
/// arrived may cost any node a client, so `clients` is filled up again each time.
fn fill_until_refused(
    clients: &mut Vec<Client>,
    mut fill: impl FnMut() -> Result<Client, String>,
    mut connect: impl FnMut() -> Result<Client, String>,
) {
    eventually("a client is refused", || {
        clients.extend(std::iter::from_fn(|| fill().ok()).take(10));
        connect().is_err_and(|error| error.contains(EXCEEDED))
    });
}

fn clients_of_other_nodes_count_until_they_leave(mix: Mix) {
    let nodes = Settings { top_level: &accounts("max_connections: 2"), ..PLAIN }.mesh(mix);
    await_counting(&nodes, "A");
    for (full, other) in [(0, 1), (1, 2), (2, 0)] {
        let mut clients = Vec::new();
        eventually("the earlier clients no longer count", || {
            clients.extend(try_user(&nodes[full]));
            count(&nodes[full], "A", "conns") == 2
        });
        fill_until_refused(&mut clients, || try_user(&nodes[full]), || try_user(&nodes[other]));
    }
}

fn clients_of_a_stopped_node_no_longer_count(mix: Mix) {
    let mut nodes = Settings { top_level: &accounts("max_connections: 1"), ..PLAIN }.mesh(mix);
    await_counting(&nodes, "A");
    let mut clients = Vec::new();
    fill_until_refused(&mut clients, || try_user(&nodes[1]), || try_user(&nodes[0]));
    // A Go server counts the clients of a killed node for minutes.
    match mix[0] {
        Tokio => nodes[1].process.kill(),
        _ => drop(nodes[1].process.stop()),
    }
    eventually("a client is admitted", || try_user(&nodes[0]).is_ok());
}

fn limit_in_an_account_jwt_counts_all_nodes(mix: Mix) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let jwt = operator.account(&account, json!({"nats": {"limits": {"conn": 2}}}));
    let nodes = Settings { top_level: &operator.config("MEMORY", &[jwt]), ..PLAIN }.mesh(mix);
    await_counting(&nodes, &account.public_key());
    let log_in = |node: usize| try_log_in(&nodes[node], &account);
    fill_until_refused(&mut Vec::new(), || log_in(0), || log_in(1));
}

fn leaves_of_other_nodes_count(mix: Mix) {
    let top_level = format!("leafnodes {{ listen: '127.0.0.1:-1' }}, {}", accounts("max_leafs: 1"));
    let nodes = Settings { top_level: &top_level, ..PLAIN }.mesh(mix);
    await_counting(&nodes, "A");
    let leaves = [0, 1].map(|node| {
        let address = nodes[node].process.logged_address("Listening for leafnode connections on ");
        let remote = format!("{{url: 'nats://a:p@{address}'}}");
        Tokio.config(format!("leafnodes {{ reconnect: 1, remotes: [{remote}] }}")).start()
    });
    eventually("one leaf is refused, and the other stays", || {
        leaves.iter().any(|leaf| leaf.log().contains(EXCEEDED))
            && nodes.iter().map(|node| count(node, "A", "leafnodes")).sum::<u64>() == 1
    });
}

#[test]
fn lowered_limit_closes_the_excess_and_frees_its_room() {
    let [high, low] = ["max_connections: 9", "max_connections: 4"].map(accounts);
    let nodes = Settings { top_level: &high, ..PLAIN }.mesh([Tokio, Smol, AsyncStd]);
    await_counting(&nodes, "A");
    let mut clients = [0, 0, 0, 0, 0, 0, 1, 1, 2].map(|node| try_user(&nodes[node]).unwrap());
    for (index, node) in nodes.iter().enumerate() {
        let seeds = &[nodes[0].port][..index.min(1)];
        node.process.reload(Settings { top_level: &low, ..PLAIN }.config(node.port, seeds));
    }
    eventually("the excess is closed", || total(&nodes) <= 4);
    clients[5].expect_error(EXCEEDED);

    drop(clients);
    let mut clients = Vec::new();
    eventually("one node can have all clients", || {
        clients.extend(try_user(&nodes[2]));
        clients.len() == 4
    });
}

#[test]
fn clients_admitted_while_a_node_was_cut_off_are_closed_when_it_returns() {
    let top_level = accounts("max_connections: 2");
    let cluster = "name: c, ping_interval: '200ms', ping_max: 5";
    let settings = Settings { top_level: &top_level, cluster, ..PLAIN };
    let nodes = settings.mesh_of([Tokio.launch(), Tokio.launch()]);
    let mut clients = Vec::new();
    fill_until_refused(&mut clients, || try_user(&nodes[1]), || try_user(&nodes[0]));
    nodes[1].process.pause();
    eventually("the other node admits clients", || {
        clients.extend(try_user(&nodes[0]));
        count(&nodes[0], "A", "conns") == 2
    });
    nodes[1].process.signal(Signal::CONT);
    eventually("the excess is closed", || total(&nodes) <= 2);
}

#[test]
fn new_node_learns_the_counts_of_a_thousand_accounts_from_few_messages() {
    let limited = |number| {
        format!(
            "A{number} {{ users: [{{user: a{number}, password: p}}], limits {{ max_conn: 1 }} }}\n"
        )
    };
    let top_level = format!("accounts {{ {} }}", String::from_iter((0..1000).map(limited)));
    let settings = Settings { top_level: &top_level, ..PLAIN };
    let old = settings.node(Tokio, &[]);
    let _clients = [0, 999].map(|number| old.log_in_as(&format!("a{number}")));
    let new = settings.start(Tokio.launch(), free_port(), &[old.port]);
    await_mesh([&old, &new]);
    let received = || new.routes().first().and_then(|route| route["in_msgs"].as_u64());
    // Ten requests, and a response to each of the two that name an account in use.
    eventually("the nodes have polled each other", || received() >= Some(12));
    eventually("a client is refused", || {
        try_connect(&new, json!({"user": "a999", "pass": "p"}))
            .is_err_and(|it| it.contains(EXCEEDED))
    });
    assert!(received() < Some(200), "{:?}", received());
}

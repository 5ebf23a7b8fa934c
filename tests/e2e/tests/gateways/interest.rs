//! Interest across gateways with accounts, imports, mappings, permissions and hubs.

use natsd_e2e::jwt::{Operator, user_jwt};
use natsd_e2e::{
    Api, Client, MemberConfig, Process, ServerIndex, Supercluster, eventually, free_port,
    sync_servers,
};
use nkeys::KeyPair;
use serde_json::json;

use crate::{Pairing, in_every_pairing};

in_every_pairing!(
    imports_and_mappings_apply_once,
    account_that_a_reload_adds_and_removes_has_its_interest,
    account_that_only_other_members_have_loaded_is_passed_on,
    thousands_of_subscriptions_reach_a_new_cluster_and_end_with_their_client,
    cluster_of_leaves_receives_nothing_back_from_its_hubs,
    leaf_of_two_clusters_is_a_loop,
    consumer_delivers_to_another_cluster,
);

/// Starts the clusters `c0` of one server and `c1` of two. Every message for `c1` enters at `c1n0`.
pub(crate) fn start_with_one_entry(
    pairing: Pairing,
    config: impl Fn(ServerIndex) -> MemberConfig,
) -> Supercluster {
    let mut servers = Supercluster::plan(&pairing.clusters(&[1, 2]));
    for server in servers.servers() {
        servers.add(server, &with_one_entry(&servers, server, config(server)));
    }
    servers.wait_until_linked();
    servers
}

fn with_one_entry(
    servers: &Supercluster,
    server: ServerIndex,
    config: MemberConfig,
) -> MemberConfig {
    let entry = servers.gateway_address((1, 0));
    let gateway = match server {
        (1, _) => format!("advertise: '{entry}'"),
        _ => format!("gateways: [{{ name: c1, url: 'nats://{entry}' }}]"),
    };
    MemberConfig { gateway, remotes: Some(vec![0]), ..config }
}

/// Asserts that the client's server knows of no subscriber to `subject`.
#[track_caller]
pub(crate) fn assert_no_interest(client: &mut Client, subject: &str) {
    assert!(!has_interest(client, subject), "{subject} still has interest");
}

/// Whether a request on `subject` is sent to anybody. Nobody may respond.
#[track_caller]
fn has_interest(client: &mut Client, subject: &str) -> bool {
    client.send(format!("SUB probe probe\r\nPUB {subject} probe 0\r\n\r\nUNSUB probe\r\n"));
    !client.received().iter().any(|reply| reply.headers.starts_with("NATS/1.0 503"))
}

/// The subjects of the messages that have arrived, sorted.
fn subjects(client: &mut Client) -> Vec<String> {
    let mut subjects: Vec<_> = client.received().into_iter().map(|it| it.subject).collect();
    subjects.sort();
    subjects
}

fn accounts(a: &str, others: &str) -> MemberConfig {
    MemberConfig::top_level(format!(
        "accounts {{
            SYS {{ users: [{{user: sys, password: p}}] }}
            A {{ users: [{{user: a, password: p}}]\n{a}\n}}
            {others}
        }}
        system_account: SYS, no_auth_user: a"
    ))
}

fn imports_and_mappings_apply_once(pairing: Pairing) {
    let config = accounts(
        "exports: [{ stream: 'news.>' }]
        mappings {
            news.first: news.second, news.second: news.third
            news.here: [
                { dest: news.c0, weight: 100%, cluster: c0 }
                { dest: news.c1, weight: 100%, cluster: c1 }
            ]
        }",
        "B {
            users: [
                {user: b, password: p}
                {user: shy, password: p, permissions { subscribe { deny: 'a.news.second' } }}
            ]
            imports: [{ stream: { account: A, subject: 'news.>' }, prefix: a }]
        }",
    );
    let servers = start_with_one_entry(pairing, |_| config.clone());
    let hub = (1, 1);
    let leaf = natsd_e2e::start_leaf(servers.target(hub), &[servers.leaf_url(hub, "b")], "");
    let sync = || {
        servers.sync_as("b", &[&leaf]);
        servers.sync(&[]);
        servers.sync_as("b", &[&leaf]);
    };
    let log_in = |user| servers[(1, 1)].log_in(user, "p");
    let mut importers = [log_in("b"), leaf.client(), log_in("shy")];
    importers.iter_mut().for_each(|importer| importer.subscribe("a.> all"));
    let mut members = [log_in("b"), servers[(1, 0)].log_in("b", "p")];
    members.iter_mut().for_each(|member| member.subscribe("a.news.* readers member"));
    sync();

    let mut publisher = servers[(0, 0)].client();
    publisher.send("PUB news.first 0\r\n\r\nPUB news.here 0\r\n\r\nPUB other 0\r\n\r\n");
    publisher.barrier();
    sync();
    let expected = ["a.news.c0", "a.news.second"];
    assert_eq!(importers.each_mut().map(subjects), [&expected[..], &expected, &expected[..1]]);
    let mut of_group = members.each_mut().map(subjects).concat();
    of_group.sort();
    assert_eq!(of_group, expected);

    drop((importers, members));
    eventually("the imported interest ends", || !has_interest(&mut publisher, "news.any"));
}

fn account_that_a_reload_adds_and_removes_has_its_interest(pairing: Pairing) {
    let with_account = accounts("", "NEW { users: [{user: new, password: p}] }");
    let servers = Supercluster::start(&pairing.clusters(&[1, 1]));
    let reload =
        |server, config: &MemberConfig| servers[server].reload(servers.config(server, config));
    for round in 0..2 {
        // In the first round, the interest arrives before the other cluster has the account.
        reload((1, 0), &with_account);
        let mut subscriber = servers[(1, 0)].log_in("new", "p");
        subscriber.subscribe("plain 1");
        subscriber.subscribe("grouped workers 2");
        servers.sync(&[]);
        if round == 0 {
            reload((0, 0), &with_account);
        }
        let mut publisher = servers[(0, 0)].log_in("new", "p");
        for subject in ["plain", "grouped"] {
            publisher.publish(subject, "");
            assert_eq!(subscriber.message().subject, subject);
        }
        reload((1, 0), &MemberConfig::default());
        for subject in ["plain", "grouped"] {
            eventually("the interest ends", || !has_interest(&mut publisher, subject));
        }
    }
}

fn account_that_only_other_members_have_loaded_is_passed_on(pairing: Pairing) {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let preloaded = [operator.account(&account, json!({}))];
    let config = |server| {
        let accounts = if server == (1, 0) { &[][..] } else { &preloaded };
        let top_level = operator.config("{ type: full, dir: jwt, interval: '1h' }", accounts);
        MemberConfig { accepts_leaves: false, ..MemberConfig::top_level(top_level) }
    };
    let servers = start_with_one_entry(pairing, config);
    let log_in = |server: ServerIndex| {
        let claims = json!({"nats": {"bearer_token": true}});
        let jwt = user_jwt(&account, &KeyPair::new_user().public_key(), claims);
        let connect = json!({"jwt": jwt, "verbose": false, "headers": true, "no_responders": true});
        servers[server].dial().handshake(&connect.to_string())
    };
    let (mut publisher, mut subscriber) = (log_in((0, 0)), log_in((1, 1)));
    subscriber.subscribe("plain 1");
    subscriber.subscribe("grouped workers 2");
    for subject in ["plain", "grouped"] {
        eventually("the interest arrives", || has_interest(&mut publisher, subject));
        assert_eq!(subscriber.message().subject, subject);
    }
    drop(subscriber);
    eventually("the interest ends", || !has_interest(&mut publisher, "grouped"));
}

fn thousands_of_subscriptions_reach_a_new_cluster_and_end_with_their_client(pairing: Pairing) {
    const MANY: usize = 3000;
    let mut servers = Supercluster::plan(&pairing.clusters(&[1, 2]));
    let add = |servers: &mut Supercluster, server| {
        servers.add(server, &with_one_entry(servers, server, MemberConfig::default()));
    };
    add(&mut servers, (1, 1));
    let mut subscriber = servers[(1, 1)].client();
    subscriber.send(String::from_iter((0..MANY).map(|n| {
        if n % 2 == 0 { format!("SUB s.{n} {n}\r\n") } else { format!("SUB s.{n} q{n} {n}\r\n") }
    })));
    subscriber.barrier();
    add(&mut servers, (1, 0));
    add(&mut servers, (0, 0));
    servers.wait_until_linked();
    servers.sync(&[]);

    let mut publisher = servers[(0, 0)].client();
    // A server sends a new link its interest in any order, so the probes may have overtaken some.
    let mut missing: Vec<_> = (0..MANY).map(|n| format!("s.{n}")).collect();
    publisher.subscribe("missing.> 1");
    let mut without_interest = |subjects: &[String]| -> Vec<String> {
        let requests = subjects.iter().map(|it| format!("PUB {it} missing.{it} 0\r\n\r\n"));
        publisher.send(String::from_iter(requests));
        publisher.received().iter().map(|it| it.subject["missing.".len()..].into()).collect()
    };
    let mut all = missing.clone();
    eventually("all interest arrives", || {
        missing = without_interest(&missing);
        missing.is_empty()
    });
    servers.sync(&[]);
    all.sort();
    assert!(subjects(&mut subscriber) == all);
    drop(subscriber);
    eventually("all interest ends", || without_interest(&all).len() == MANY);
}

/// Starts a member of the cluster `edge`, which is a leaf of the hubs at `urls`.
fn start_edge(servers: &Supercluster, index: usize, ports: [u16; 2], urls: &[String]) -> Process {
    let routes = ports.map(|port| format!("nats://127.0.0.1:{port}"));
    let remotes = urls.iter().map(|url| format!("{{ url: '{url}', first_info_timeout: '30s' }}\n"));
    let config = format!(
        "server_name: edge{index}
        cluster {{
            name: edge, listen: '127.0.0.1:{}', routes: {routes:?}, authorization {{}}
        }}
        leafnodes {{ reconnect: '50ms', remotes: [{}] }}",
        ports[index],
        String::from_iter(remotes)
    );
    servers.target((0, 0)).config(config).start()
}

/// Publishes once on each of `servers`, and asserts that a subscriber on each receives every
/// message once. `sync` waits for what is in flight.
#[track_caller]
fn assert_all_reach_all(servers: &[&Process], sync: impl Fn()) {
    let mut clients: Vec<_> = servers.iter().map(|server| server.client()).collect();
    clients.iter_mut().for_each(|client| client.subscribe("from.* all"));
    sync();
    let sent: Vec<_> = (0..clients.len()).map(|index| format!("from.{index}")).collect();
    for (client, subject) in clients.iter_mut().zip(&sent) {
        client.publish(subject, "");
        client.subscribe("unused unused");
    }
    sync();
    for (index, client) in clients.iter_mut().enumerate() {
        assert_eq!(subjects(client), sent, "on server {index}");
    }
}

fn cluster_of_leaves_receives_nothing_back_from_its_hubs(pairing: Pairing) {
    let servers = Supercluster::start(&pairing.clusters(&[1, 2]));
    let ports = [free_port(), free_port()];
    let [first, second] =
        [0, 1].map(|it| start_edge(&servers, it, ports, &[servers.leaf_url((1, it), "a")]));
    let all = [&servers[(0, 0)], &servers[(1, 0)], &servers[(1, 1)], &first, &second];
    assert_all_reach_all(&all, || servers.sync(&[&first, &second]));
}

fn leaf_of_two_clusters_is_a_loop(pairing: Pairing) {
    let servers = Supercluster::start(&pairing.clusters(&[1, 1]));
    let urls = [(0, 0), (1, 0)].map(|hub| servers.leaf_url(hub, "a"));
    let leaf = start_edge(&servers, 0, [free_port(), free_port()], &urls);
    leaf.wait_for_log("Loop detected");
}

fn consumer_delivers_to_another_cluster(pairing: Pairing) {
    // JetStream runs on a leaf, since only natsd servers can share a meta group with natsd.
    let servers = start_with_one_entry(pairing, |_| MemberConfig::default());
    let url = servers.leaf_url((0, 0), "a");
    let config = format!(
        "jetstream {{ store_dir: js, domain: edge }}
        leafnodes {{ reconnect: '50ms', remotes: [{{ url: '{url}', first_info_timeout: '30s' }}] }}"
    );
    let leaf = servers.target((0, 0)).config(config).start();
    let mut admin = leaf.client();
    admin.ok("STREAM.CREATE.S", json!({"name": "S", "subjects": ["stored"]}));
    let config = json!({"durable_name": "C", "deliver_subject": "push", "ack_policy": "explicit"});
    admin.ok("CONSUMER.CREATE.S.C", json!({"stream_name": "S", "config": config}));
    assert_eq!(admin.request("stored", "one").json()["seq"], 1);
    servers.sync(&[&leaf]);

    let mut subscriber = servers[(1, 1)].client();
    subscriber.send("SUB push 1\r\n");
    let delivery = subscriber.message();
    assert_eq!((&*delivery.subject, delivery.text()), ("stored", "one"));
    subscriber.publish(&delivery.reply.unwrap(), "");
    let mut info = || admin.ok("CONSUMER.INFO.S.C", json!(null));
    eventually("the ack arrives", || info()["ack_floor"]["stream_seq"] == 1);
    drop(subscriber);
    eventually("the consumer has no subscriber", || info()["push_bound"] != true);
}

const NATSD: Pairing =
    Pairing { first: [natsd_e2e::Target::Tokio; 3], second: [natsd_e2e::Target::Tokio; 3] };

#[test]
fn interest_that_a_route_may_not_be_sent_is_withheld_until_a_reload_allows_it() {
    let denying = |subject| MemberConfig {
        cluster: format!("permissions {{ export {{ deny: {subject} }} }}"),
        ..MemberConfig::default()
    };
    let servers = start_with_one_entry(NATSD, |_| denying("first"));
    let (mut publisher, mut subscriber) = (servers[(0, 0)].client(), servers[(1, 1)].client());
    subscriber.subscribe("first workers 1");
    subscriber.subscribe("second 2");
    servers.sync(&[]);
    for (denied, allowed) in [("first", "second"), ("second", "first"), ("first", "second")] {
        let config = with_one_entry(&servers, (1, 0), denying(denied));
        servers[(1, 0)].reload(servers.config((1, 0), &config));
        eventually("the denied interest ends", || !has_interest(&mut publisher, denied));
        eventually("the allowed interest arrives", || has_interest(&mut publisher, allowed));
        while subscriber.message().subject != allowed {}
    }
}

/// Starts a hub, and clusters of `sizes` that map `old` to `new`. The members of the clusters in
/// `leaves` are leaves of the hub.
fn start_below_hub(sizes: &[usize], leaves: &[usize]) -> (Process, Supercluster) {
    let port = free_port();
    let hub = format!("leafnodes {{ listen: '127.0.0.1:{port}', authorization {{}} }}");
    let hub = NATSD.first[0].config(hub).start();
    let servers = Supercluster::start_with(&NATSD.clusters(sizes), |(cluster, _)| {
        let mapping = accounts("mappings { old: new }", "");
        let mut config = MemberConfig { accepts_leaves: false, ..mapping };
        if leaves.contains(&cluster) {
            let remote = format!("url: 'nats-leaf://127.0.0.1:{port}', first_info_timeout: '30s'");
            config.top_level += &format!("\nleafnodes {{ remotes: [{{ {remote}, account: A }}] }}");
        }
        config
    });
    (hub, servers)
}

#[test]
fn two_clusters_that_are_leaves_of_one_hub_are_a_loop() {
    let (hub, _servers) = start_below_hub(&[1, 1], &[0, 1]);
    hub.wait_for_log("Loop detected");
}

#[test]
fn message_from_a_hub_to_several_members_crosses_once() {
    let (hub, servers) = start_below_hub(&[1, 2], &[1]);
    let all = [&servers[(0, 0)], &servers[(1, 0)], &servers[(1, 1)], &hub];
    // The hub and `c0` know nothing of each other's interest, so no probe passes between them.
    let sync = || {
        servers.sync(&[]);
        sync_servers(&all[1..], None);
        servers.sync(&[]);
    };
    assert_all_reach_all(&all, sync);

    // Each member receives and maps this message, although none has a subscriber.
    let (mut subscriber, mut publisher) = (all[0].client(), hub.client());
    subscriber.subscribe("new workers 1");
    sync();
    publisher.publish("old", "");
    publisher.barrier();
    sync();
    assert_eq!(subjects(&mut subscriber), ["new"]);

    // The group is served in the cluster of the leaves, whichever of them has a member.
    for leaf in &all[1..3] {
        let mut nearer = leaf.client();
        nearer.subscribe("new workers 1");
        sync();
        publisher.publish("old", "");
        publisher.barrier();
        sync();
        assert_eq!([&mut nearer, &mut subscriber].map(|it| it.received().len()), [1, 0]);
        nearer.send("UNSUB 1\r\n");
        nearer.barrier();
    }
}

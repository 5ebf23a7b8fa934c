//! One JetStream over the clusters of a supercluster.

use async_nats::jetstream::consumer::{pull, push};
use async_nats::jetstream::{kv, stream};
use futures_lite::StreamExt;
use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::jwt::{Operator, user_jwt};
use natsd_e2e::{
    Api, MemberConfig, RetryingClient, ServerIndex, Supercluster, Target, block_on, error_code,
    eventually, rust_client,
};
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::or_go;

const ACCOUNTS: &str = "accounts {
        SYS { users: [{user: sys, password: p}] }
        A {
            jetstream: enabled
            users: [
                {user: a, password: p}
                {user: limited, password: p, permissions: { subscribe: { deny: 's.secret' } }}
            ]
        }
    }
    system_account: SYS, no_auth_user: a";

/// Each server has the tag `in:` and the name of its cluster.
fn member((cluster, _): ServerIndex) -> MemberConfig {
    let jetstream = format!("jetstream {{ store_dir: data }}, server_tags: ['in:c{cluster}']");
    MemberConfig::top_level(format!("{jetstream}\n{ACCOUNTS}"))
}

fn start(sizes: &[usize]) -> Supercluster {
    let targets = [or_go(Tokio); 3];
    let clusters = Vec::from_iter(sizes.iter().map(|&size| &targets[..size]));
    let servers = Supercluster::start_with(&clusters, member);
    wait_for_members(&servers, &servers.running());
    servers
}

/// Waits until `members` are healthy, and are all the members of their JetStream.
#[track_caller]
fn wait_for_members(servers: &Supercluster, members: &[ServerIndex]) {
    for &server in members {
        eventually("the member has joined", || {
            let size = &servers[server].get("/jsz").json()["meta_cluster"]["cluster_size"];
            *size == members.len() && servers[server].get("/healthz").status == 200
        });
    }
}

fn client(servers: &Supercluster, server: ServerIndex) -> RetryingClient {
    RetryingClient::new(servers[server].client())
}

fn config(name: &str, settings: Value) -> Value {
    let mut config = json!({ "name": name, "subjects": [format!("{}.>", name.to_lowercase())] });
    config.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
    config
}

fn create(client: &mut impl Api, name: &str, settings: Value) -> Value {
    client.call(&format!("STREAM.CREATE.{name}"), config(name, settings))
}

fn info(client: &mut impl Api, name: &str) -> Value {
    client.ok(&format!("STREAM.INFO.{name}"), Value::Null)
}

/// The cluster that a stream's info names. All its servers must be in that one.
#[track_caller]
fn cluster_of(info: &Value) -> &str {
    let cluster = &info["cluster"];
    let name = cluster["name"].as_str().unwrap_or_else(|| panic!("no cluster: {info}"));
    let replicas = cluster["replicas"].as_array().into_iter().flatten().map(|it| &it["name"]);
    let mut servers = replicas.chain([&cluster["leader"]]);
    assert!(servers.all(|server| server.as_str().unwrap().starts_with(name)), "{cluster}");
    name
}

#[track_caller]
fn wait_until_moved(client: &mut RetryingClient, name: &str, to: &str) -> Value {
    eventually("the stream has moved", || {
        let cluster = info(client, name)["cluster"].take();
        cluster["name"] == to && cluster["desired"].is_null() && cluster["leader"].is_string()
    });
    info(client, name)
}

#[test]
fn a_stream_is_placed_in_the_cluster_that_is_named_or_nearest() {
    let servers = start(&[2, 3]);
    let (mut first, mut second) = (client(&servers, (0, 1)), client(&servers, (1, 2)));
    assert_eq!(cluster_of(&create(&mut first, "A", json!({ "num_replicas": 2 }))), "c0");
    assert_eq!(cluster_of(&create(&mut second, "B", json!({ "num_replicas": 2 }))), "c1");
    assert_eq!(cluster_of(&create(&mut first, "C", json!({ "num_replicas": 3 }))), "c1");
    let named = json!({ "placement": { "cluster": "c0" } });
    assert_eq!(cluster_of(&create(&mut second, "D", named)), "c0");
    let tagged = json!({ "placement": { "tags": ["in:c1"] } });
    assert_eq!(cluster_of(&create(&mut first, "E", tagged)), "c1");

    for settings in [
        json!({ "num_replicas": 4 }),
        json!({ "placement": { "cluster": "c2" } }),
        json!({ "placement": { "cluster": "c0", "tags": ["in:c1"] } }),
    ] {
        assert_eq!(error_code(&create(&mut first, "F", settings)), 10005);
    }
    assert_eq!(first.error("STREAM.UPDATE.A", config("A", json!({ "num_replicas": 3 }))), 10005);
    assert_eq!(error_code(&create(&mut second, "G", json!({ "subjects": ["a.x"] }))), 10065);
    for client in [&mut first, &mut second] {
        let names = client.ok("STREAM.NAMES", Value::Null);
        assert_eq!(names["streams"], json!(["A", "B", "C", "D", "E"]));
        assert_eq!(client.ok("STREAM.LIST", Value::Null)["streams"].as_array().unwrap().len(), 5);
    }

    let mut system = RetryingClient::new(servers[(0, 0)].log_in("sys", "p"));
    let meta_leader = || servers[(0, 0)].get("/jsz").json()["meta_cluster"]["leader"].take();
    let other = if meta_leader().as_str().unwrap().starts_with("c0") { "c1" } else { "c0" };
    system.ok("META.LEADER.STEPDOWN", json!({ "placement": { "cluster": other } }));
    eventually("the other cluster leads", || {
        meta_leader().as_str().is_some_and(|it| it.starts_with(other))
    });
}

#[test]
fn a_real_client_uses_streams_and_consumers_of_another_cluster_at_once() {
    let servers = start(&[2, 2]);
    block_on(async {
        let js = rust_client::jetstream(servers[(0, 1)].url(), None).await;
        for number in 0..20 {
            let name = format!("S{number}");
            let placement = stream::Placement { cluster: Some("c1".into()), tags: Vec::new() };
            let config = stream::Config {
                name: name.clone(),
                num_replicas: 1 + number % 2,
                placement: Some(placement),
                ..Default::default()
            };
            let stream = js.create_stream(config).await.unwrap();
            assert_eq!(js.publish(name, "one".into()).await.unwrap().await.unwrap().sequence, 1);
            let consumer = stream.create_consumer(pull::Config::default()).await.unwrap();
            let mut batch = consumer.batch().max_messages(1).messages().await.unwrap();
            batch.next().await.unwrap().unwrap().double_ack().await.unwrap();
            let deliver_subject = format!("push.{number}");
            let pushed = push::Config { deliver_subject, ..Default::default() };
            let mut pushed =
                stream.create_consumer(pushed).await.unwrap().messages().await.unwrap();
            assert_eq!(pushed.next().await.unwrap().unwrap().payload, "one");
        }
        let placement = stream::Placement { cluster: Some("c1".into()), tags: Vec::new() };
        let bucket =
            kv::Config { bucket: "B".into(), placement: Some(placement), ..Default::default() };
        let bucket = js.create_key_value(bucket).await.unwrap();
        let mut changes = bucket.watch_with_history("key").await.unwrap();
        bucket.put("key", "value".into()).await.unwrap();
        assert_eq!(bucket.get("key").await.unwrap().unwrap(), "value");
        assert_eq!(changes.next().await.unwrap().unwrap().value, "value");
    });
    for server in servers.running() {
        eventually("no probe is left", || {
            let subscriptions = servers[server].get("/subsz?subs=1&acc=SYS").json();
            !subscriptions.to_string().contains(".probe.")
        });
    }
}

#[test]
fn a_stream_moves_to_another_cluster_with_its_messages_and_consumers() {
    let servers = start(&[3, 3]);
    let mut client = client(&servers, (0, 0));
    create(&mut client, "S", json!({ "num_replicas": 3 }));
    let consumer = json!({ "durable_name": "C", "ack_policy": "explicit" });
    client.ok("CONSUMER.CREATE.S.C", json!({ "stream_name": "S", "config": consumer }));
    let large = "x".repeat(300_000);
    let mut last = (0..20).map(|_| client.store("s.large", &large)).last().unwrap();
    let delivery = client.request("$JS.API.CONSUMER.MSG.NEXT.S.C", &[], "1");
    client.request(&delivery.reply.unwrap(), &[], "");

    let moved = config("S", json!({ "num_replicas": 3, "placement": { "cluster": "c1" } }));
    client.ok("STREAM.UPDATE.S", moved);
    eventually("a stream that takes messages has moved", || {
        last += 1;
        assert_eq!(client.store("s.small", ""), last);
        info(&mut client, "S")["cluster"]["name"] == "c1"
    });
    let info = wait_until_moved(&mut client, "S", "c1");
    assert_eq!((cluster_of(&info), &info["state"]["messages"]), ("c1", &json!(last)));
    assert_eq!(client.ok("CONSUMER.INFO.S.C", Value::Null)["ack_floor"]["stream_seq"], 1);
    eventually("the first cluster has deleted its copies", || {
        (0..3).all(|index| servers[(0, index)].get("/jsz").json()["streams"] == 0)
    });

    // The operator names a server to leave, and its cluster has no other.
    let mut system = RetryingClient::new(servers[(1, 0)].log_in("sys", "p"));
    create(&mut client, "T", json!({ "num_replicas": 3 }));
    client.store("t.one", "");
    let leader = self::info(&mut client, "T")["cluster"]["leader"].take();
    assert_eq!(client.error("STREAM.PEER.EVACUATE.T", json!({ "peer": leader })), 10075);
    system.ok("ACCOUNT.STREAM.MOVE.A.T", json!({ "server": leader }));
    assert_eq!(wait_until_moved(&mut client, "T", "c1")["state"]["messages"], 1);

    // The operator names only tags.
    assert_eq!(system.error("ACCOUNT.STREAM.MOVE.A.T", json!({ "tags": ["in:c2"] })), 10005);
    system.ok("ACCOUNT.STREAM.MOVE.A.T", json!({ "tags": ["in:c0"] }));
    assert_eq!(wait_until_moved(&mut client, "T", "c0")["state"]["messages"], 1);
}

#[test]
fn the_nearest_mirror_answers_direct_gets_and_sources_cross_clusters() {
    let mut servers = start(&[2, 2]);
    let (mut first, mut second) = (client(&servers, (0, 0)), client(&servers, (1, 0)));
    create(&mut first, "S", json!({ "allow_direct": true }));
    first.store("s.one", "1");
    let mirror = json!({ "subjects": [], "mirror": { "name": "S" }, "mirror_direct": true });
    create(&mut second, "FAR", mirror);
    create(&mut second, "ALL", json!({ "sources": [{ "name": "S" }] }));
    assert_eq!(second.store("s.two", "2"), 2);
    for name in ["FAR", "ALL"] {
        eventually("the copy is complete", || info(&mut first, name)["state"]["messages"] == 2);
    }
    let nearest = |client: &mut RetryingClient| info(client, "S")["alternates"][0].take();
    assert_eq!(nearest(&mut first), json!({ "name": "S", "cluster": "c0" }));
    assert_eq!(nearest(&mut second), json!({ "name": "FAR", "cluster": "c1" }));

    let answering = |servers: &Supercluster, server| {
        let mut client = servers[server].client();
        client.subscribe("answer 1");
        client.publish("$JS.API.DIRECT.GET.S.s.two answer", "");
        let first = client.message();
        servers.sync(&[]);
        let all = [first].into_iter().chain(client.received());
        let name = |line: &str| line.strip_prefix("Nats-Stream: ").map(String::from);
        Vec::from_iter(all.filter_map(|answer| answer.headers.lines().find_map(name)))
    };
    for server in servers.running() {
        let expected = [["S"], ["FAR"]][server.0];
        eventually("only the nearest stream answers", || answering(&servers, server) == expected);
    }
    (0..2).for_each(|index| servers.kill((0, index)));
    assert_eq!(answering(&servers, (1, 1)), ["FAR"]);
}

#[test]
fn a_cluster_serves_its_streams_while_the_others_are_gone() {
    let mut servers = start(&[3, 3]);
    for (cluster, name) in ["S", "T"].into_iter().enumerate() {
        create(&mut client(&servers, (cluster, 0)), name, json!({ "num_replicas": 3 }));
    }
    assert_eq!(client(&servers, (0, 0)).store("t.one", ""), 1);
    (0..3).for_each(|index| servers.kill((1, index)));
    assert_eq!(client(&servers, (0, 1)).store("s.one", ""), 1);
    (0..3).for_each(|index| servers.restart((0, index)));
    let mut alone = client(&servers, (0, 2));
    assert_eq!(alone.store("s.two", ""), 2);
    assert_eq!(info(&mut alone, "S")["state"]["messages"], 2);

    (0..3).for_each(|index| servers.restart((1, index)));
    wait_for_members(&servers, &servers.running());
    assert_eq!(alone.store("t.two", ""), 2);
    assert_eq!(client(&servers, (1, 1)).store("s.three", ""), 3);
}

#[test]
fn a_publishers_permissions_hold_in_the_streams_cluster() {
    let servers = start(&[1, 2]);
    let mut owner = client(&servers, (1, 0));
    create(&mut owner, "S", json!({ "allow_direct": true, "num_replicas": 2 }));
    owner.store("s.secret", "hidden");
    owner.store("s.open", "shown");
    let mut limited = RetryingClient::new(servers[(0, 0)].log_in("limited", "p"));
    // With each leader, the request reaches it either at once or through the other member.
    for _ in 0..2 {
        let mut get = |seq: u64| {
            limited.request("$JS.API.DIRECT.GET.S", &[], json!({ "seq": seq }).to_string())
        };
        assert_eq!(get(2).text(), "shown");
        assert_eq!(get(1).text(), "");
        let leader = info(&mut owner, "S")["cluster"]["leader"].take();
        owner.ok("STREAM.LEADER.STEPDOWN.S", Value::Null);
        eventually("the other member leads", || {
            let now = info(&mut owner, "S")["cluster"]["leader"].take();
            now.is_string() && now != leader
        });
    }
}

#[test]
fn a_new_cluster_joins_the_jetstream_that_has_streams() {
    let mut servers = Supercluster::plan(&[&[Tokio, Tokio], &[Tokio]]);
    let first = [(0, 0), (0, 1)];
    for server in first {
        servers.add(server, &MemberConfig { remotes: Some(Vec::new()), ..member(server) });
    }
    wait_for_members(&servers, &first);
    let mut old = client(&servers, (0, 0));
    create(&mut old, "S", json!({}));
    old.store("s.one", "");
    servers.add((1, 0), &member((1, 0)));
    wait_for_members(&servers, &servers.running());
    assert_eq!(client(&servers, (1, 0)).store("s.two", ""), 2);
}

#[test]
fn jetstream_forms_once_a_cluster_that_never_starts_is_no_longer_listed() {
    let mut servers = Supercluster::plan(&[&[Tokio], &[Tokio], &[Tokio]]);
    let started = [(0, 0), (1, 0)];
    started.iter().for_each(|&server| servers.add(server, &member(server)));
    for server in started {
        servers[server].wait_for_log("JetStream waits for the clusters [\"c2\"]");
        assert_eq!(servers[server].get("/healthz").status, 503);
    }
    for server in started {
        let config = MemberConfig { remotes: Some(vec![0, 1]), ..member(server) };
        servers[server].reload(servers.config(server, &config));
    }
    wait_for_members(&servers, &started);
}

#[test]
fn a_cluster_serves_the_others_again_after_a_reload_has_turned_jetstream_off_and_on() {
    let servers = start(&[2, 1]);
    let mut far = client(&servers, (0, 0));
    let placement = json!({ "cluster": "c1" });
    create(&mut far, "S", json!({ "placement": placement, "allow_direct": true }));
    far.store("s.one", "1");
    let without = ACCOUNTS.replace("jetstream: enabled", "");
    let reload = |config: &MemberConfig| servers[(1, 0)].reload(servers.config((1, 0), config));
    reload(&MemberConfig::top_level(format!("server_tags: ['in:c1']\n{without}")));
    eventually("the stream is offline", || {
        far.call("STREAM.INFO.S", Value::Null)["error"]["err_code"] == 10118
    });
    reload(&member((1, 0)));
    wait_for_members(&servers, &servers.running());
    assert_eq!(far.store("s.two", "2"), 2);
    assert_eq!(far.request("$JS.API.DIRECT.GET.S.s.one", &[], "").text(), "1");
    for server in servers.running() {
        eventually("the log takes back each report of a separate JetStream", || {
            let log = servers[server].log();
            log.rfind("keeps its own streams") <= log.rfind("no longer runs a separate JetStream")
        });
    }
}

#[test]
fn a_stream_is_placed_in_a_cluster_that_has_to_fetch_its_account() {
    let (operator, account) = (Operator::new(), KeyPair::new_account());
    let limits = json!({ "disk_storage": -1, "streams": 1, "consumer": -1 });
    let preloaded = [operator.account(&account, json!({ "nats": { "limits": limits } }))];
    let servers = Supercluster::start_with(&[&[Tokio], &[Tokio; 2]], |(cluster, _)| {
        let accounts = if cluster == 0 { &preloaded[..] } else { &[] };
        let trust = operator.config("{ type: full, dir: jwt, interval: '1h' }", accounts);
        let top_level = format!("jetstream {{ store_dir: data }}\n{trust}");
        MemberConfig { accepts_leaves: false, ..MemberConfig::top_level(top_level) }
    });
    wait_for_members(&servers, &servers.running());
    let claims = json!({ "nats": { "bearer_token": true } });
    let jwt = user_jwt(&account, &KeyPair::new_user().public_key(), claims);
    let connect = json!({ "jwt": jwt, "verbose": false, "headers": true, "no_responders": true });
    let mut client = RetryingClient::new(servers[(0, 0)].dial().handshake(&connect.to_string()));
    assert_eq!(cluster_of(&create(&mut client, "S", json!({ "num_replicas": 2 }))), "c1");
    assert_eq!(client.store("s.one", ""), 1);
    assert_eq!(error_code(&create(&mut client, "T", json!({}))), 10027);
}

fn clients_without_jetstream_use_that_of_another_cluster(plain: Target) {
    let has_jetstream = |server: ServerIndex| server.0 == 1 && server.1 > 0;
    let servers = Supercluster::start_with(&[&[plain], &[plain, Tokio, Tokio]], |server| {
        if has_jetstream(server) { member(server) } else { MemberConfig::top_level(ACCOUNTS) }
    });
    wait_for_members(&servers, &[(1, 1), (1, 2)]);
    let mut client = client(&servers, (0, 0));
    assert_eq!(cluster_of(&create(&mut client, "S", json!({ "num_replicas": 2 }))), "c1");
    assert_eq!(client.store("s.one", "1"), 1);
    client.ok(
        "CONSUMER.CREATE.S.C",
        json!({ "stream_name": "S", "config": { "durable_name": "C" } }),
    );
    assert_eq!(client.request("$JS.API.CONSUMER.MSG.NEXT.S.C", &[], "1").text(), "1");
}

#[test]
fn natsd_servers_without_jetstream_use_that_of_another_cluster() {
    clients_without_jetstream_use_that_of_another_cluster(Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn go_servers_without_jetstream_use_that_of_another_cluster() {
    clients_without_jetstream_use_that_of_another_cluster(Reference);
}

#[test]
fn clusters_with_different_domains_keep_their_streams_apart() {
    let servers = Supercluster::start_with(&[&[Tokio], &[Tokio]], |(cluster, _)| {
        let jetstream = format!("jetstream {{ store_dir: data, domain: d{cluster} }}");
        MemberConfig::top_level(format!("{jetstream}\n{ACCOUNTS}"))
    });
    for cluster in 0..2 {
        wait_for_members(&servers, &[(cluster, 0)]);
        let subjects = json!({ "subjects": [format!("in{cluster}")], "allow_direct": true });
        create(&mut client(&servers, (cluster, 0)), "S", subjects);
    }
    let mut first = client(&servers, (0, 0));
    assert_eq!(first.store("in1", "far"), 1);
    assert_eq!(info(&mut first, "S")["state"]["messages"], 0);
    let other = first.request("$JS.d1.API.STREAM.INFO.S", &[], "").json();
    assert_eq!(other["state"]["messages"], 1);
}

#[test]
#[ignore = "needs nats-server"]
fn a_go_cluster_with_jetstream_keeps_its_streams_apart() {
    let mut servers = Supercluster::plan(&[&[Reference; 2], &[Tokio]]);
    let go = [(0, 0), (0, 1)];
    for server in go {
        servers.add(server, &MemberConfig { remotes: Some(Vec::new()), ..member(server) });
    }
    wait_for_members(&servers, &go);
    servers.add((1, 0), &member((1, 0)));
    servers[(1, 0)].wait_for_log("Cluster \"c0\" runs JetStream too");
    wait_for_members(&servers, &[(1, 0)]);
    servers.wait_until_linked();
    servers.sync(&[]);
    let mut clients = [client(&servers, (0, 0)), client(&servers, (1, 0))];
    for (client, name) in clients.iter_mut().zip(["GO", "NATSD"]) {
        create(client, name, json!({}));
    }
    for (client, name) in clients.iter_mut().zip(["GO", "NATSD"]) {
        assert_eq!(client.ok("STREAM.NAMES", Value::Null)["streams"], json!([name]));
        client.store("go.one", "");
        client.store("natsd.one", "");
    }
    assert_eq!(info(&mut clients[0], "GO")["state"]["messages"], 2);
    assert_eq!(info(&mut clients[1], "NATSD")["state"]["messages"], 2);
}

#[test]
#[ignore = "needs nats-server"]
fn a_stopped_go_supercluster_is_imported_with_each_stream_in_its_cluster() {
    let mut servers = Supercluster::start_with(&[&[Reference; 2], &[Reference; 2]], member);
    let all = servers.running();
    wait_for_members(&servers, &all);
    for (cluster, name) in ["S", "T"].into_iter().enumerate() {
        let mut client = client(&servers, (cluster, 0));
        eventually("Go knows its servers", || {
            create(&mut client, name, json!({ "num_replicas": 2 }))["cluster"]["name"]
                == format!("c{cluster}")
        });
        client.store(&format!("{}.one", name.to_lowercase()), "");
    }
    all.iter().for_each(|&server| _ = servers[server].stop());
    all.iter().for_each(|&server| servers.restart_as(server, Tokio));
    wait_for_members(&servers, &all);
    let mut client = client(&servers, (0, 1));
    for (cluster, name) in [("c0", "S"), ("c1", "T")] {
        assert_eq!(client.store(&format!("{}.two", name.to_lowercase()), ""), 2);
        assert_eq!(cluster_of(&info(&mut client, name)), cluster);
    }
}

//! Clients that are not connected to a member, or not in the stream's account.

use async_nats::jetstream::{self, consumer, kv, stream};
use futures_lite::StreamExt;
use natsd_e2e::{
    Api, Client, ExtraConfig, JetStreamCluster, Process, Target, block_on, eventually,
    on_both_servers, rust_client,
};
use serde_json::json;

use crate::{MEMBERS, start_hub, start_leaf, wait_for_responder};

on_both_servers!(
    leaf_without_jetstream_uses_the_cluster_through_every_member,
    leaf_with_its_own_domain_and_the_cluster_use_each_other,
    importing_account_uses_the_cluster_through_every_member,
    hub_uses_a_cluster_of_leaves,
    hub_uses_a_cluster_of_leaves_through_an_import,
);

/// With the official client, creates the stream and the bucket `name`, publishes, consumes by pull
/// and by push, and gets a message directly.
fn use_jetstream(server: &Process, domain: Option<&str>, name: &str, num_replicas: usize) {
    use_jetstream_with(server, domain, (name, num_replicas), || ());
}

/// Like [`use_jetstream`], and calls `before_put` once the bucket has been created.
fn use_jetstream_with(
    server: &Process,
    domain: Option<&str>,
    (name, num_replicas): (&str, usize),
    before_put: impl FnOnce(),
) {
    block_on(async {
        let context = rust_client::jetstream(server.url(), domain).await;
        let (subject, name) = (format!("{name}.a"), name.to_owned());
        let config = stream::Config {
            name: name.clone(),
            subjects: vec![subject.clone()],
            num_replicas,
            allow_direct: true,
            ..Default::default()
        };
        let stream = context.create_stream(config).await.unwrap();
        let ack = context.publish(subject.clone(), "hi".into()).await.unwrap().await.unwrap();
        assert_eq!(ack.sequence, 1);

        let pull = stream.create_consumer(consumer::pull::Config::default()).await.unwrap();
        let deliver_subject = format!("pushed.{name}");
        let push = consumer::push::Config { deliver_subject, ..Default::default() };
        let push = stream.create_consumer(push).await.unwrap();
        let pulled = pull.messages().await.unwrap().next().await.unwrap().unwrap();
        let pushed = push.messages().await.unwrap().next().await.unwrap().unwrap();
        for message in [pulled, pushed] {
            assert_eq!((&*message.subject, &*message.payload), (&*subject, &b"hi"[..]));
            message.double_ack().await.unwrap();
        }
        assert_eq!(stream.direct_get(1).await.unwrap().payload, "hi");
        use_bucket(&context, name, num_replicas, before_put).await;
    });
}

async fn use_bucket(
    context: &jetstream::Context,
    bucket: String,
    num_replicas: usize,
    before_put: impl FnOnce(),
) {
    let config = kv::Config { bucket, num_replicas, ..Default::default() };
    let bucket = context.create_key_value(config).await.unwrap();
    before_put();
    let revision = bucket.put("key", "value".into()).await.unwrap();
    let entry = bucket.watch_with_history("key").await.unwrap().next().await.unwrap().unwrap();
    assert_eq!((entry.revision, &*entry.value), (revision, &b"value"[..]));
}

/// Creates the stream `S` with a message and the consumer `c`, which skips that message.
fn create_stream_and_consumer(cluster: &JetStreamCluster) {
    cluster.create_stream("S", json!({"allow_direct": true}));
    let mut client = cluster.client(0);
    client.store("s.a", "first");
    let config = json!({"durable_name": "c", "ack_policy": "explicit", "filter_subject": "s.none"});
    client.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
}

/// Sends each kind of request several times, and counts the responses.
#[track_caller]
fn assert_each_request_is_answered_once(client: &mut Client, prefix: &str) {
    const ROUNDS: usize = 12;
    let requests = [
        ("INFO", "", "account_info_response"),
        ("STREAM.NAMES", "", r#"["S""#),
        ("STREAM.INFO.S", "", r#""name":"S""#),
        ("STREAM.INFO.MISSING", "", "10059"),
        ("CONSUMER.INFO.S.c", "", r#""name":"c""#),
        ("STREAM.MSG.GET.S", r#"{"seq":1}"#, r#""subject":"s.a""#),
        ("DIRECT.GET.S", r#"{"seq":1}"#, "first"),
        ("DIRECT.GET.S.s.a", "", "first"),
        ("CONSUMER.MSG.NEXT.S.c", r#"{"no_wait":true}"#, "NATS/1.0 404"),
    ];
    for (api, body, expected) in requests {
        let subject = format!("{prefix}.{api}");
        eventually(&subject, || {
            !client.request(&subject, body).headers.starts_with("NATS/1.0 503")
        });
        client.subscribe("_INBOX.once.* once");
        for round in 0..ROUNDS {
            let reply = format!("_INBOX.once.{round}");
            client.publish(&format!("{subject} {reply}"), body);
            // A second response to an earlier request would arrive in between.
            let response = client.message();
            assert_eq!(response.subject, reply, "{subject} was answered twice");
            let text = format!("{}{}", response.headers, response.text());
            assert!(text.contains(expected), "{subject}: {text}");
        }
    }
}

fn assert_leaf_uses_every_member(hub: Target, leaf: Target) {
    let cluster = start_hub(hub, "");
    create_stream_and_consumer(&cluster);
    let leaves = MEMBERS.map(|member| start_leaf(leaf, &cluster[member], "", ""));
    for leaf in &leaves {
        assert_each_request_is_answered_once(&mut leaf.client(), "$JS.hub.API");
    }
    for (leaf, name) in leaves.iter().zip(["T0", "T1", "T2"]) {
        use_jetstream(leaf, Some("hub"), name, 3);
    }
}

fn leaf_without_jetstream_uses_the_cluster_through_every_member(target: Target) {
    assert_leaf_uses_every_member(target, target);
}

#[test]
#[ignore = "needs nats-server"]
fn go_leaf_uses_the_cluster_through_every_member() {
    assert_leaf_uses_every_member(Target::Tokio, Target::Reference);
}

fn assert_domains_use_each_other(hub: Target, leaf: Target) {
    let cluster = start_hub(hub, "");
    let leaf = start_leaf(leaf, &cluster[0], "", "jetstream { store_dir: data, domain: edge }");
    use_jetstream(&leaf, Some("hub"), "HUB", 3);
    for member in MEMBERS {
        wait_for_responder(&mut cluster[member].client(), "$JS.edge.API.INFO");
        use_jetstream(&cluster[member], Some("edge"), &format!("EDGE{member}"), 1);
    }
    assert_eq!(leaf.client().ok("STREAM.NAMES", json!({}))["total"], 6);
    assert_eq!(cluster.client(1).ok("STREAM.NAMES", json!({}))["total"], 2);
}

fn leaf_with_its_own_domain_and_the_cluster_use_each_other(target: Target) {
    assert_domains_use_each_other(target, target);
}

#[test]
#[ignore = "needs nats-server"]
fn go_leaf_with_its_own_domain_and_the_cluster_use_each_other() {
    assert_domains_use_each_other(Target::Tokio, Target::Reference);
}

#[test]
fn leaf_in_the_same_domain_keeps_its_own_streams() {
    let cluster = start_hub(Target::Tokio, "");
    create_stream_and_consumer(&cluster);
    let leaf =
        start_leaf(Target::Tokio, &cluster[0], "", "jetstream { store_dir: data, domain: hub }");
    wait_for_responder(&mut leaf.client(), "s.b");
    use_jetstream(&leaf, None, "OWN", 1);
    assert_eq!(leaf.client().error("STREAM.INFO.S", json!({})), 10059);
    for member in MEMBERS {
        assert_each_request_is_answered_once(&mut cluster[member].client(), "$JS.API");
    }
}

#[test]
fn default_domain_of_a_leaf_reaches_the_cluster() {
    let cluster = start_hub(Target::Tokio, "");
    let leaf = start_leaf(Target::Tokio, &cluster[0], "", "default_js_domain { '$G': hub }");
    use_jetstream(&leaf, None, "S", 3);
}

fn assert_server_without_jetstream_uses_the_cluster(target: Target) {
    let cluster = start_hub(Target::Tokio, "");
    create_stream_and_consumer(&cluster);
    let route = cluster[0].logged_address("Listening for route connections on ");
    let config =
        format!("cluster {{ name: c, listen: '127.0.0.1:-1', routes: ['nats://{route}'] }}");
    let server = target.config(format!("http: '127.0.0.1:-1', {config}")).start();
    eventually("a route to each member", || server.get("/routez").json()["num_routes"] == 3);
    for prefix in ["$JS.API", "$JS.hub.API"] {
        assert_each_request_is_answered_once(&mut server.client(), prefix);
    }
    // Each request has a new inbox, whose interest the request may overtake on its way to the leader.
    let mut client = server.client();
    for _ in 0..200 {
        client.ok("CONSUMER.NAMES.S", json!({}));
    }
    use_jetstream(&server, None, "T", 3);
    use_jetstream(&server, Some("hub"), "U", 3);
}

#[test]
fn server_without_jetstream_uses_the_cluster() {
    assert_server_without_jetstream_uses_the_cluster(Target::Tokio);
}

#[test]
#[ignore = "needs nats-server"]
fn go_server_without_jetstream_uses_the_cluster() {
    assert_server_without_jetstream_uses_the_cluster(Target::Reference);
}

fn importing_account_uses_the_cluster_through_every_member(target: Target) {
    let accounts = r#"accounts {
        A { jetstream: enabled, users: [{user: a, password: p}]
            exports: [{service: "$JS.API.>", response_type: stream}, {service: "$JS.ACK.>"},
                      {service: "s.>"}, {stream: "out.>"}] }
        B { users: [{user: b, password: p}]
            imports: [{service: {account: A, subject: "$JS.API.>"}, to: "a.API.>"},
                      {service: {account: A, subject: "$JS.ACK.>"}},
                      {service: {account: A, subject: "s.>"}},
                      {stream: {account: A, subject: "out.>"}}] }
    }
    no_auth_user: a"#;
    let cluster = start_hub(target, accounts);
    create_stream_and_consumer(&cluster);
    for member in MEMBERS {
        let (mut client, subject) = (cluster[member].log_in("b", "p"), format!("s.{member}"));
        assert_each_request_is_answered_once(&mut cluster[member].log_in("b", "p"), "a.API");
        assert_eq!(client.request(&subject, "hi").json()["seq"], member + 2);
        client.subscribe(&format!("out.{member} pushed"));
        for (kind, to) in [("pull", None), ("push", Some(format!("out.{member}")))] {
            let name = format!("{kind}{member}");
            let config = json!({"durable_name": name, "ack_policy": "explicit",
                "filter_subject": subject, "deliver_subject": to});
            let request = json!({"stream_name": "S", "config": config}).to_string();
            let mut creator = cluster[member].log_in("b", "p");
            let created = creator.request(&format!("a.API.CONSUMER.CREATE.S.{name}"), request);
            assert_eq!(created.json()["name"], name);
            let message = match to {
                Some(_) => client.message(),
                None => client.request(&format!("a.API.CONSUMER.MSG.NEXT.S.{name}"), ""),
            };
            assert_eq!((&message.subject, message.text()), (&subject, "hi"));
            assert_eq!(client.request(&message.reply.unwrap(), "+ACK").headers, "");
            let info = creator.request(&format!("a.API.CONSUMER.INFO.S.{name}"), "").json();
            assert_eq!(info["num_ack_pending"], 0);
        }
    }
}

/// Starts a hub, and a cluster whose members each connect `account` to it.
fn start_leaves(
    hub: Target,
    edge: Target,
    account: &str,
    config: &str,
) -> (Process, JetStreamCluster) {
    let hub = hub.config("http: '127.0.0.1:-1', leafnodes { listen: '127.0.0.1:-1' }").start();
    let address = hub.logged_address("Listening for leafnode connections on ");
    let remote = format!("{{url: 'nats://{address}', account: '{account}'}}");
    let cluster = JetStreamCluster::start_with(edge, MEMBERS.len(), |_| ExtraConfig {
        top_level: format!("leafnodes {{ remotes: [{remote}] }}\n{config}"),
        ..ExtraConfig::jetstream("domain: edge")
    });
    eventually("each member is connected", || hub.get("/leafz").json()["leafnodes"] == 3);
    create_stream_and_consumer(&cluster);
    (hub, cluster)
}

fn assert_hub_uses_a_cluster_of_leaves(hub: Target, edge: Target) {
    let (hub, cluster) = start_leaves(hub, edge, "$G", "");
    assert_each_request_is_answered_once(&mut hub.client(), "$JS.edge.API");
    // The hub sends a put to any member, which drops it until it has the leader's interest in the
    // bucket. The leader's response to a member follows that interest on their route.
    use_jetstream_with(&hub, Some("edge"), ("T", 3), || {
        for member in MEMBERS {
            cluster.client(member).ok("STREAM.INFO.KV_T", json!(null));
        }
    });
}

fn hub_uses_a_cluster_of_leaves_through_an_import(target: Target) {
    let accounts = r#"no_auth_user: a, accounts {
        A { jetstream: enabled, users: [{user: a, password: p}]
            exports: [{service: "$JS.API.>", response_type: stream}] }
        B { imports: [{service: {account: A, subject: "$JS.API.>"}, to: "a.API.>"}] }
    }"#;
    let (hub, _cluster) = start_leaves(target, target, "B", accounts);
    assert_each_request_is_answered_once(&mut hub.client(), "a.API");
}

fn hub_uses_a_cluster_of_leaves(target: Target) {
    assert_hub_uses_a_cluster_of_leaves(target, target);
}

#[test]
#[ignore = "needs nats-server"]
fn go_hub_uses_a_cluster_of_leaves() {
    assert_hub_uses_a_cluster_of_leaves(Target::Reference, Target::Tokio);
}

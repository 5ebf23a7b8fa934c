//! Leaf connections in the monitoring endpoints and the system account.

use natsd_e2e::{Process, Target, eventually, field_differences};
use serde_json::json;

use crate::{Pair, in_both_roles, links, received, start_connected, subscriber, sync};

in_both_roles!(
    monitoring_shows_leaf_connection_and_its_traffic,
    system_requests_and_events_cross_leaf_connection
);

fn start_named(pair: Pair) -> (Process, Process) {
    let leaf = pair.leaf("server_name: edge", "deny_imports: [secret]");
    let (hub, leaf) = start_connected(pair.hub("server_name: core", ""), leaf);
    sync(&hub, &leaf);
    (hub, leaf)
}

fn monitoring_shows_leaf_connection_and_its_traffic(pair: Pair) {
    let (hub, leaf) = start_named(pair);
    let mut reader = subscriber(&leaf, "news 1");
    eventually("the hub lists the subscription", || {
        let listed =
            hub.get("/leafz?subs=1&acc=$G").json()["leafs"][0]["subscriptions_list"].clone();
        listed.as_array().unwrap().contains(&json!("news"))
    });
    let mut publisher = hub.client();
    publisher.publish("news", [0; 1000]);
    reader.message();
    for (server, other, is_spoke, bytes) in
        [(&hub, "edge", false, "out_bytes"), (&leaf, "core", true, "in_bytes")]
    {
        eventually("the message is counted", || links(server)[0][bytes] == 1000);
        let link = &links(server)[0];
        assert_eq!(
            json!([link["name"], link["is_spoke"], link["account"]]),
            json!([other, is_spoke, "$G"])
        );
        assert_eq!(server.get("/varz").json()["leafnodes"], 1);
        assert_eq!(
            server.get("/accountz?acc=$G").json()["account_detail"]["leafnode_connections"],
            1
        );
        assert_eq!(server.get("/leafz?acc=$SYS").json()["leafnodes"], 0);
    }
    let global_account_stats = || {
        let all = leaf.get("/accstatz").json()["account_statz"].take();
        let global = all.as_array().unwrap().iter().find(|it| it["acc"] == "$G").unwrap();
        json!([global["leafnodes"], global["received"]["leafs"]["bytes"]])
    };
    pair.leaf.assert_converges(global_account_stats, json!([1, 1000]));
    assert_eq!(hub.get("/varz").json()["leaf"]["port"], pair.port);
}

fn system_requests_and_events_cross_leaf_connection(pair: Pair) {
    let system = |name| {
        format!("server_name: {name}, system_account: SYS, no_auth_user: admin
                 accounts {{ SYS {{ users: [{{ user: admin }}, {{ user: link, password: p }}] }} }}")
    };
    let leaf = pair.leaf_at(&pair.url("link:p@"), &system("edge"), "account: SYS");
    let (hub, leaf) = start_connected(pair.hub(&system("core"), ""), leaf);
    let mut admin = subscriber(&hub, "inbox 1");
    sync(&hub, &leaf);
    admin.publish("$SYS.REQ.SERVER.PING.LEAFZ inbox", "");
    let mut responses = [admin.message().json(), admin.message().json()].map(|response| {
        format!("{} {}", response["server"]["name"], response["data"]["leafs"][0]["name"])
    });
    responses.sort();
    assert_eq!(responses, [r#""core" "edge""#, r#""edge" "core""#]);

    let mut events = subscriber(&hub, "$SYS.ACCOUNT.SYS.CONNECT 1");
    sync(&hub, &leaf);
    let _client = leaf.dial().handshake(r#"{"verbose":false,"name":"seen"}"#);
    eventually("the hub receives the leaf client's connect event", || {
        received(&mut events).iter().any(|event| event.json()["client"]["name"] == "seen")
    });
}

#[test]
fn metrics_count_leaf_connections() {
    let (hub, _leaf) = start_named(Pair::new(Target::Tokio, Target::Tokio));
    assert!(hub.get("/metrics").body.lines().any(|line| line == "nats_leafnodes 1"));
}

#[test]
#[ignore = "needs nats-server"]
fn leafz_and_varz_fields_match_go_server() {
    let [reference, natsd] = [Target::Reference, Target::Tokio].map(|target| {
        let (hub, leaf) = start_named(Pair::new(target, target));
        json!([&hub, &leaf].map(|server| {
            eventually("the round trip is known", || links(server)[0]["rtt"].is_string());
            json!({"leafz": server.get("/leafz?subs=1").json(), "varz": server.get("/varz").json()["leaf"]})
        }))
    });
    assert_eq!(field_differences(&reference, &natsd), [""; 0]);
}

//! Routes in the monitoring endpoints.

use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::{Client, Target, eventually, field_differences, on_every_server};
use serde_json::{Value, json};

use crate::nodes::{Node, PLAIN, Settings, await_interest};

on_every_server!(route_subscriptions_are_counted);

/// Two nodes, of which the second has sent the first one message of five bytes.
fn pair(target: Target, settings: Settings<'_>) -> ([Node; 2], [Client; 2]) {
    let nodes = settings.mesh_of([target.launch(), target.launch()]);
    let [mut subscriber, mut publisher] = nodes.each_ref().map(|node| node.process.client());
    subscriber.subscribe("greet q 1");
    await_interest(&mut subscriber, &mut publisher);
    publisher.publish("greet", "hello");
    assert_eq!(subscriber.message().text(), "hello");
    (nodes, [subscriber, publisher])
}

fn route_subscriptions_are_counted(target: Target) {
    let top_level = "no_sys_acc: true";
    let ([_seed, node], [mut subscriber, _publisher]) =
        pair(target, Settings { top_level, ..PLAIN });
    let counts = || {
        let [subsz, accstatz] = ["/subsz", "/accstatz"].map(|page| node.process.get(page).json());
        let account_count = &accstatz["account_statz"][0]["num_subscriptions"];
        [&node.varz()["subscriptions"], &subsz["num_subscriptions"], account_count]
            .map(|count| count.as_u64().unwrap())
    };
    // Interest arrives in order, so once this subscription has arrived, all earlier updates have
    // too.
    subscriber.subscribe("last 2");
    let has_last =
        || node.routes().iter().any(|it| it["subscriptions_list"].to_string().contains("last"));
    eventually("the route has the last subscription", has_last);
    let before = counts();
    subscriber.send("SUB a 3\r\nSUB a 4\r\nSUB b q 5\r\n");
    eventually("two more subscriptions are counted", || counts() == before.map(|count| count + 2));
    subscriber.send("UNSUB 3\r\nUNSUB 4\r\nUNSUB 5\r\n");
    eventually("the subscriptions are removed", || counts() == before);
}

#[test]
fn routes_are_listed_and_counted_separately_from_clients() {
    let top_level = "no_sys_acc: true, max_connections: 1";
    let ([seed, other], _clients) = pair(Tokio, Settings { top_level, ..PLAIN });
    let (accepted, dialled) = (&seed.routes()[0], &other.routes()[0]);
    let shown = |route: &Value| {
        json!([route["did_solicit"], route["is_configured"], route["in_bytes"], route["out_bytes"]])
    };
    assert_eq!(shown(accepted), json!([false, false, 5, 0]));
    assert_eq!(shown(dialled), json!([true, true, 0, 5]));
    assert_eq!(dialled["remote_name"], format!("n{}", seed.port));
    assert!(dialled["subscriptions_list"].as_array().unwrap().contains(&"greet".into()));

    let varz = other.varz();
    for counter in ["routes", "remotes", "connections", "total_connections"] {
        assert_eq!(varz[counter], 1, "{counter}");
    }
    assert_eq!(varz["cluster"]["name"], "c");
    assert_eq!(varz["cluster"]["urls"], json!([format!("127.0.0.1:{}", seed.port)]));
    assert_eq!(other.process.get("/connz?state=any").json()["total"], 1);
    assert_eq!(
        other.process.get("/accstatz").json()["account_statz"][0]["sent"].get("routes"),
        None
    );
    let metrics = other.process.get("/metrics").body;
    let sent = format!("nats_route_out_bytes_total{{remote=\"n{}\"}} 5\n", seed.port);
    assert!(metrics.contains("nats_routes 1\n") && metrics.contains(&sent), "{metrics}");
}

#[test]
#[ignore = "needs nats-server"]
fn routez_and_varz_fields_match_go_server() {
    let cluster = "name: c, pool_size: -1, permissions { import { deny: x }, export { deny: y } }";
    let [theirs, ours] = [Reference, Tokio].map(|target| {
        let ([_seed, node], _clients) = pair(target, Settings { cluster, ..PLAIN });
        let varz = node.varz();
        json!([node.process.get("/routez?subs=1").json(), { "varz": varz["cluster"], "urls": varz["connect_urls"] }])
    });
    assert_eq!(field_differences(&theirs, &ours), ["-[].varz.pool_size: number"]);
}

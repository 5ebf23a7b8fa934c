//! Gateways in the monitoring endpoints, the metrics and the system account.

use std::process::Command;

use natsd_e2e::Target::{Reference, Tokio};
use natsd_e2e::{
    Client, MemberConfig, Process, Supercluster, Target, eventually, field_differences,
};
use serde_json::{Value, json};

use crate::{Pairing, in_every_pairing};

in_every_pairing!(reports_show_links_interest_and_traffic);

fn report(server: &Process, page: &str) -> Value {
    server.get(page).json()
}

/// The value of a metric, given its name and labels.
fn sample(server: &Process, series: &str) -> Option<f64> {
    let page = server.get("/metrics").body;
    page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

/// The response of `server` alone to a `$SYS` request.
fn system_request(server: &Process, kind: &str, options: &str) -> Value {
    let id = report(server, "/varz")["server_id"].clone();
    let subject = format!("$SYS.REQ.SERVER.{}.{kind}", id.as_str().unwrap());
    server.log_in("sys", "p").request(&subject, options).json()
}

/// The interest in account `B` that `server` has received from `cluster`: the number of queue
/// groups, and the sorted subjects without those of the servers themselves.
fn interest(server: &Process, cluster: &str) -> Value {
    let gatewayz = report(server, "/gatewayz?acc_name=B&subs=1");
    let account = &gatewayz["outbound_gateways"][cluster]["accounts"][0];
    let subjects = account["subscriptions_list"].as_array().into_iter().flatten();
    let mut subjects: Vec<_> = subjects.map(|it| it.as_str().unwrap()).collect();
    assert_eq!(account["num_subs"].as_u64().unwrap_or(0), subjects.len() as u64);
    subjects.retain(|subject| !subject.starts_with(['$', '_']));
    subjects.sort_unstable();
    json!([account["num_queue_subs"], subjects])
}

/// Sends two messages of five bytes in all from `c0n0` to `c1n0` in account `B`, and one of seven
/// bytes back. Returns the clients.
fn exchange_messages(servers: &Supercluster) -> [Client; 2] {
    let [mut near, mut far] = [(0, 0), (1, 0)].map(|server| servers[server].log_in("b", "p"));
    near.subscribe("back 1");
    ["plain 1", "jobs q 2", "jobs q 3"].into_iter().for_each(|it| far.subscribe(it));
    eventually("the interest has crossed both ways", || {
        interest(&servers[(0, 0)], "c1") == json!([1, ["jobs", "plain"]])
            && interest(&servers[(1, 0)], "c0") == json!([null, ["back"]])
    });
    near.publish("plain", "hi");
    near.publish("jobs", "job");
    assert_eq!([far.message().text(), far.message().text()], ["hi", "job"]);
    far.publish("back", "goodbye");
    assert_eq!(near.message().text(), "goodbye");
    [near, far]
}

fn reports_show_links_interest_and_traffic(pairing: Pairing) {
    let servers = Supercluster::start(&pairing.clusters(&[1, 1]));
    let (server, far_id) =
        (&servers[(0, 0)], report(&servers[(1, 0)], "/varz")["server_id"].clone());
    let _clients = exchange_messages(&servers);

    let gatewayz = report(server, "/gatewayz");
    let port = servers.gateway_address((0, 0)).port();
    let listener = json!(["name", "host", "port"].map(|field| &gatewayz[field]));
    assert_eq!(listener, json!(["c0", "127.0.0.1", port]));
    let links = [&gatewayz["outbound_gateways"]["c1"], &gatewayz["inbound_gateways"]["c1"][0]];
    for (link, is_configured) in links.into_iter().zip([true, false]) {
        let Value::Object(connection) = &link["connection"] else { panic!("{gatewayz}") };
        let shown = json!([link["configured"], connection["kind"], connection["name"]]);
        assert_eq!(
            (shown, link.get("accounts")),
            (json!([is_configured, "Gateway", far_id]), None)
        );
    }
    let unknown = report(server, "/gatewayz?gw_name=other");
    assert_eq!(
        [&unknown["outbound_gateways"], &unknown["inbound_gateways"]],
        [&json!(null), &json!({})]
    );
    assert_eq!(server.get("/gatewayz?accs=maybe").status, 400);

    let options = r#"{"name":"c1","account_name":"B","subscriptions_detail":true}"#;
    let response = system_request(server, "GATEWAYZ", options);
    assert_eq!(response["server"]["cluster"], "c0");
    let details =
        &response["data"]["outbound_gateways"]["c1"]["accounts"][0]["subscriptions_list_detail"];
    let is_member = |it: &Value| it["subject"] == "jobs" && it["qgroup"] == "q";
    assert!(details.as_array().unwrap().iter().any(is_member), "{response}");

    eventually("the account's traffic is counted", || {
        let accstatz = report(server, "/accstatz");
        let accounts = accstatz["account_statz"].as_array().unwrap();
        let account = accounts.iter().find(|it| it["acc"] == "B").unwrap();
        let shown =
            ["sent", "received"].map(|it| [&account[it]["bytes"], &account[it]["gateways"]]);
        json!(shown) == json!([[12, {"msgs": 2, "bytes": 5}], [12, {"msgs": 1, "bytes": 7}]])
    });

    let statsz = &system_request(server, "STATSZ", "")["statsz"]["gateways"][0];
    let shown = json!(["gwid", "name", "inbound_connections"].map(|field| &statsz[field]));
    assert_eq!(shown, json!([links[0]["connection"]["cid"], "c1", 1]));
    // The system account's messages are in these counts too.
    assert!(statsz["sent"]["bytes"].as_u64() >= Some(5), "{statsz}");
    assert!(statsz["received"]["bytes"].as_u64() >= Some(7), "{statsz}");

    // A Go server counts the others by their heartbeats, which may be 10 s away.
    if !matches!(servers.target((0, 0)), Reference) {
        eventually("both servers are counted", || {
            system_request(server, "STATSZ", "")["statsz"]["active_servers"] == 2
        });
    }

    let varz = report(server, "/varz");
    let url = |cluster| servers.gateway_address((cluster, 0)).to_string();
    let remotes = json!([{"name": "c0", "urls": [url(0)]}, {"name": "c1", "urls": [url(1)]}]);
    assert_eq!((&varz["gateway"]["gateways"], &varz["gateway"]["port"]), (&remotes, &port.into()));
    assert_eq!((&varz["cluster"]["name"], &varz["routes"]), (&"c0".into(), &0.into()));
    assert_eq!(report(server, "/connz?acc=B")["total"], 1);
}

#[test]
fn active_servers_counts_the_members_of_every_cluster() {
    let mut servers = Supercluster::start(&[&[Tokio, Tokio], &[Tokio, Tokio], &[Tokio]]);
    let count = |servers: &Supercluster| {
        system_request(&servers[(0, 0)], "STATSZ", "")["statsz"]["active_servers"].clone()
    };
    eventually("all servers are counted", || count(&servers) == 5);
    servers.kill((1, 0));
    servers.kill((2, 0));
    eventually("the running servers are counted", || count(&servers) == 3);
}

#[test]
fn long_listings_are_complete_and_leave_out_other_clusters() {
    let accounts: String = (0..600).map(|index| format!("X{index} {{}}\n")).collect();
    let top_level = format!("accounts {{ {accounts} }}");
    let config = |_| MemberConfig { accepts_leaves: false, ..MemberConfig::top_level(&top_level) };
    let servers = Supercluster::start_with(&[&[Tokio], &[Tokio], &[Tokio]], config);
    let (server, mut far) = (&servers[(0, 0)], servers[(1, 0)].client());
    far.send((0..1000).map(|sid| format!("SUB many.{sid} {sid}\r\n")).collect::<String>());
    let count = |list: &Value, field: &str, prefix: &str| {
        let names = list.as_array().into_iter().flatten().map(|it| it[field].as_str().unwrap());
        names.filter(|name| name.starts_with(prefix)).count()
    };
    eventually("all subscriptions are listed", || {
        let gatewayz = report(server, "/gatewayz?acc_name=$G&subs=detail");
        let listed = ["c1", "c2"].map(|cluster| {
            let account = &gatewayz["outbound_gateways"][cluster]["accounts"][0];
            count(&account["subscriptions_list_detail"], "subject", "many.")
        });
        listed == [1000, 0]
    });
    assert_eq!(report(server, "/varz")["subscriptions"], 0);

    let gatewayz = report(server, "/gatewayz?accs=1&gw_name=c1");
    let outbound = gatewayz["outbound_gateways"].as_object().unwrap();
    assert_eq!(Vec::from_iter(outbound.keys()), ["c1"]);
    assert_eq!(count(&outbound["c1"]["accounts"], "name", "X"), 600);
}

#[test]
fn metrics_show_configured_discovered_and_lost_clusters() {
    // The first cluster lists only the second, and learns of the third when that one dials it.
    let config = |(cluster, _)| MemberConfig {
        remotes: (cluster == 0).then(|| vec![1]),
        ..MemberConfig::default()
    };
    let mut servers = Supercluster::start_with(&[&[Tokio], &[Tokio], &[Tokio]], config);
    let _clients = exchange_messages(&servers);
    for (series, value) in [
        (r#"nats_gateway_connected{gateway="c1"}"#, 1.0),
        (r#"nats_gateway_configured{gateway="c1"}"#, 1.0),
        (r#"nats_gateway_connected{gateway="c2"}"#, 1.0),
        (r#"nats_gateway_configured{gateway="c2"}"#, 0.0),
        (r#"nats_gateway_inbound_connections{gateway="c1"}"#, 1.0),
        (r#"nats_gateway_pending_bytes{gateway="c1"}"#, 0.0),
        (r#"nats_account_gateway_out_msgs_total{account="B"}"#, 2.0),
        (r#"nats_account_gateway_in_msgs_total{account="B"}"#, 1.0),
        (r#"nats_account_gateway_in_msgs_total{account="A"}"#, 0.0),
    ] {
        eventually(series, || sample(&servers[(0, 0)], series) == Some(value));
    }
    // The system account's messages are in these counts too.
    for (series, least) in [
        (r#"nats_gateway_out_bytes_total{gateway="c1"}"#, 5.0),
        (r#"nats_gateway_in_bytes_total{gateway="c1",remote="c1n0"}"#, 7.0),
    ] {
        eventually(series, || sample(&servers[(0, 0)], series) >= Some(least));
    }
    let rtt = r#"nats_gateway_rtt_seconds{gateway="c1"}"#;
    eventually("the round trip is measured", || sample(&servers[(0, 0)], rtt) > Some(0.0));
    assert_eq!(sample(&servers[(0, 0)], r#"nats_gateway_connected{gateway="c0"}"#), None);

    servers.kill((1, 0));
    let connected = r#"nats_gateway_connected{gateway="c1"}"#;
    eventually("the loss is shown", || sample(&servers[(0, 0)], connected) == Some(0.0));
    assert_eq!(sample(&servers[(0, 0)], rtt), None);
}

#[test]
fn bursts_in_two_accounts_on_one_link_are_counted_apart() {
    let servers = Supercluster::start(&[&[Tokio], &[Tokio]]);
    let mut clients = ["a", "b"].map(|user| {
        let [near, mut far] = [(0, 0), (1, 0)].map(|server| servers[server].log_in(user, "p"));
        far.subscribe("burst 1");
        (near, far)
    });
    eventually("both subscriptions have crossed", || {
        report(&servers[(0, 0)], "/gatewayz?accs=1&subs=1").to_string().matches("burst").count()
            == 2
    });
    for _ in 0..10 {
        clients[0].0.send("PUB burst 2\r\nhi\r\n".repeat(100));
        clients[1].0.send("PUB burst 3\r\nhey\r\nPUB unwanted 0\r\n\r\n".repeat(30));
    }
    for (server, direction) in [((0, 0), "out"), ((1, 0), "in")] {
        for (account, unit, total) in [
            ("A", "msgs", 1000.0),
            ("A", "bytes", 2000.0),
            ("B", "msgs", 300.0),
            ("B", "bytes", 900.0),
        ] {
            let series =
                format!("nats_account_gateway_{direction}_{unit}_total{{account=\"{account}\"}}");
            eventually(&series, || sample(&servers[server], &series) == Some(total));
        }
    }
}

#[test]
fn silent_link_counts_as_a_stale_connection() {
    let config = |(cluster, _)| match cluster {
        0 => {
            MemberConfig::top_level(MemberConfig::default().top_level + "\nping_interval: '200ms'")
        }
        _ => MemberConfig::default(),
    };
    let servers = Supercluster::start_with(&[&[Tokio], &[Tokio]], config);
    servers[(1, 0)].pause();
    eventually("the link is counted", || {
        report(&servers[(0, 0)], "/varz")["stale_connection_stats"]["gateways"].as_u64() > Some(0)
    });
}

#[test]
fn stalled_link_shows_its_backlog_and_then_counts_as_a_slow_consumer() {
    let config = |_| {
        let default = MemberConfig::default();
        MemberConfig::top_level(default.top_level + "\nmax_pending: 4MB, write_deadline: '5m'")
    };
    let servers = Supercluster::start_with(&[&[Tokio], &[Tokio]], config);
    let ([mut near, _far], server) = (exchange_messages(&servers), &servers[(0, 0)]);
    servers[(1, 0)].pause();
    eventually("the backlog is shown", || {
        near.publish("plain", vec![0; 256 << 10]);
        near.barrier();
        servers.outbound((0, 0), 1)["pending_bytes"].as_u64() > Some(0)
            && sample(server, r#"nats_gateway_pending_bytes{gateway="c1"}"#) > Some(0.0)
    });
    eventually("the link is closed", || {
        near.publish("plain", vec![0; 512 << 10]);
        report(server, "/varz")["slow_consumer_stats"]
            == json!({"clients": 0, "routes": 0, "gateways": 1, "leafs": 0})
    });
}

#[test]
#[ignore = "needs nats-server"]
fn fields_and_types_match_go_server() {
    let [theirs, ours] = [Reference, Tokio].map(|target: Target| {
        let gateway = "connect_retries: 3, reject_unknown_cluster: true";
        let config = |_| MemberConfig { gateway: gateway.into(), ..MemberConfig::default() };
        let servers = Supercluster::start_with(&[&[target], &[target]], config);
        let (_clients, server) = (exchange_messages(&servers), &servers[(0, 0)]);
        json!({
            "plain": report(server, "/gatewayz"),
            "subjects": report(server, "/gatewayz?accs=1&subs=1"),
            "details": report(server, "/gatewayz?acc_name=B&subs=detail"),
            "accstatz": report(server, "/accstatz"),
            "varz": report(server, "/varz")["gateway"],
            "statsz": system_request(server, "STATSZ", "")["statsz"]["gateways"],
        })
    });
    let mut differences = field_differences(&theirs, &ours);
    // The threshold belongs to optimistic mode. The Go server shows how often a link has stalled
    // only on a busy machine.
    differences.retain(|it| !it.contains(".interest_only_threshold:") && !it.contains(".stalls:"));
    assert_eq!(differences, [""; 0]);
}

#[test]
#[ignore = "needs Node and Chromium"]
fn dashboard_lists_both_links_and_escapes_the_cluster_name() {
    let (name, port) = ("<img/src=x>", natsd_e2e::free_port());
    let near =
        format!("http: '127.0.0.1:-1', gateway {{ name: near, listen: '127.0.0.1:{port}' }}");
    let far = format!(
        "gateway {{ name: '{name}', listen: '127.0.0.1:-1'
            gateways: [{{ name: near, url: 'nats://127.0.0.1:{port}' }}] }}"
    );
    let [near, _far] = [near, far].map(|config| Tokio.config(config).start());
    let status = Command::new("node")
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../client-scripts/dashboard-gateways.js"))
        .args([&format!("http://{}/", near.monitor_address()), name])
        .status();
    assert!(status.expect("node is installed").success());
}

//! The Prometheus endpoint, `/metrics`.

use std::collections::BTreeMap;

use natsd_e2e::{Process, Target, eventually, on_every_runtime};

use crate::{ACCOUNTS, login, start};

on_every_runtime!(metrics_count_traffic_and_closes, label_values_are_escaped);

/// Fetches the samples, keyed by name and labels. Asserts that each follows its metric's `TYPE`
/// line.
fn scrape(server: &Process) -> BTreeMap<String, f64> {
    let page = server.get("/metrics");
    assert!(page.head.contains("text/plain; version=0.0.4"), "{page:?}");
    let (mut samples, mut current) = (BTreeMap::new(), "");
    for line in page.body.lines().filter(|line| !line.starts_with("# HELP ")) {
        let (series, last) = line.rsplit_once(' ').unwrap();
        if let Some(name) = series.strip_prefix("# TYPE ") {
            assert_eq!(last, if name.ends_with("_total") { "counter" } else { "gauge" });
            current = name;
        } else {
            assert_eq!(series.split('{').next(), Some(current));
            assert_eq!(samples.insert(series.into(), last.parse().unwrap()), None);
        }
    }
    samples
}

fn metrics_count_traffic_and_closes(target: Target) {
    let server = start(target, ACCOUNTS);
    let (mut a, mut b) = (login(&server, "a"), login(&server, "b"));
    b.subscribe("from.news.> 1");
    a.publish("news.today", "abc");
    a.barrier();
    drop(a);
    eventually("the close is counted", || scrape(&server)["nats_connections"] == 1.0);

    let samples = scrape(&server);
    for (series, value) in [
        ("nats_connections_total", 2.0),
        (r#"nats_connections_closed_total{reason="Client Closed"}"#, 1.0),
        ("nats_subscriptions", 1.0),
        ("nats_in_msgs_total", 1.0),
        ("nats_out_bytes_total", 3.0),
        (r#"nats_account_in_bytes_total{account="A"}"#, 3.0),
        (r#"nats_account_out_msgs_total{account="A"}"#, 0.0),
        (r#"nats_account_out_msgs_total{account="B"}"#, 1.0),
    ] {
        assert_eq!(samples.get(series), Some(&value), "{series}");
    }
    assert!(samples["process_cpu_seconds_total"] > 0.0);
}

fn label_values_are_escaped(target: Target) {
    let server = start(target, r#"server_name: 'a"}\b'"#);
    assert!(scrape(&server).keys().any(|series| series.contains(r#"server_name="a\"}\\b""#)));
}

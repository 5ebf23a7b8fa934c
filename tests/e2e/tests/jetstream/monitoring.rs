//! JetStream in `/jsz` and `/metrics`.

use natsd_e2e::{
    Process, Target, eventually, field_differences, on_every_runtime, on_every_server,
};
use serde_json::json;

use crate::support::{Api, CONFIG};

on_every_runtime!(metrics_show_streams_and_consumer_lag);
on_every_server!(jsz_reports_limits_leaders_and_direct_consumers);

/// A server whose stream `S` has three messages, of which the consumer `c` has delivered one.
fn with_lag(target: Target) -> Process {
    let server = target.config(format!("{CONFIG}http: \"127.0.0.1:-1\"")).start();
    let mut client = server.client();
    client.ok("STREAM.CREATE.S", json!({"name": "S"}));
    let config = json!({"durable_name": "c", "ack_policy": "explicit"});
    (0..3).for_each(|_| drop(client.request("S", "")));
    client.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": config}));
    client.request("$JS.API.CONSUMER.MSG.NEXT.S.c", "1");
    server
}

fn metrics_show_streams_and_consumer_lag(target: Target) {
    let metrics = with_lag(target).get("/metrics").body;
    for line in [
        r#"nats_stream_messages{account="$G",stream="S"} 3"#,
        r#"nats_consumer_pending_messages{account="$G",stream="S",consumer="c"} 2"#,
    ] {
        assert!(
            metrics.lines().any(|shown| shown.trim_end_matches(".0") == line),
            "{line} in {metrics}"
        );
    }
}

fn jsz_reports_limits_leaders_and_direct_consumers(target: Target) {
    let config = r#"http: "127.0.0.1:-1"
        jetstream { store_dir: data, limits { max_ha_assets: 3, batch { max_msgs: 10 } } }
        accounts {
          A { users: [{user: a, password: a}], jetstream { max_file: 5000 } }
          B { users: [{user: b, password: b}] }
        }"#;
    let server = target.config(config).start();
    let mut client = server.log_in("a", "a");
    client.ok("STREAM.CREATE.S", json!({"name": "S", "max_bytes": 700}));
    client.ok("CONSUMER.CREATE.S.c", json!({"stream_name": "S", "config": {"durable_name": "c"}}));
    assert_eq!(server.log_in("b", "b").error("INFO", json!({})), 10039);

    let jsz = server.get("/jsz?accounts=1&raft=1").json();
    let account = &jsz["account_details"][0];
    assert_eq!([&jsz["reserved_storage"], &account["reserved_storage"]], [700, 5000]);
    assert_eq!(account["reserved_memory"], u64::MAX);
    assert_eq!([&jsz["streams_leader"], &jsz["consumers_leader"]], [1, 1]);
    assert_eq!([&jsz["limits"]["max_ha_assets"], &jsz["limits"]["max_batch_size"]], [3, 10]);
    assert_eq!(jsz["api"]["errors"], 0);
    assert_eq!(client.ok("INFO", json!({}))["reserved_storage"], 700);

    client.ok("STREAM.CREATE.M", json!({"name": "M", "mirror": {"name": "S"}}));
    eventually("the mirror has its consumer", || client.ok("INFO", json!({}))["consumers"] == 2);
    let direct = |query| server.get(query).body.matches("direct_consumer_detail").count();
    assert_eq!([direct("/jsz?consumers=1"), direct("/jsz?consumers=1&direct-consumers=1")], [0, 1]);
}

#[test]
#[ignore = "needs nats-server"]
fn jsz_fields_match_go_server() {
    let [ours, theirs] = [Target::Tokio, Target::Reference]
        .map(|target| with_lag(target).get("/jsz?consumers=true&config=true").json());
    // natsd syncs before it acknowledges a publish, and not at an interval.
    assert_eq!(
        field_differences(&ours, &theirs),
        ["-.config.sync_always: boolean", "+.config.sync_interval: number"]
    );
}

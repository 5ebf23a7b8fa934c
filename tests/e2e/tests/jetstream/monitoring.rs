//! JetStream on the monitoring pages.

use natsd_e2e::{Process, Target, field_differences, on_every_runtime};
use serde_json::json;

use crate::support::{Api, CONFIG};

on_every_runtime!(metrics_show_streams_and_consumer_lag);

/// A server whose stream `S` has three messages, of which the consumer `c` has sent one.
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

#[test]
#[ignore = "needs nats-server"]
fn jsz_has_the_fields_of_the_go_server() {
    let [ours, theirs] = [Target::Tokio, Target::Reference]
        .map(|target| with_lag(target).get("/jsz?consumers=true&config=true").json());
    // natsd syncs before it acknowledges, and not at an interval.
    assert_eq!(
        field_differences(&ours, &theirs),
        ["-.config.sync_always: boolean", "+.config.sync_interval: number"]
    );
}

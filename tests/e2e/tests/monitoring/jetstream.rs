//! JetStream in the monitoring endpoints.

use natsd_e2e::{Target, on_every_server};
use serde_json::json;

use crate::start;

on_every_server!(streams_and_consumers_appear_in_jsz_varz_and_healthz);

fn streams_and_consumers_appear_in_jsz_varz_and_healthz(target: Target) {
    let server = start(target, "jetstream { store_dir: store, max_file: 1GB }");
    let mut client = server.client();
    client.request("$JS.API.STREAM.CREATE.S", r#"{"name":"S"}"#);
    let consumer = r#"{"stream_name":"S","config":{"durable_name":"C","ack_policy":"explicit"}}"#;
    client.request("$JS.API.CONSUMER.CREATE.S.C", consumer);
    client.request("S", "hello");

    let jsz = server.get("/jsz?consumers=true").json();
    assert_eq!(["streams", "consumers", "messages", "accounts"].map(|it| &jsz[it]), [1; 4]);
    assert_eq!((&jsz["config"]["max_storage"], &jsz["disabled"]), (&json!(1 << 30), &json!(null)));
    let stream = &jsz["account_details"][0]["stream_detail"][0];
    assert_eq!(stream["state"]["bytes"], jsz["bytes"]);
    let lag = "/account_details/0/stream_detail/0/consumer_detail/0/num_pending";
    target.assert_converges(
        || server.get("/jsz?consumers=true").json().pointer(lag).cloned(),
        Some(json!(1)),
    );
    assert!(server.get("/jsz").json()["account_details"].is_null());
    assert_eq!(server.get("/varz").json()["jetstream"]["stats"]["storage"], jsz["bytes"]);
    assert_eq!(server.get("/accountz?acc=$G").json()["account_detail"]["jetstream_enabled"], true);
    if !matches!(target, Target::Reference) {
        assert!(server.get("/metrics").body.contains("\nnats_jetstream_messages 1\n"));
    }
    for (probe, status) in [
        ("$G", 200),
        ("$G&stream=S&consumer=C", 200),
        ("X", 404),
        ("$G&stream=X", 404),
        ("$G&stream=S&consumer=X", 404),
    ] {
        assert_eq!(server.get(&format!("/healthz?account={probe}")).status, status, "{probe}");
    }
}

//! Everything that the API shows of an account's streams, for comparing two servers.

use std::collections::BTreeMap;

use natsd_e2e::{Api, RetryingClient};
use serde_json::{Value, json};

/// Each stream, message and consumer under a name of its own.
pub(crate) type Description = BTreeMap<String, Value>;

pub(crate) fn names(client: &mut RetryingClient, request: &str, field: &str) -> Vec<String> {
    let reply = client.ok(request, Value::Null);
    let names = reply[field].as_array().into_iter().flatten();
    let mut names: Vec<_> = names.map(|name| name.as_str().unwrap().to_owned()).collect();
    names.sort();
    names
}

pub(crate) fn describe(client: &mut RetryingClient) -> Description {
    let mut all = Description::new();
    for stream in names(client, "STREAM.NAMES", "streams") {
        let info = client.ok(&format!("STREAM.INFO.{stream}"), Value::Null);
        let state = &info["state"];
        let counts = ["messages", "bytes", "last_seq", "num_subjects"].map(|it| &state[it]);
        all.insert(format!("{stream} state"), json!(counts));
        all.insert(format!("{stream} config"), json!([settings(&info), info["created"]]));
        let mut next = json!({"seq": 1, "next_by_subj": ">"});
        while let Some(message) =
            client.call(&format!("STREAM.MSG.GET.{stream}"), next.clone()).get("message")
        {
            let seq = message["seq"].as_u64().unwrap();
            all.insert(format!("{stream} message {seq:06}"), message.clone());
            next["seq"] = json!(seq + 1);
        }
        for consumer in names(client, &format!("CONSUMER.NAMES.{stream}"), "consumers") {
            let info = client.ok(&format!("CONSUMER.INFO.{stream}.{consumer}"), Value::Null);
            let progress = json!([info["delivered"]["consumer_seq"], info["num_pending"]]);
            all.insert(format!("{stream} consumer {consumer}"), progress);
            let unacked = json!([info["num_ack_pending"], info["num_redelivered"]]);
            all.insert(format!("{stream} consumer {consumer} unacked"), unacked);
            let config = json!([settings(&info), info["created"]]);
            all.insert(format!("{stream} consumer {consumer} config"), config);
        }
    }
    all
}

/// A config, without the metadata that a server adds.
fn settings(info: &Value) -> Value {
    let mut config = info["config"].clone();
    // A consumer's config has no name if an old request has created it.
    config.as_object_mut().unwrap().remove("name");
    let mut metadata = config["metadata"].take().as_object().cloned().unwrap_or_default();
    metadata.retain(|key, _| !key.starts_with("_nats."));
    json!([config, metadata])
}

#[track_caller]
pub(crate) fn assert_same(found: &Description, expected: &Description, context: &str) {
    let keys = expected.keys().chain(found.keys().filter(|key| !expected.contains_key(*key)));
    let text = |value: Option<&Value>| format!("{:.900}", json!(value).to_string());
    let differences: Vec<_> = keys
        .filter(|key| found.get(*key) != expected.get(*key))
        .map(|key| {
            format!("{key}:\n  {}, and not\n  {}", text(found.get(key)), text(expected.get(key)))
        })
        .take(8)
        .collect();
    assert!(differences.is_empty(), "{context}\n{}", differences.join("\n"));
}

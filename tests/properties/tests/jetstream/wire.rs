//! The message that a client library sends for each request. The stream is `S`, and the bucket `B`.

use std::time::Duration;

use nats_core::protocol::{ClientOp, HeaderBlock, Message};
use serde_json::{Value, json};

use crate::request::*;

/// A subject, its headers, and its payload.
type Outgoing = (String, HeaderBlock, String);

/// Appends `request` to `out`. Its replies arrive on a new subscription whose sid is `id`.
pub(crate) fn encode(id: RequestId, request: &Request, out: &mut Vec<u8>) {
    let (subject, headers, payload) = match request {
        Request::Stream(request) => for_stream(request),
        Request::Consumer(name, request) => for_consumer(name, request),
        Request::Bucket(request) => for_bucket(request),
    };
    let (sid, inbox) = (id.to_string(), format!("_INBOX.{id}"));
    let mut message =
        Message::new(subject.as_bytes(), payload.as_bytes()).with_headers(headers.as_bytes());
    if !matches!(request, Request::Consumer(_, ConsumerRequest::Ack { confirm: false, .. })) {
        ClientOp::Sub { subject: inbox.as_bytes(), queue: None, sid: sid.as_bytes() }.encode(out);
        message = message.with_reply(inbox.as_bytes());
    }
    ClientOp::Pub(message).encode(out);
}

fn for_stream(request: &StreamRequest) -> Outgoing {
    match request {
        StreamRequest::Create(config) => api("STREAM.CREATE.S", stream_config(config)),
        StreamRequest::Update(config) => api("STREAM.UPDATE.S", stream_config(config)),
        StreamRequest::Delete => api("STREAM.DELETE.S", Value::Null),
        StreamRequest::Info => api("STREAM.INFO.S", json!({"deleted_details": true})),
        StreamRequest::ListConsumers => api("CONSUMER.LIST.S", Value::Null),
        StreamRequest::Publish(publish) => {
            (publish.subject.into(), publish.headers(), publish.payload.clone())
        }
        StreamRequest::Read(filter) => read_all("S", filter),
        StreamRequest::DeleteMessage { seq, erase } => {
            api("STREAM.MSG.DELETE.S", json!({"seq": seq, "no_erase": !erase}))
        }
        StreamRequest::Purge(filter, range) => api(
            "STREAM.PURGE.S",
            match range {
                PurgeRange::All => json!({"filter": filter}),
                PurgeRange::Before(seq) => json!({"filter": filter, "seq": seq}),
                PurgeRange::Keep(count) => json!({"filter": filter, "keep": count}),
            },
        ),
    }
}

fn for_consumer(name: &str, request: &ConsumerRequest) -> Outgoing {
    match request {
        ConsumerRequest::Create(config) => api(
            &format!("CONSUMER.CREATE.S.{name}"),
            json!({"stream_name": "S", "action": "create", "config": consumer_config(name, config)}),
        ),
        ConsumerRequest::Delete => api(&format!("CONSUMER.DELETE.S.{name}"), Value::Null),
        ConsumerRequest::Pull { batch, expires } => api(
            &format!("CONSUMER.MSG.NEXT.S.{name}"),
            json!({"batch": batch, "expires": expires.map(nanos), "no_wait": expires.is_none()}),
        ),
        ConsumerRequest::Ack { subject, kind, .. } => {
            let payload = match *kind {
                AckKind::Ack => "+ACK".into(),
                AckKind::Nak(Duration::ZERO) => "-NAK".into(),
                AckKind::Nak(delay) => format!("-NAK {}", json!({"delay": nanos(delay)})),
                AckKind::InProgress => "+WPI".into(),
                AckKind::Term => "+TERM".into(),
            };
            (subject.clone(), HeaderBlock::new(), payload)
        }
    }
}

fn for_bucket(request: &BucketRequest) -> Outgoing {
    match request {
        BucketRequest::Create(config) => api(
            "STREAM.CREATE.KV_B",
            json!({
                "name": "KV_B", "subjects": ["$KV.B.>"], "storage": storage(config.storage),
                "max_msgs_per_subject": config.history, "max_age": config.ttl.map(nanos),
                "discard": "new", "allow_rollup_hdrs": true, "deny_delete": true,
                "allow_direct": true,
            }),
        ),
        BucketRequest::Write(key, value, revision) => {
            let (fields, payload): (&[_], _) = match value {
                KeyValue::Put(value) => (&[], value.as_str()),
                KeyValue::Deleted => (&[("KV-Operation", "DEL")], ""),
                KeyValue::Purged => (&[("KV-Operation", "PURGE"), ("Nats-Rollup", "sub")], ""),
            };
            let revision = revision.map(|revision| revision.to_string());
            let expected =
                revision.as_deref().map(|it| ("Nats-Expected-Last-Subject-Sequence", it));
            let mut headers = HeaderBlock::new();
            for (name, value) in fields.iter().copied().chain(expected) {
                headers.append(name, value).unwrap();
            }
            (format!("$KV.B.{key}"), headers, payload.into())
        }
        BucketRequest::Get(key) => api(&format!("DIRECT.GET.KV_B.$KV.B.{key}"), Value::Null),
        BucketRequest::History(keys) => read_all("KV_B", &format!("$KV.B.{keys}")),
    }
}

fn stream_config(config: &StreamConfig) -> Value {
    let limits = config.limits;
    let retention = match config.retention {
        Retention::Limits => "limits",
        Retention::Interest => "interest",
        Retention::WorkQueue => "workqueue",
    };
    json!({
        "name": "S", "subjects": ["s.>"], "allow_direct": true, "allow_rollup_hdrs": true,
        "storage": storage(config.storage), "retention": retention,
        "duplicate_window": nanos(config.duplicate_window),
        "max_msgs": limits.messages, "max_bytes": limits.bytes, "max_age": limits.age.map(nanos),
        "max_msgs_per_subject": limits.per_subject,
        "discard": if limits.discard == Discard::Old { "old" } else { "new" },
        "discard_new_per_subject": limits.discard == Discard::NewPerSubject,
    })
}

fn consumer_config(name: &str, config: &ConsumerConfig) -> Value {
    let (deliver_policy, start) = match config.start {
        Start::All => ("all", None),
        Start::New => ("new", None),
        Start::Last => ("last", None),
        Start::Sequence(seq) => ("by_start_sequence", Some(seq)),
    };
    let ack_policy = match config.ack_policy {
        AckPolicy::Explicit => "explicit",
        AckPolicy::All => "all",
        AckPolicy::None => "none",
    };
    let (filter, filters) = match config.filters {
        [] => (None, None),
        [filter] => (Some(filter), None),
        filters => (None, Some(filters)),
    };
    without_nulls(json!({
        "durable_name": name, "filter_subject": filter, "filter_subjects": filters,
        "deliver_policy": deliver_policy, "opt_start_seq": start, "ack_policy": ack_policy,
        "ack_wait": nanos(config.ack_wait), "max_deliver": config.max_deliver,
        "max_ack_pending": config.max_ack_pending, "mem_storage": config.storage == Storage::Memory,
    }))
}

fn read_all(stream: &str, filter: &str) -> Outgoing {
    api(&format!("DIRECT.GET.{stream}"), json!({"seq": 1, "next_by_subj": filter, "batch": 1000}))
}

fn api(subject: &str, body: Value) -> Outgoing {
    let payload = if body.is_null() { String::new() } else { without_nulls(body).to_string() };
    (format!("$JS.API.{subject}"), HeaderBlock::new(), payload)
}

fn without_nulls(mut object: Value) -> Value {
    object.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    object
}

fn storage(storage: Storage) -> &'static str {
    match storage {
        Storage::File => "file",
        Storage::Memory => "memory",
    }
}

fn nanos(span: Duration) -> u64 {
    span.as_nanos() as u64
}

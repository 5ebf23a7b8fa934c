//! What JetStream answers, reduced to what the model specifies.

use nats_core::protocol::{Headers, Message};
use serde_json::Value;

use crate::request::{KeyValue, Request};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Reply {
    /// A request succeeded, or an ack is confirmed.
    Done,
    /// An `err_code` of the JetStream API.
    Error(u64),
    /// A message with only a status.
    Status(u16),
    Stored {
        seq: u64,
        is_duplicate: bool,
    },
    Purged(usize),
    Message {
        seq: u64,
        subject: String,
        payload: String,
    },
    Delivery(Delivery),
    Stream {
        seqs: Vec<u64>,
        last_seq: u64,
        bytes: usize,
    },
    Consumers(Vec<ConsumerInfo>),
    Entry {
        key: String,
        revision: u64,
        value: KeyValue,
    },
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Delivery {
    pub(crate) seq: u64,
    pub(crate) consumer_seq: u64,
    /// How often the message has been delivered, this time included.
    pub(crate) count: u64,
    /// How many messages still await their first delivery.
    pub(crate) pending: usize,
    pub(crate) subject: String,
    pub(crate) payload: String,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct ConsumerInfo {
    pub(crate) name: String,
    pub(crate) consumer_seq: u64,
    pub(crate) pending: usize,
    pub(crate) ack_pending: usize,
    pub(crate) redelivered: usize,
}

impl Reply {
    pub(crate) const END_OF_BATCH: Self = Self::Status(204);
    pub(crate) const NO_MESSAGES: Self = Self::Status(404);
    pub(crate) const TIMEOUT: Self = Self::Status(408);
    pub(crate) const REQUESTS_PENDING: Self = Self::Status(408);
    pub(crate) const CONSUMER_DELETED: Self = Self::Status(409);
    pub(crate) const NO_RESPONDERS: Self = Self::Status(503);

    pub(crate) const CONSUMER_NOT_FOUND: Self = Self::Error(10014);
    pub(crate) const SEQUENCE_NOT_FOUND: Self = Self::Error(10043);
    pub(crate) const INVALID_STREAM_CONFIG: Self = Self::Error(10052);
    pub(crate) const DELETE_FAILED: Self = Self::Error(10057);
    pub(crate) const STREAM_NAME_IN_USE: Self = Self::Error(10058);
    pub(crate) const STREAM_NOT_FOUND: Self = Self::Error(10059);
    pub(crate) const WRONG_LAST_SEQUENCE: Self = Self::Error(10071);
    pub(crate) const STORE_FAILED: Self = Self::Error(10077);
    pub(crate) const WORK_QUEUE_NEEDS_ACKS: Self = Self::Error(10084);
    pub(crate) const WORK_QUEUE_NEEDS_EXPLICIT_ACKS: Self = Self::Error(10098);
    pub(crate) const WORK_QUEUE_SECOND_UNFILTERED: Self = Self::Error(10099);
    pub(crate) const WORK_QUEUE_FILTERS_OVERLAP: Self = Self::Error(10100);
    pub(crate) const WORK_QUEUE_NEEDS_DELIVER_ALL: Self = Self::Error(10101);
    pub(crate) const CONSUMER_EXISTS: Self = Self::Error(10148);

    /// Reads a message that answers `request`.
    pub(crate) fn decode(request: &Request, message: Message<'_>) -> Self {
        let headers = Headers::parse(message.headers).unwrap();
        let header = |name| headers.get(name).map(text);
        let payload = text(message.payload);
        if let Some(status) = headers.status() {
            Self::Status(status)
        } else if let Some(ack_subject) = message.reply {
            Self::Delivery(delivery(&text(ack_subject), text(message.subject), payload))
        } else if let (Some(seq), Some(subject)) = (header("Nats-Sequence"), header("Nats-Subject"))
        {
            let seq = seq.parse().unwrap();
            match request {
                Request::Bucket(_) => entry(seq, &subject, header("KV-Operation"), payload),
                _ => Self::Message { seq, subject, payload },
            }
        } else if payload.is_empty() {
            Self::Done
        } else {
            from_json(&serde_json::from_str(&payload).unwrap())
        }
    }

    pub(crate) fn is_success(&self) -> bool {
        !matches!(self, Self::Error(_) | Self::Status(_))
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

/// Reads `$JS.ACK.<stream>.<consumer>.<count>.<sequence>.<consumer sequence>.<time>.<pending>`.
fn delivery(ack_subject: &str, subject: String, payload: String) -> Delivery {
    let numbers: Vec<u64> = ack_subject.split('.').skip(4).map(|it| it.parse().unwrap()).collect();
    let [count, seq, consumer_seq, _time, pending] = numbers[..] else {
        panic!("{ack_subject} is no ack subject");
    };
    Delivery { seq, consumer_seq, count, pending: pending as usize, subject, payload }
}

fn entry(revision: u64, subject: &str, operation: Option<String>, payload: String) -> Reply {
    let value = match operation.as_deref() {
        None => KeyValue::Put(payload),
        Some("DEL") => KeyValue::Deleted,
        Some("PURGE") => KeyValue::Purged,
        Some(other) => panic!("{other} is no key-value operation"),
    };
    Reply::Entry { key: subject.strip_prefix("$KV.B.").unwrap().into(), revision, value }
}

fn from_json(json: &Value) -> Reply {
    if let Some(code) = json["error"]["err_code"].as_u64() {
        return Reply::Error(code);
    }
    match json["type"].as_str().and_then(|it| it.strip_prefix("io.nats.jetstream.api.v1.")) {
        None => {
            Reply::Stored { seq: number(&json["seq"]), is_duplicate: json["duplicate"] == true }
        }
        Some("stream_purge_response") => Reply::Purged(number(&json["purged"])),
        Some("stream_info_response") => stream_state(&json["state"]),
        Some("consumer_list_response") => {
            Reply::Consumers(items(&json["consumers"]).map(consumer_info).collect())
        }
        Some(_) => Reply::Done,
    }
}

fn stream_state(state: &Value) -> Reply {
    let (first, last_seq) = (number::<u64>(&state["first_seq"]), number(&state["last_seq"]));
    let deleted: Vec<u64> = items(&state["deleted"]).map(number).collect();
    let seqs: Vec<u64> = (first.max(1)..=last_seq).filter(|seq| !deleted.contains(seq)).collect();
    assert_eq!(seqs.len(), number::<usize>(&state["messages"]), "{state} contradicts itself");
    Reply::Stream { seqs, last_seq, bytes: number(&state["bytes"]) }
}

fn consumer_info(info: &Value) -> ConsumerInfo {
    ConsumerInfo {
        name: info["name"].as_str().unwrap().into(),
        consumer_seq: number(&info["delivered"]["consumer_seq"]),
        pending: number(&info["num_pending"]),
        ack_pending: number(&info["num_ack_pending"]),
        redelivered: number(&info["num_redelivered"]),
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn number<T: TryFrom<u64>>(json: &Value) -> T {
    json.as_u64().and_then(|it| it.try_into().ok()).unwrap_or_else(|| panic!("{json} is no count"))
}

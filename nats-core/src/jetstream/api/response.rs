use alloc::string::String;
use alloc::vec::Vec;

use serde::Serialize;

use super::{ApiError, ConsumerInfo, Nanos, StreamInfo, Timestamp};
use crate::protocol::json::is_default;

/// The envelope of every response. Some bodies are sent even with an error, with their zero values.
#[derive(Debug, Serialize)]
pub(crate) struct Response<T> {
    #[serde(rename = "type")]
    pub(crate) schema: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) error: Option<ApiError>,
    #[serde(flatten)]
    pub(crate) body: T,
}

/// The response to a publish. For speed, successful acks are written without this type.
#[derive(Debug, Default, Serialize)]
pub(crate) struct PubAck<'a> {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) error: Option<ApiError>,
    pub(crate) stream: &'a str,
    pub(crate) seq: u64,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Page {
    pub(crate) total: usize,
    pub(crate) offset: usize,
    pub(crate) limit: usize,
}

impl Page {
    /// At most `limit` of `items`, starting at `offset`.
    pub(crate) fn of<T>(
        items: impl ExactSizeIterator<Item = T>,
        offset: i64,
        limit: usize,
    ) -> (Self, Vec<T>) {
        let total = items.len();
        let offset = usize::try_from(offset).unwrap_or(0).min(total);
        (Self { total, offset, limit }, items.skip(offset).take(limit).collect())
    }
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Success {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) success: bool,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct StreamCreated {
    #[serde(flatten)]
    pub(crate) info: Option<StreamInfo>,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) did_create: bool,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct StreamDetails {
    #[serde(flatten)]
    pub(crate) page: Page,
    #[serde(flatten)]
    pub(crate) info: Option<StreamInfo>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct StreamNames {
    #[serde(flatten)]
    pub(crate) page: Page,
    pub(crate) streams: Option<Vec<String>>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct StreamList {
    #[serde(flatten)]
    pub(crate) page: Page,
    pub(crate) streams: Vec<StreamInfo>,
    /// The streams of this page whose servers did not answer.
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) missing: Vec<String>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Purged {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) success: bool,
    pub(crate) purged: u64,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct AccountPurged {
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) initiated: bool,
}

#[derive(Debug, Serialize)]
pub(crate) struct FoundMessage {
    pub(crate) message: StoredMessageJson,
}

/// A message in a `STREAM.MSG.GET` response. `hdrs` and `data` are Base64.
#[derive(Debug, Serialize)]
pub(crate) struct StoredMessageJson {
    pub(crate) subject: String,
    pub(crate) seq: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) hdrs: String,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) data: String,
    pub(crate) time: Timestamp,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct ConsumerNames {
    #[serde(flatten)]
    pub(crate) page: Page,
    pub(crate) consumers: Vec<String>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct ConsumerList {
    #[serde(flatten)]
    pub(crate) page: Page,
    pub(crate) consumers: Vec<ConsumerInfo>,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct ConsumerPaused {
    pub(crate) paused: bool,
    pub(crate) pause_until: Timestamp,
    #[serde(skip_serializing_if = "is_default")]
    pub(crate) pause_remaining: Nanos,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct ConsumerReset {
    #[serde(flatten)]
    pub(crate) info: Option<ConsumerInfo>,
    pub(crate) reset_seq: u64,
}

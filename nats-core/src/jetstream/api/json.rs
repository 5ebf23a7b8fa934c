use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::{String, ToString};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{ApiError, ApiResult};

/// The payload of a request.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Body<'a> {
    pub(crate) bytes: &'a [u8],
    /// Whether an unknown field is an error.
    pub(crate) strict: bool,
}

impl Body<'_> {
    /// Reads it as Go would: keys in any letter case, and `null` or nothing for the default.
    pub(crate) fn parse<T: DeserializeOwned + Default>(self) -> ApiResult<T> {
        let text = String::from_utf8_lossy(self.bytes.trim_ascii());
        let value = match &*text {
            "" | "null" => return Ok(T::default()),
            text => normalize(serde_json::from_str(text).map_err(ApiError::invalid_json)?),
        };
        if !value.is_object() {
            return Err(ApiError::invalid_json("expected an object"));
        }
        let mut unknown = None;
        let parsed = serde_ignored::deserialize(value, |path| {
            if let serde_ignored::Path::Map { key, .. } = path {
                unknown.get_or_insert(key);
            }
        });
        match unknown.filter(|_| self.strict) {
            Some(key) => Err(ApiError::invalid_json(format!("json: unknown field {key:?}"))),
            None => parsed.map_err(ApiError::invalid_json),
        }
    }

    /// Reads a request that may be left out, as anything that does not look like JSON is.
    pub(crate) fn parse_optional<T: DeserializeOwned + Default>(self) -> ApiResult<T> {
        match self.bytes.trim_ascii_start() {
            [b'{' | b'[', ..] => self.parse(),
            _ => Ok(T::default()),
        }
    }

    pub(crate) fn is_empty(self) -> bool {
        match self.bytes.trim_ascii() {
            [b'{', inside @ .., b'}'] => inside.trim_ascii().is_empty(),
            _ => self.bytes.is_empty(),
        }
    }
}

/// Lowers the case of field names and drops nulls. The parser has already bounded the depth.
fn normalize(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(normalize).collect(),
        Value::Object(fields) => {
            let present = fields.into_iter().filter(|(_, value)| !value.is_null());
            present
                .map(|(key, value)| match key.to_ascii_lowercase() {
                    key if key == "metadata" => (key, value),
                    key => (key, normalize(value)),
                })
                .collect()
        }
        scalar => scalar,
    }
}

/// A user's notes on a stream or consumer, beside those of the server.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Metadata(BTreeMap<String, String>);

impl FromIterator<(String, String)> for Metadata {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(notes: I) -> Self {
        Self(notes.into_iter().collect())
    }
}

impl Metadata {
    const VERSION: &str = "_nats.ver";
    const LEVEL: &str = "_nats.level";

    pub(crate) fn size(&self) -> usize {
        self.0.iter().map(|(key, value)| key.len() + value.len()).sum()
    }

    /// Makes these the notes to store: the API level that the settings need, and none about
    /// the server, which a client sends back from an earlier reply.
    pub(crate) fn require_level(&mut self, level: u32) {
        self.0.retain(|key, _| key != Self::VERSION && key != Self::LEVEL);
        self.0.insert("_nats.req.level".into(), level.to_string());
    }

    /// Adds what a reply says about the running server.
    pub(crate) fn describe_server(&mut self) {
        self.0.insert(Self::VERSION.into(), crate::COMPATIBLE_VERSION.into());
        self.0.insert(Self::LEVEL.into(), super::LEVEL.to_string());
    }
}

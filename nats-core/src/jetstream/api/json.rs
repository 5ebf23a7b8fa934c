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
    /// Parses the body as Go does: keys are case-insensitive, and `null` or an empty body gives the
    /// default.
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

    /// Parses an optional body. A body that does not start like JSON gives the default.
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

/// Lowercases field names and removes nulls. The JSON parser has already limited the depth.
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

/// The `metadata` of a stream or consumer: the user's keys and the server's `_nats.*` keys.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Metadata(BTreeMap<String, String>);

impl FromIterator<(String, String)> for Metadata {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(entries: I) -> Self {
        Self(entries.into_iter().collect())
    }
}

impl Metadata {
    const VERSION: &str = "_nats.ver";
    const LEVEL: &str = "_nats.level";

    pub(crate) fn size(&self) -> usize {
        self.0.iter().map(|(key, value)| key.len() + value.len()).sum()
    }

    /// Prepares the metadata for storage: sets the API level that the config requires, and removes
    /// the server's version and level, which clients echo from an earlier response.
    pub(crate) fn set_required_level(&mut self, level: u32) {
        self.0.retain(|key, _| key != Self::VERSION && key != Self::LEVEL);
        self.0.insert("_nats.req.level".into(), level.to_string());
    }

    /// Adds the running server's version and API level, for a response.
    pub(crate) fn add_server_metadata(&mut self) {
        self.0.insert(Self::VERSION.into(), crate::COMPATIBLE_VERSION.into());
        self.0.insert(Self::LEVEL.into(), super::LEVEL.to_string());
    }
}

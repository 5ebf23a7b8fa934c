//! An export's `latency`, and an account's `msg_trace`.

use alloc::vec::Vec;

use crate::config::table::{Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{ConfigError, Latency, LatencySampling, MsgTrace, Warning};

pub(super) const LATENCY: Table<Latency> = Table(&[&[
    Key::new(&["subject"], |latency, value, _| {
        latency.subject = value.string()?.into();
        Ok(())
    }),
    Key::new(&["sampling"], |latency, value, _| {
        latency.sampling = match value.string() {
            Ok(text) if text.trim().eq_ignore_ascii_case("headers") => LatencySampling::Headers,
            _ => LatencySampling::Percent(percent(value)?),
        };
        Ok(())
    }),
]]);

pub(super) const MSG_TRACE: Table<MsgTrace> = Table(&[&[
    Key::new(&["dest"], |trace, value, _| {
        trace.destination = value.string()?.into();
        trace.check().map_err(|reason| value.error(reason))
    }),
    Key::new(&["sampling"], |trace, value, _| {
        trace.sampling = percent(value)?;
        Ok(())
    }),
]]);

/// Reads a block, or only the subject.
pub(super) fn latency(value: &Value, warnings: &mut Vec<Warning>) -> Result<Latency, ConfigError> {
    let latency = match &value.kind {
        ValueKind::String(_) => Latency::new(value.string()?),
        _ => LATENCY.read_known(Latency::new(""), value, warnings)?,
    };
    if latency.subject.is_empty() {
        return Err(value.error("Latency subject required, but missing"));
    }
    Ok(latency)
}

/// Reads a block, or only the destination.
pub(super) fn msg_trace(
    value: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<Option<MsgTrace>, ConfigError> {
    if let ValueKind::String(_) = value.kind {
        let trace = MsgTrace::new(value.string()?);
        return trace.check().map(|()| Some(trace)).map_err(|reason| value.error(reason));
    }
    let trace = MSG_TRACE.read(MsgTrace::new(""), value, warnings)?;
    if trace.destination.is_empty() {
        warnings.push(value.position.warning("has no effect, as it has no dest"));
        return Ok(None);
    }
    Ok(Some(trace))
}

/// Reads a number such as `25` or `"25%"`.
fn percent(value: &Value) -> Result<u8, ConfigError> {
    let number = match value.string() {
        Ok(text) => text.strip_suffix('%').unwrap_or(text).parse().ok(),
        Err(_) => value.integer().ok().and_then(|number| u8::try_from(number).ok()),
    };
    let number = number.filter(|number| (1..=100).contains(number));
    number.ok_or_else(|| value.error("expected a percentage from 1 to 100"))
}

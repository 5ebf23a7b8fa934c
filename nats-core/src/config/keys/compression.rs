//! The `compression` key of `leafnodes` and of a remote.

use alloc::vec::Vec;
use core::time::Duration;

use crate::config::table::{Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{Compression, ConfigError, Warning};

pub(super) const BLOCK: Table<(Compression, Vec<Duration>)> = Table(&[&[
    Key::new(&["mode"], |(compression, _), value, _| {
        *compression = mode(value)?;
        Ok(())
    }),
    Key::new(
        &["rtt_thresholds", "thresholds", "rtts", "rtt"],
        |(_, thresholds), value, warnings| {
            *thresholds = value.list_of(|item| match item.string() {
                Ok(text) if text.starts_with('-') => Ok(Duration::ZERO),
                _ => item.duration(warnings),
            })?;
            Ok(())
        },
    ),
]]);

/// Reads a mode, or a block with a mode and thresholds.
pub(super) fn read(value: &Value, warnings: &mut Vec<Warning>) -> Result<Compression, ConfigError> {
    let ValueKind::Block(_) = value.kind else { return mode(value) };
    let compression = match BLOCK.read(Default::default(), value, warnings)? {
        (Compression::Auto(_), thresholds) => Compression::Auto(thresholds),
        (compression, thresholds) => {
            if !thresholds.is_empty() {
                warnings.push(value.position.warning("only s2_auto has RTT thresholds"));
            }
            compression
        }
    };
    compression.check().map(|()| compression).map_err(|reason| value.error(reason))
}

fn mode(value: &Value) -> Result<Compression, ConfigError> {
    if let Ok(is_on) = value.bool() {
        return Ok(if is_on { Compression::default() } else { Compression::Off });
    }
    Ok(match &*value.string()?.to_ascii_lowercase() {
        "disabled" | "not supported" | "not_supported" => Compression::Off,
        "accept" => Compression::Accept,
        "" | "enabled" | "auto" | "s2_auto" => Compression::default(),
        "fast" | "s2_fast" => Compression::Fast,
        "better" | "s2_better" => Compression::Better,
        "best" | "s2_best" => Compression::Best,
        _ => {
            return Err(value.error(
                "unsupported compression mode; use off, accept, s2_auto, s2_fast, s2_better or \
                 s2_best",
            ));
        }
    })
}

//! The `jetstream` blocks of the server and of an account.

use alloc::vec::Vec;

use crate::config::table::{GO_ONLY, Key, Table};
use crate::config::value::{Value, ValueKind};
use crate::config::{AccountJetStream, Cipher, ConfigError, JetStream, Options, Warning};

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["jetstream"], |options, value, warnings| {
        options.jetstream.enabled = is_enabled(value)?;
        match value.kind {
            ValueKind::Block(_) => SERVER.apply(&mut options.jetstream, value, warnings),
            _ => Ok(()),
        }
    }),
    Key::new(&["store_dir", "storedir"], |options, value, _| {
        store_dir(&mut options.jetstream, value)
    }),
];

const SERVER: Table<JetStream> = Table(&[&[
    Key::new(&["enabled", "enable"], |jetstream, value, _| {
        jetstream.enabled = value.bool()?;
        Ok(())
    }),
    Key::new(&["store_dir", "storedir", "store"], |jetstream, value, _| {
        store_dir(jetstream, value)
    }),
    Key::new(&["max_memory_store", "max_mem_store", "max_mem"], |jetstream, value, _| {
        jetstream.max_memory = bytes(value)?;
        Ok(())
    }),
    Key::new(&["max_file_store", "max_file"], |jetstream, value, _| {
        jetstream.max_storage = bytes(value)?;
        Ok(())
    }),
    Key::new(&["domain"], |jetstream, value, _| {
        crate::config::validate::check_domain(value.string()?)
            .map_err(|reason| value.error(reason))?;
        jetstream.domain = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["clustered"], |jetstream, value, _| {
        jetstream.clustered = Some(value.bool()?);
        Ok(())
    }),
    Key::new(&["import"], |jetstream, value, _| {
        jetstream.import = Some(value.string()?.parse().map_err(|reason| value.error(reason))?);
        Ok(())
    }),
    Key::new(&["unique_tag"], |jetstream, value, _| {
        let prefix = value.string()?.trim().to_lowercase();
        jetstream.unique_tag = Some(prefix).filter(|prefix| !prefix.is_empty());
        Ok(())
    }),
    Key::new(&["sync_interval", "sync"], |jetstream, value, warnings| {
        jetstream.sync_interval = match &value.kind {
            ValueKind::String(text) if text.eq_ignore_ascii_case("always") => None,
            _ => Some(value.duration(warnings)?).filter(|interval| !interval.is_zero()),
        };
        Ok(())
    }),
    Key::new(&["strict"], |jetstream, value, _| {
        jetstream.strict = value.bool()?;
        Ok(())
    }),
    Key::new(&["max_buffered_size"], |jetstream, value, _| {
        jetstream.max_buffered_size = bytes(value)?.filter(|&size| size > 0);
        Ok(())
    }),
    Key::new(&["max_buffered_msgs"], |jetstream, value, _| {
        jetstream.max_buffered_messages = count(value)?;
        Ok(())
    }),
    Key::new(&["limits"], |jetstream, value, warnings| LIMITS.apply(jetstream, value, warnings)),
    Key::new(&["key", "ek", "encryption_key"], |jetstream, value, _| {
        jetstream.key = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["prev_key", "prev_ek", "prev_encryption_key"], |jetstream, value, _| {
        jetstream.prev_key = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["cipher"], |jetstream, value, _| {
        jetstream.cipher = match value.string()?.to_ascii_lowercase().as_str() {
            "chacha" | "chachapoly" => Cipher::ChaCha,
            "aes" => Cipher::Aes,
            _ => return Err(value.error("expected \"chacha\", \"chachapoly\" or \"aes\"")),
        };
        Ok(())
    }),
    Key::unsupported(&["tpm"]),
    // natsd never joins a hub's JetStream cluster, which is what `no_extend` asks for.
    Key::new(&["extension_hint"], |_, value, _| match &*value.string()?.to_ascii_lowercase() {
        "" | "no_extend" => Ok(()),
        "will_extend" => Err(value.error("\"will_extend\" is not supported")),
        _ => Err(value.error("expected \"no_extend\"")),
    }),
    Key::go_only(&["max_outstanding_catchup"]),
    Key::go_only(&["request_queue_limit"]),
    Key::go_only(&["info_queue_limit"]),
    Key::go_only(&["meta_compact"]),
    Key::go_only(&["meta_compact_size"]),
    Key::go_only(&["meta_compact_sync"]),
    Key::go_only(&["max_concurrent_io"]),
]]);

const LIMITS: Table<JetStream> = Table(&[&[
    Key::new(&["max_ack_pending"], |jetstream, value, _| {
        jetstream.max_ack_pending = count(value)?;
        Ok(())
    }),
    Key::new(&["max_request_batch"], |jetstream, value, _| {
        jetstream.max_request_batch = count(value)?;
        Ok(())
    }),
    Key::new(&["default_max_consumers"], |jetstream, value, _| {
        if value.integer()? != 0 {
            jetstream.default_max_consumers = count(value)?;
        }
        Ok(())
    }),
    Key::new(&["duplicate_window"], |jetstream, value, warnings| {
        jetstream.max_duplicate_window =
            Some(value.duration(warnings)?).filter(|window| !window.is_zero());
        Ok(())
    }),
    Key::new(&["max_ha_assets"], |jetstream, value, _| {
        jetstream.max_ha_assets = count(value)?;
        Ok(())
    }),
    Key::new(&["batch"], |jetstream, value, warnings| BATCH.apply(jetstream, value, warnings)),
]]);

const BATCH: Table<JetStream> = Table(&[&[
    Key::new(&["max_msgs"], |jetstream, value, _| {
        jetstream.max_batch_messages = count(value)?;
        Ok(())
    }),
    Key::new(&["max_inflight_total"], |jetstream, value, _| {
        jetstream.max_batches = count(value)?;
        Ok(())
    }),
    Key::new(&["max_inflight_per_stream"], |jetstream, value, _| {
        jetstream.max_batches_per_stream = count(value)?;
        Ok(())
    }),
    Key::new(&["timeout"], |jetstream, value, warnings| {
        jetstream.batch_timeout = Some(value.duration(warnings)?).filter(|span| !span.is_zero());
        Ok(())
    }),
]]);

const ACCOUNT: Table<AccountJetStream> = Table(&[&[
    Key::new(&["max_memory", "max_mem", "mem", "memory"], |limits, value, _| {
        limits.max_memory = bytes(value)?;
        Ok(())
    }),
    Key::new(&["max_store", "max_file", "max_disk", "store", "disk"], |limits, value, _| {
        limits.max_storage = bytes(value)?;
        Ok(())
    }),
    Key::new(&["max_streams", "streams"], |limits, value, _| {
        limits.max_streams = count(value)?;
        Ok(())
    }),
    Key::new(&["max_consumers", "consumers"], |limits, value, _| {
        limits.max_consumers = count(value)?;
        Ok(())
    }),
    Key::new(&["max_ack_pending"], |limits, value, _| {
        limits.max_ack_pending = count(value)?;
        Ok(())
    }),
    Key::new(&["max_bytes_required", "max_stream_bytes", "max_bytes"], |limits, value, _| {
        limits.max_bytes_required = value.bool()?;
        Ok(())
    }),
    Key::new(&["memory_max_stream_bytes", "mem_max_stream_bytes"], |limits, value, _| {
        limits.memory_max_stream_bytes = count(value)?;
        Ok(())
    }),
    Key::new(&["store_max_stream_bytes", "disk_max_stream_bytes"], |limits, value, _| {
        limits.storage_max_stream_bytes = count(value)?;
        Ok(())
    }),
    // `owner` picks another of the Go server's pooled routes. natsd has one route to each server.
    Key::new(&["cluster_traffic"], |_, value, warnings| {
        match value.string()? {
            "" | "system" => {}
            "owner" => warnings.push(value.position.warning(GO_ONLY)),
            _ => return Err(value.error("expected \"system\" or \"owner\"")),
        }
        Ok(())
    }),
]]);

/// Reads the `jetstream` key of an account.
pub(super) fn account(
    value: &Value,
    warnings: &mut Vec<Warning>,
) -> Result<Option<AccountJetStream>, ConfigError> {
    let mut limits = AccountJetStream::default();
    if let ValueKind::Block(_) = value.kind {
        ACCOUNT.apply(&mut limits, value, warnings)?;
    }
    Ok(is_enabled(value)?.then_some(limits))
}

fn is_enabled(value: &Value) -> Result<bool, ConfigError> {
    match &value.kind {
        ValueKind::Bool(enabled) => Ok(*enabled),
        ValueKind::Block(_) => Ok(true),
        ValueKind::String(word) => match word.to_ascii_lowercase().as_str() {
            "enabled" | "enable" => Ok(true),
            "disabled" | "disable" => Ok(false),
            _ => value.bool().map_err(|_| value.error("expected \"enabled\" or \"disabled\"")),
        },
        _ => Err(value.expected("a block, true, false, \"enabled\" or \"disabled\"")),
    }
}

fn store_dir(jetstream: &mut JetStream, value: &Value) -> Result<(), ConfigError> {
    if jetstream.store_dir.is_some() {
        return Err(value.error("Duplicate 'store_dir' configuration"));
    }
    jetstream.store_dir = value.non_empty()?;
    Ok(())
}

/// Reads a byte limit, where zero allows nothing and a negative number means unlimited. In quotes,
/// `K` is 1024.
fn bytes(value: &Value) -> Result<Option<u64>, ConfigError> {
    let ValueKind::String(text) = &value.kind else {
        return Ok(value.integer()?.try_into().ok());
    };
    if text.is_empty() {
        return Ok(Some(0));
    }
    let scaled = |(suffix, shift)| {
        text.strip_suffix(suffix)?.parse::<u64>().ok()?.checked_mul(1_u64 << shift)
    };
    let size = [('K', 10), ('M', 20), ('G', 30), ('T', 40_u32)].into_iter().find_map(scaled);
    let unquoted = || value.integer().map(|size| size.try_into().ok());
    size.map_or_else(unquoted, |size| Ok(Some(size)))
        .map_err(|_| value.error("expected a size, such as 1024, 64MB or \"10G\""))
}

/// Reads a limit where zero or less means unlimited.
fn count(value: &Value) -> Result<Option<u64>, ConfigError> {
    Ok(u64::try_from(value.integer()?).ok().filter(|&limit| limit > 0))
}

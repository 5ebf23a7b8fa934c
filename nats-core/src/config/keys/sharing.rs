//! An account's exports and imports.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::num::NonZeroUsize;

use super::{observability, unless_zero};
use crate::config::table::{Key, Table};
use crate::config::value::Value;
use crate::config::{ConfigError, Export, Import, ResponseType, ShareKind, Warning};
use crate::subject;

pub(super) const EXPORT: Table<Export> = Table(&[&[
    Key::new(&["stream", "service"], |export, value, _| {
        export.subject = value.string()?.into();
        Ok(())
    }),
    Key::new(&["accounts"], |export, value, _| {
        export.accounts = value.strings()?;
        Ok(())
    }),
    Key::new(&["account_token_position"], |export, value, _| {
        export.account_token_position = NonZeroUsize::new(value.size()?);
        Ok(())
    }),
    Key::new(&["response_type", "response"], |export, value, _| {
        only_for(ShareKind::Service, export.kind, value)?;
        export.response_type = match value.string()?.to_ascii_lowercase().as_str() {
            "singleton" | "single" => ResponseType::Singleton,
            "stream" => ResponseType::Stream,
            "chunked" | "chunk" => ResponseType::Chunked,
            _ => return Err(value.error("expected singleton, stream or chunked")),
        };
        Ok(())
    }),
    Key::new(
        &["response_threshold", "threshold", "response_max_time", "response_time"],
        |export, value, warnings| {
            only_for(ShareKind::Service, export.kind, value)?;
            export.response_threshold =
                unless_zero(value.duration(warnings)?, export.response_threshold);
            Ok(())
        },
    ),
    Key::new(&["latency"], |export, value, warnings| {
        only_for(ShareKind::Service, export.kind, value)?;
        export.latency = Some(observability::latency(value, warnings)?);
        Ok(())
    }),
    Key::new(&["allow_trace"], |export, value, _| {
        export.allow_trace = allow_trace(ShareKind::Service, export.kind, value)?;
        Ok(())
    }),
]]);

/// An import block before validation. The prefix is applied last, since it may precede the subject.
pub(super) struct RawImport {
    import: Import,
    prefix: Option<String>,
}

pub(super) const IMPORT: Table<RawImport> = Table(&[&[
    Key::new(&["stream", "service"], |raw, value, warnings| {
        IMPORT_SOURCE.apply(&mut raw.import, value, warnings)
    }),
    Key::new(&["to"], |raw, value, _| {
        raw.import.to = value.string()?.into();
        Ok(())
    }),
    Key::new(&["prefix"], |raw, value, warnings| {
        if raw.import.kind == ShareKind::Service {
            warnings.push(value.position.warning("has no effect on a service; use `to`"));
            return value.string().map(drop);
        }
        if subject::has_wildcard(value.string()?.as_bytes()) {
            return Err(value.error("stream import prefix can not contain wildcard tokens"));
        }
        raw.prefix = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["share"], |raw, value, _| {
        raw.import.share = value.bool()?;
        Ok(())
    }),
    Key::new(&["allow_trace"], |raw, value, _| {
        raw.import.allow_trace = allow_trace(ShareKind::Stream, raw.import.kind, value)?;
        Ok(())
    }),
]]);

pub(super) const IMPORT_SOURCE: Table<Import> = Table(&[&[
    Key::new(&["account"], |import, value, _| {
        import.account = value.string()?.into();
        Ok(())
    }),
    Key::new(&["subject"], |import, value, _| {
        import.subject = value.string()?.into();
        Ok(())
    }),
]]);

pub(super) fn export(block: &Value, warnings: &mut Vec<Warning>) -> Result<Export, ConfigError> {
    let export = EXPORT.read(Export::new(kind(block)?, ""), block, warnings)?;
    export.check().map_err(|reason| block.error(reason))?;
    Ok(export)
}

pub(super) fn import(block: &Value, warnings: &mut Vec<Warning>) -> Result<Import, ConfigError> {
    let blank = RawImport { import: Import::new(kind(block)?, "", ""), prefix: None };
    let RawImport { mut import, prefix } = IMPORT.read(blank, block, warnings)?;
    if import.account.is_empty() || import.subject.is_empty() {
        return Err(block.error("expected an account name and a subject"));
    }
    match (prefix, import.to.is_empty()) {
        (None, false) => {}
        (None, true) => import.to = import.subject.clone(),
        (Some(prefix), true) => import.set_prefix(&prefix),
        (Some(_), false) => return Err(block.error("cannot have both a prefix and a to")),
    }
    Ok(import)
}

fn kind(block: &Value) -> Result<ShareKind, ConfigError> {
    let entries = block.entries()?;
    let has = |key| entries.iter().any(|entry| entry.key.eq_ignore_ascii_case(key));
    match (has("stream"), has("service")) {
        (true, false) => Ok(ShareKind::Stream),
        (false, true) => Ok(ShareKind::Service),
        _ => Err(block.error("expected either a stream or a service")),
    }
}

/// Only the account that receives the messages can allow a trace, but any may decline one.
fn allow_trace(required: ShareKind, kind: ShareKind, value: &Value) -> Result<bool, ConfigError> {
    if value.bool()? { only_for(required, kind, value).map(|()| true) } else { Ok(false) }
}

fn only_for(required: ShareKind, kind: ShareKind, value: &Value) -> Result<(), ConfigError> {
    if kind == required {
        Ok(())
    } else {
        Err(value.error(format!("applies only to a {required}")))
    }
}

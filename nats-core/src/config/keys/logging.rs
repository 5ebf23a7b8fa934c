//! The logging and tracing keys.

use alloc::string::ToString;

use crate::config::table::Key;
use crate::config::{ConfigError, Options};

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["debug"], |options, value, _| {
        options.debug = value.bool()?;
        Ok(())
    }),
    Key::new(&["trace"], |options, value, _| {
        options.trace = value.bool()? || options.trace_verbose || options.trace_headers;
        Ok(())
    }),
    Key::new(&["trace_verbose"], |options, value, _| {
        options.trace_verbose = value.bool()?;
        options.trace |= options.trace_verbose;
        Ok(())
    }),
    Key::new(&["trace_headers"], |options, value, _| {
        options.trace_headers = value.bool()?;
        options.trace |= options.trace_headers;
        Ok(())
    }),
    Key::new(&["max_traced_msg_len"], |options, value, _| {
        options.max_traced_msg_len = value.positive()?;
        Ok(())
    }),
    Key::new(&["logtime"], |options, value, _| {
        options.process.log.time = value.bool()?;
        Ok(())
    }),
    Key::new(&["logtime_utc"], |options, value, _| {
        options.process.log.utc = value.bool()?;
        Ok(())
    }),
    Key::new(&["log_format"], |options, value, _| {
        let format = value.string()?.parse();
        options.process.log.format =
            format.map_err(|reason: ConfigError| value.error(reason.to_string()))?;
        Ok(())
    }),
    Key::new(&["log_file", "logfile"], |options, value, _| {
        options.process.log.file = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["log_size_limit", "logfile_size_limit"], |options, value, _| {
        options.process.log.size_limit = value.positive()?;
        Ok(())
    }),
    Key::new(&["log_max_num", "logfile_max_num"], |options, value, _| {
        options.process.log.max_files = value.positive()?;
        Ok(())
    }),
    Key::new(&["syslog"], |options, value, _| {
        options.process.log.syslog = value.bool()?;
        Ok(())
    }),
    Key::new(&["remote_syslog"], |options, value, _| {
        options.process.log.remote_syslog = value.non_empty()?;
        Ok(())
    }),
];

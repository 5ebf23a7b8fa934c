//! What is logged, and where.

use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["debug"], |options, value, _| {
        options.debug = value.bool()?;
        Ok(())
    }),
    Key::new(&["trace"], |options, value, _| {
        options.trace = value.bool()?;
        Ok(())
    }),
    Key::unsupported(&["trace_verbose"]),
    Key::unsupported(&["trace_headers"]),
    Key::unsupported(&["max_traced_msg_len"]),
    Key::unsupported(&["logtime"]),
    Key::unsupported(&["logtime_utc"]),
    Key::unsupported(&["log_file", "logfile"]),
    Key::unsupported(&["log_size_limit", "logfile_size_limit"]),
    Key::unsupported(&["log_max_num", "logfile_max_num"]),
    Key::unsupported(&["syslog"]),
    Key::unsupported(&["remote_syslog"]),
];

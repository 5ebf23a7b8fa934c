//! Running as a process: its files, its shutdown and its profiler.

use crate::config::Options;
use crate::config::table::Key;

pub(super) const KEYS: &[Key<Options>] = &[
    Key::unsupported(&["pid_file", "pidfile"]),
    Key::unsupported(&["ports_file_dir"]),
    Key::unsupported(&["lame_duck_duration"]),
    Key::unsupported(&["lame_duck_grace_period"]),
    Key::go_only(&["prof_port"]),
    Key::go_only(&["prof_block_rate"]),
];

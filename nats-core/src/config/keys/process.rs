//! The keys for the PID and ports files, lame duck mode and the profiler.

use core::time::Duration;

use super::unless_zero;
use crate::config::Options;
use crate::config::table::Key;

/// The minimum that `nats-server` enforces in a file. Options set in code may be shorter.
const MIN_LAME_DUCK_DURATION: Duration = Duration::from_secs(30);

pub(super) const KEYS: &[Key<Options>] = &[
    Key::new(&["pid_file", "pidfile"], |options, value, _| {
        options.process.pid_file = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["ports_file_dir"], |options, value, _| {
        options.process.ports_file_dir = value.non_empty()?;
        Ok(())
    }),
    Key::new(&["lame_duck_duration"], |options, value, warnings| {
        options.lame_duck_duration = value.duration(warnings)?;
        if options.lame_duck_duration < MIN_LAME_DUCK_DURATION {
            return Err(value.error("the minimum is 30 seconds"));
        }
        Ok(())
    }),
    Key::new(&["lame_duck_grace_period"], |options, value, warnings| {
        options.lame_duck_grace_period =
            unless_zero(value.duration(warnings)?, Options::default().lame_duck_grace_period);
        Ok(())
    }),
    Key::go_only(&["prof_port"]),
    Key::go_only(&["prof_block_rate"]),
];

//! The operating system's files and figures, behind the default methods of
//! [`Runtime`](crate::Runtime). A server reaches this module only through those methods.

pub(crate) mod directory;
pub(crate) mod file_system;
#[cfg(feature = "jetstream")]
pub(crate) mod folder_disk;
mod memory_limit;
#[cfg(feature = "jetstream")]
mod store_folder;
#[cfg(feature = "jetstream")]
mod subfolders;
#[cfg(unix)]
pub(crate) mod unix_socket;

use std::num::NonZeroUsize;
use std::time::Duration;
use std::{io, thread};

use cpu_time::ProcessTime;

use crate::runtime::{ProcessLimits, ProcessUsage, TimeZone};

pub(crate) fn time_zone(name: Option<&str>) -> io::Result<TimeZone> {
    let zone = name.map_or_else(|| Ok(jiff::tz::TimeZone::system()), jiff::tz::TimeZone::get);
    zone.map(TimeZone).map_err(io::Error::other)
}

pub(crate) fn process_limits() -> ProcessLimits {
    ProcessLimits {
        memory: memory_limit::find(),
        cores: thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
    }
}

pub(crate) fn process_usage() -> ProcessUsage {
    ProcessUsage {
        memory: memory_stats::memory_stats().map_or(0, |it| it.physical_mem as u64),
        cpu_time: ProcessTime::try_now().map_or(Duration::ZERO, |time| time.as_duration()),
    }
}

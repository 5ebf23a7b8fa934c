//! Measures how long a client waits for a load in which it has no part.
//!
//! Each of the [`loads`] prepares a server through a [`Trial`], and then does its work while the
//! trial runs the neighbour's [`probe`] and times the [`disk`].

mod disk;
mod loads;
mod probe;
mod slow_sync;
mod trial;

use std::{
    fmt,
    time::{Duration, Instant},
};

use anyhow::Result;

pub(crate) use self::loads::all as loads;
use self::{probe::Probe, trial::Trial};
use crate::{metric::Sample, server::Launcher, setup::Setup};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    /// The factor for each [`Load::size`].
    pub(crate) scale: u64,
    /// The time limit of one measurement, with its set-up.
    pub(crate) timeout: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Load {
    pub(crate) name: &'static str,
    pub(crate) setup: Setup,
    probe: Probe,
    /// The first number in `name`.
    size: u64,
    run: Run,
}

/// Prepares a load of the given size, measures it, and checks that it had its effect.
type Run = fn(&mut Trial, u64) -> Result<Sample>;

impl Load {
    pub(crate) fn measure(self, launcher: Launcher, options: Options) -> Result<Sample> {
        let deadline = Instant::now() + options.timeout;
        launcher.with_server_mut(|server| {
            (self.run)(&mut Trial::new(server, self.probe, deadline)?, self.size * options.scale)
        })
    }

    /// The set-up with the reference server's `sync_interval`, if the neighbour waits for syncs.
    pub(crate) fn equal_sync(self) -> Option<Setup> {
        match self.probe {
            Probe::Publish => Some(crate::workload::jetstream::DEFERRED),
            Probe::Ping | Probe::AcrossLink => None,
        }
    }
}

/// The error of a load that this machine cannot run, which does not fail the benchmark.
#[derive(Debug)]
pub(crate) struct Skipped(pub(crate) String);

impl fmt::Display for Skipped {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "skipped, because {}", self.0)
    }
}

impl std::error::Error for Skipped {}

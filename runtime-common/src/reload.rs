//! Reloads the options of a running server atomically.
//!
//! A reload has two phases. In the first, the core validates the change, and each part of the
//! driver does the work that can fail, such as reading a certificate. The second phase applies the
//! results.

use std::sync::Arc;

use nats_core::config::Options;
use nats_core::parts::{Reload, steps};
use parking_lot::Mutex;

use crate::StartError;
use crate::jetstream::{self, OpenDisk};
use crate::shared::Shared;

/// Why a reload was refused. The server keeps all of its old settings.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct ReloadError(StartError);

/// Applies a prepared change. Cannot fail.
pub(crate) type Commit = Box<dyn FnOnce()>;

type Prepare = Box<dyn Fn(&Arc<Shared>, &Options) -> Result<Commit, StartError> + Send>;

/// The state for reloads. Its lock also serializes them.
#[derive(Default)]
pub(crate) struct Reloader(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    /// The options as the caller passed them, before ephemeral ports were resolved.
    configured: Options,
    hooks: Vec<Prepare>,
}

impl Reloader {
    pub(crate) fn set_configured(&self, options: Options) {
        self.0.lock().configured = options;
    }

    pub(crate) fn configured(&self) -> Options {
        self.0.lock().configured.clone()
    }
}

impl Shared {
    /// Registers `prepare` to run on every reload. It runs even if no option has changed, since the
    /// files that the options name may have.
    pub(crate) fn on_reload(
        &self,
        prepare: impl Fn(&Arc<Self>, &Options) -> Result<Commit, StartError> + Send + 'static,
    ) {
        self.reloader.0.lock().hooks.push(Box::new(prepare));
    }

    pub(crate) fn reload(self: &Arc<Self>, options: Options) -> Result<(), ReloadError> {
        self.try_reload(options).map_err(ReloadError)
    }

    fn try_reload(self: &Arc<Self>, options: Options) -> Result<(), StartError> {
        crate::features::check_features(&options)?;
        let mut reloader = self.reloader.0.lock();
        let running = self.state.read().server.router.shared_options();
        let plan = Reload::plan(&running, &reloader.configured, &options)?;
        let prepared = reloader.hooks.iter().map(|prepare| prepare(self, plan.options()));
        let commits = prepared.collect::<Result<Vec<_>, _>>()?;
        // The store is opened last of all that can fail, since opening it may convert it.
        let store = match (running.jetstream.enabled, options.jetstream.enabled) {
            (false, true) => OpenDisk::open(&*self.runtime, plan.options())?
                .map(|disk| jetstream::load(self, plan.options(), disk))
                .transpose()?,
            (true, false) => {
                jetstream::stop(self);
                None
            }
            (true, true) | (false, false) => None,
        };

        self.drive(|driver| {
            steps::reload(plan, driver, |_| {
                self.backlogs.total.set_limit(&options);
                self.backlogs.enforce(self.now());
                commits.into_iter().for_each(|commit| commit());
            });
        });
        store.into_iter().for_each(|store| jetstream::start(self, store));
        reloader.configured = options;
        Ok(())
    }
}

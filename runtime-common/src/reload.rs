//! Changing the settings of a running server, wholly or not at all.
//!
//! A reload has two halves. In the first, the core checks the change and each part of the driver
//! does whatever might fail, such as reading a certificate. Only then is anything replaced.

use std::sync::Arc;

use nats_core::config::Options;
use nats_core::parts::Reload;
use parking_lot::Mutex;

use crate::StartError;
use crate::shared::Shared;

/// Why a reload was refused. The server keeps all of its old settings.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct ReloadError(StartError);

/// Puts into effect what a part has prepared. It cannot fail.
pub(crate) type Commit = Box<dyn FnOnce()>;

type Prepare = Box<dyn Fn(&Arc<Shared>, &Options) -> Result<Commit, StartError> + Send>;

/// What a server needs in order to reload. Its lock also keeps two reloads apart.
#[derive(Default)]
pub(crate) struct Reloader(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    /// The options as they were given, before free ports were picked.
    given: Options,
    parts: Vec<Prepare>,
}

impl Reloader {
    pub(crate) fn set_given(&self, options: Options) {
        self.0.lock().given = options;
    }

    pub(crate) fn given(&self) -> Options {
        self.0.lock().given.clone()
    }
}

impl Shared {
    /// Has `prepare` called at each reload, even one that changes no option, as the files that
    /// the options name may have changed.
    pub(crate) fn on_reload(
        &self,
        prepare: impl Fn(&Arc<Self>, &Options) -> Result<Commit, StartError> + Send + 'static,
    ) {
        self.reloader.0.lock().parts.push(Box::new(prepare));
    }

    pub(crate) fn reload(self: &Arc<Self>, options: Options) -> Result<(), ReloadError> {
        self.try_reload(options).map_err(ReloadError)
    }

    fn try_reload(self: &Arc<Self>, options: Options) -> Result<(), StartError> {
        crate::features::check_features(&options)?;
        let mut reloader = self.reloader.0.lock();
        let running = self.state.read().server.router.options().clone();
        let plan = Reload::plan(&running, &reloader.given, &options)?;
        let prepared = reloader.parts.iter().map(|prepare| prepare(self, plan.options()));
        let commits = prepared.collect::<Result<Vec<_>, _>>()?;

        self.write(|state, out, now| {
            state.server.reload(plan, out, now)?;
            for link in state.links.iter() {
                link.update(|outbound| outbound.set_limits(state.server.router.options()));
            }
            Ok::<_, StartError>(())
        })?;
        commits.into_iter().for_each(|commit| commit());
        reloader.given = options;
        Ok(())
    }
}

//! Applies a reload.

use super::{Driver, Queues};
use crate::config::reload::Reload;
use crate::router::Progress;
use crate::state::PreparedReload;

/// Swaps the options, calls `apply` for the driver's own changes, and then applies the changes to
/// imports and permissions one slice at a time.
pub fn reload<D: Driver>(plan: Reload, driver: &mut D, apply: impl FnOnce(&mut D)) {
    let keeps_queue_limits = plan.keeps_queue_limits();
    let reload = PreparedReload::from(plan);
    let mut progress = driver.write(|state, queues, out, now| {
        let progress = state.reload(reload, out, now);
        if !keeps_queue_limits {
            queues.update_all(|queue| queue.set_limits(state.router.options()));
        }
        progress
    });
    apply(driver);
    while progress == Progress::Unfinished {
        progress = driver.write(|state, _, out, _| state.router.continue_account_updates(out));
    }
}

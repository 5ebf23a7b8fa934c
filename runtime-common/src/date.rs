//! Detects that the system clock was set, or that the machine was suspended.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nats_core::Time;

use crate::Runtime;
use crate::shared::Shared;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Smaller differences are ignored, since on some systems the system clock and the monotonic clock
/// drift apart constantly.
const TOLERANCE: Duration = Duration::from_millis(100);

pub(crate) fn read(runtime: &dyn Runtime) -> Time {
    let date = runtime.system_time().duration_since(SystemTime::UNIX_EPOCH);
    Time::UNIX_EPOCH + date.unwrap_or_default()
}

pub(crate) fn start(shared: &Arc<Shared>) {
    let task_shared = shared.clone();
    shared.spawn_until_shutdown(async move {
        loop {
            task_shared.sleep(CHECK_INTERVAL).await;
            sync_with_system_clock(&task_shared);
        }
    });
}

/// Passes the system clock's date to the core, if it differs from the date that the core expects.
pub(crate) fn sync_with_system_clock(shared: &Shared) {
    // The thread may be preempted between readings, so read the monotonic time before and after the
    // date.
    let (before, date, after) = (shared.now(), read(&*shared.runtime), shared.now());
    // A runtime with a virtual clock may always return its start date.
    if date == shared.start_date() || after - before > TOLERANCE {
        return;
    }
    let expected = shared.state.read().server.router.expected_date(after);
    if (date - expected).max(expected - date) > TOLERANCE + (after - before) {
        shared.write(|state, out, _| {
            state.server.set_date(date, out, after);
        });
    }
}

//! Noticing that the system's clock was set, or that the machine has slept.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use nats_core::Time;

use crate::Runtime;
use crate::shared::Shared;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A smaller difference is not followed: on some systems the two clocks drift apart all the time.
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
            follow(&task_shared);
        }
    });
}

/// Tells the core the system's date, if that is not what the core expects.
pub(crate) fn follow(shared: &Shared) {
    // The thread may be held up between two readings, so the date is read between two times.
    let (before, date, after) = (shared.now(), read(&*shared.runtime), shared.now());
    // A runtime with a virtual clock may give only the date of its start.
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

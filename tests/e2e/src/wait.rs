//! Waiting on conditions.

use std::thread;
use std::time::{Duration, Instant};

/// The timeout of every wait. Only a failing test reaches it, so it is long enough for a loaded
/// machine.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Calls `probe` until it returns `Some`. Returns `None` after [`WAIT_TIMEOUT`].
pub(crate) fn poll<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    loop {
        match probe() {
            None if Instant::now() < deadline => thread::sleep(POLL_INTERVAL),
            outcome => return outcome,
        }
    }
}

/// Polls until `condition` is true. Panics with `description` after [`WAIT_TIMEOUT`].
#[track_caller]
pub fn eventually(description: &str, mut condition: impl FnMut() -> bool) {
    assert!(poll(|| condition().then_some(())).is_some(), "timed out waiting until {description}");
}

/// [`eventually`] for an `async` test. Other tasks keep running during the wait.
pub async fn eventually_async(description: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    while !condition().await {
        assert!(Instant::now() < deadline, "timed out waiting until {description}");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Runs `work` on a tokio runtime of its own, for at most three times [`WAIT_TIMEOUT`].
///
/// Spawned tasks have their own thread, so `async-nats` keeps running while `work` blocks.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let limited = async { tokio::time::timeout(3 * WAIT_TIMEOUT, work).await };
    runtime.expect("a runtime starts").block_on(limited).expect("the test timed out")
}

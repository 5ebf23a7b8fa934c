//! A lock for the few tables that publishers change while they hold only the read lock.

use core::hint::spin_loop;
use core::panic::AssertUnwindSafe;

use spin::Once;
use spin::mutex::SpinMutex;

/// The attempts after which a waiter assumes that the holder's thread was preempted.
const SPINS_BEFORE_YIELD: u32 = 100;

static YIELD_THREAD: Once<fn()> = Once::new();

/// Sets the function that gives up the calling thread's time slice, which this crate cannot do by
/// itself. Only a driver with several threads needs one, and it changes no output.
pub fn set_thread_yield(yield_thread: fn()) {
    YIELD_THREAD.call_once(|| yield_thread);
}

/// A spin lock that is held for a few lookups, and never while another lock is taken.
#[derive(Debug, Default)]
pub(super) struct ShortLock<T>(AssertUnwindSafe<SpinMutex<T>>);

impl<T> ShortLock<T> {
    pub(super) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    pub(super) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        loop {
            for _ in 0..SPINS_BEFORE_YIELD {
                if !self.0.is_locked()
                    && let Some(mut value) = self.0.try_lock()
                {
                    return work(&mut value);
                }
                spin_loop();
            }
            YIELD_THREAD.get().inspect(|yield_thread| yield_thread());
        }
    }
}

//! Waits until a server's links and JetStream are ready.

use std::time::Duration;

use futures_lite::future;
use nats_core::parts::ReadinessCheck;

use crate::shared::Shared;

/// Why a server is not ready.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReadyError {
    /// The time limit has passed.
    #[error("the server is not ready: {}", missing.join("; "))]
    #[non_exhaustive]
    TimedOut {
        /// A description of each thing that was still waited for.
        missing: Vec<String>,
    },
    /// The server has stopped, is stopping, or is in lame duck mode.
    #[error("the server has stopped")]
    Stopped,
}

pub(crate) async fn wait(shared: &Shared, limit: Duration) -> Result<(), ReadyError> {
    let (mut check, mut expiry) = (ReadinessCheck::default(), shared.sleep(limit));
    let mut has_expired = false;
    loop {
        let changed = shared.readiness_changed.listen();
        if shared.tasks.is_stopping() || shared.tasks.is_lame_duck() {
            return Err(ReadyError::Stopped);
        }
        let mut missing =
            shared.read(|state, out, now| state.server.check_readiness(&mut check, out, now));
        missing.extend(shared.start_checks.pending().into_iter().map(String::from));
        missing.extend(shared.counters.jetstream_fault.lock().clone());
        missing.extend(shared.counters.cluster_health.lock().meta_fault.map(String::from));
        if missing.is_empty() {
            return Ok(());
        } else if has_expired {
            return Err(ReadyError::TimedOut { missing });
        }
        let expired = async {
            expiry.as_mut().await;
            has_expired = true;
        };
        future::or(expired, future::or(changed, shared.tasks.stopping())).await;
    }
}

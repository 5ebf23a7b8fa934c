use std::any::Any;

/// Why a running server stopped by itself.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// One of its tasks panicked, so its state can no longer be trusted. Whatever JetStream has
    /// acknowledged is as safe as after a crash.
    #[error("the server stopped after a panic: {message}")]
    #[non_exhaustive]
    Panic {
        /// What the panic said.
        message: String,
    },
}

impl RunError {
    pub(crate) fn of_panic(payload: &(dyn Any + Send)) -> Self {
        let text = payload.downcast_ref::<&str>().copied();
        let text = text.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        Self::Panic { message: text.unwrap_or("no message").into() }
    }
}

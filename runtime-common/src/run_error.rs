use std::any::Any;

/// Why a running server stopped without being shut down.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// A server task panicked, so the server's state may be inconsistent. Messages that JetStream
    /// has acknowledged are as durable as after a crash.
    #[error("the server stopped after a panic: {message}")]
    #[non_exhaustive]
    Panic {
        /// The panic message.
        message: String,
    },
    /// A responder no longer calls one of the server's certificates good, and the
    /// [mode](nats_core::config::OcspMode) requires that.
    #[error("{cause}")]
    #[non_exhaustive]
    Certificate {
        /// The certificate's file and status.
        cause: String,
    },
    /// A service that the server needs at its start, such as an OCSP responder, gave no usable
    /// answer. The listeners have accepted no connection.
    #[error("{cause}")]
    #[non_exhaustive]
    Start {
        /// What was asked, and what went wrong.
        cause: String,
    },
}

impl RunError {
    pub(crate) fn from_panic(payload: &(dyn Any + Send)) -> Self {
        Self::Panic { message: panic_message(payload).into() }
    }
}

pub(crate) fn panic_message(payload: &(dyn Any + Send)) -> &str {
    let text = payload.downcast_ref::<&str>().copied();
    text.or_else(|| payload.downcast_ref::<String>().map(String::as_str)).unwrap_or("no message")
}

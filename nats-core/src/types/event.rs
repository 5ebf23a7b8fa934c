use alloc::string::String;

/// An event for the program that hosts the server.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A line for the log.
    #[non_exhaustive]
    Log {
        /// The severity.
        level: Level,
        /// The text. Client input in it is escaped, and secrets are omitted.
        line: String,
    },
}

/// The severity of a log line. `Debug` and `Trace` lines appear only if the options enable them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// A failure.
    Error,
    /// A condition that may need attention.
    Warn,
    /// Normal operation.
    Info,
    /// Connection lifecycle details.
    Debug,
    /// Each protocol operation.
    Trace,
}

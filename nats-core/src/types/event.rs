use alloc::string::String;

/// Something that the server wants its host to know or do.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A line for the log.
    #[non_exhaustive]
    Log {
        /// How much it matters.
        level: Level,
        /// What came from a client is escaped in it, and secrets are left out.
        line: String,
    },
}

/// How much a log line matters. `Debug` and `Trace` lines appear only if the options ask for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Something failed.
    Error,
    /// Something needs a look.
    Warn,
    /// Normal operation.
    Info,
    /// The life of each connection.
    Debug,
    /// Each protocol operation.
    Trace,
}

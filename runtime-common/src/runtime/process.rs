use std::num::NonZeroUsize;
use std::time::Duration;

/// What the process may use. The default is one core, and no known limit on memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProcessLimits {
    /// The bytes of memory, if that is known.
    pub memory: Option<u64>,
    /// The number of cores.
    pub cores: NonZeroUsize,
}

impl Default for ProcessLimits {
    fn default() -> Self {
        Self { memory: None, cores: NonZeroUsize::MIN }
    }
}

/// What the process uses. A figure that is not known is zero.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProcessUsage {
    /// The resident memory, in bytes.
    pub memory: u64,
    /// The CPU time since the process started.
    pub cpu_time: Duration,
}

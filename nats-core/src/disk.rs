//! The storage on which JetStream keeps its file streams. Needs the feature `jetstream`.

pub use crate::server::{DiskJob, DiskOutcome};
pub use crate::store::{Disk, DiskError, FileName, MemoryDisk};

//! The operating system's files and figures, behind the default methods of
//! [`Runtime`](crate::Runtime). Only those methods use this module.

pub(crate) mod file_system;
#[cfg(feature = "jetstream")]
pub(crate) mod folder_disk;
pub(crate) mod memory_limit;

use std::io;

/// One flat folder of small files, in which a full or cache resolver keeps account JWTs.
///
/// Calls may block. No two changes are made at once, and each is durable when its call returns. A
/// missing file is an error of the kind [`io::ErrorKind::NotFound`].
pub trait Directory: Send + Sync {
    /// The names of the files, in any order.
    fn list(&self) -> io::Result<Vec<String>>;

    /// The contents of a file.
    fn read(&self, name: &str) -> io::Result<Vec<u8>>;

    /// Creates or replaces a file atomically: a crash leaves either the old contents or the new.
    fn write(&self, name: &str, contents: &[u8]) -> io::Result<()>;

    /// Renames a file, replacing any file with the new name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;
}

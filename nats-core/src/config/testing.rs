//! Test helpers: in-memory files and environment variables.

use alloc::string::{String, ToString};
use alloc::vec::Vec;

use super::Source;

/// Pairs of a file name and its content. A name that starts with `$` is an environment variable.
pub(super) struct MemorySource<'a, T>(pub(super) &'a [(&'a str, T)]);

impl<T: AsRef<[u8]>> Source for MemorySource<'_, T> {
    fn read(&self, path: &str) -> Result<Vec<u8>, String> {
        let (_, content) = self.0.iter().find(|(name, _)| *name == path).ok_or("no such file")?;
        Ok(content.as_ref().to_vec())
    }

    fn env(&self, name: &str) -> Option<String> {
        String::from_utf8(self.read(&alloc::format!("${name}")).ok()?).ok()
    }
}

#[track_caller]
pub(super) fn assert_fails<T: core::fmt::Debug>(result: Result<T, super::ConfigError>, part: &str) {
    let error = result.expect_err(part).to_string();
    assert!(error.contains(part), "{error:?} lacks {part:?}");
}

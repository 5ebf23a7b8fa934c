//! Resolves the paths of included files lexically, without file system access.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

/// Resolves `name` relative to the folder of `file`. As in `nats-server`, a leading `/` is ignored.
pub(super) fn resolve_include(file: &str, name: &str) -> String {
    let folder = file.trim_end_matches(|c| c != '/' && c != '\\');
    normalize(&format!("{folder}{}", name.trim_start_matches('/')))
}

/// Resolves `.` and `..`, so that a file has one name however it is reached.
pub(super) fn normalize(path: &str) -> String {
    let mut parts = Vec::new();
    for part in path.split('/').filter(|part| !matches!(*part, "" | ".")) {
        if part == ".."
            && parts.last().is_some_and(|last: &&str| *last != ".." && !last.contains('\\'))
        {
            parts.pop();
        } else {
            parts.push(part);
        }
    }
    let root = if path.starts_with('/') { "/" } else { "" };
    format!("{root}{}", parts.join("/"))
}

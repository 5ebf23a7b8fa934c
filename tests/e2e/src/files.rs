//! Searches in a server's files.

use std::fs;
use std::io::BufRead;
use std::path::Path;

/// Whether a file in `folder` contains one of `texts`, which must all start with the same byte. No
/// server may be running on the folder.
pub fn files_contain(folder: &Path, texts: &[impl AsRef<[u8]>]) -> bool {
    let Some(&first) = texts.first().and_then(|text| text.as_ref().first()) else { return false };
    fs::read_dir(folder).expect("the folder exists").any(|file| {
        let bytes = fs::read(file.expect("the folder is listed").path()).expect("a file is read");
        let mut rest = &bytes[..];
        // Unlike `windows`, `skip_until` is fast in a debug build.
        while rest.skip_until(first).expect("a slice is read") > 0 {
            if texts.iter().any(|text| rest.starts_with(&text.as_ref()[1..])) {
                return true;
            }
        }
        false
    })
}

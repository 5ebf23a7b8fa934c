//! The inputs that the fuzzers start from, and those that once failed, pass the checks.

use std::fs;
use std::path::Path;

fn replay(target: &str, check: fn(&[u8])) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(target);
    let files: Vec<_> = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()).collect();
    assert!(!files.is_empty());
    for file in files {
        println!("{}", file.display());
        check(&fs::read(file).unwrap());
    }
}

#[test]
fn protocol_seeds_pass() {
    replay("protocol", natsd_fuzz::protocol::check);
}

#[test]
fn config_seeds_pass() {
    replay("config", natsd_fuzz::config::check);
}

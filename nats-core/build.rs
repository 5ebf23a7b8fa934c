//! Records the rustc version, which INFO reports in its `go` field.

use std::{env, process::Command};

fn main() {
    let rustc = env::var_os("RUSTC").expect("cargo sets RUSTC");
    let output = Command::new(rustc).arg("-V").output().expect("rustc runs");
    let banner = String::from_utf8_lossy(&output.stdout);
    let version = banner.split(' ').nth(1).expect("`rustc -V` prints a version");
    println!("cargo::rustc-env=RUSTC_VERSION=rust{version}");
    println!("cargo::rerun-if-changed=build.rs");
}

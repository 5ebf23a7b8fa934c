//! Records the compiler's version, which INFO reports where the Go server reports Go's.

use std::{env, process::Command};

fn main() {
    let rustc = env::var_os("RUSTC").expect("cargo sets RUSTC");
    let output = Command::new(rustc).arg("-V").output().expect("rustc runs");
    let banner = String::from_utf8_lossy(&output.stdout);
    let version = banner.split(' ').nth(1).expect("rustc names its version");
    println!("cargo::rustc-env=RUSTC_VERSION=rust{version}");
    println!("cargo::rerun-if-changed=build.rs");
}

//! Sets `cfg(engine)` if raft-rs is linked. `Cargo.toml` has the same list of systems.

use std::env::var;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(engine)");
    let [os, arch] = ["OS", "ARCH"].map(|key| var(format!("CARGO_CFG_TARGET_{key}")));
    let has_protoc = matches!(
        (os.as_deref(), arch.as_deref()),
        (Ok("linux"), Ok("x86_64" | "aarch64")) | (Ok("macos"), Ok("x86_64")) | (Ok("windows"), _)
    );
    if has_protoc && var("CARGO_FEATURE_ENGINE").is_ok() {
        println!("cargo::rustc-cfg=engine");
    }
}

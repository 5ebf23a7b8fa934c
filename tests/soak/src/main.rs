//! Tests of a natsd binary that need too much time or memory for `cargo test`: a mixed load for
//! many minutes, and input past each limit under a memory cap. Requires Linux's `/proc`.
//!
//! A failed check panics, as in the end-to-end tests whose harness this program uses.

mod api;
mod limits;
mod load;
mod usage;

use std::ffi::OsString;
use std::path::{self, PathBuf};
use std::time::Duration;

use clap::{Parser, Subcommand};
use natsd_e2e::Launch;

/// Runs soak and limit tests against a natsd binary on loopback.
#[derive(Debug, Parser)]
struct Args {
    #[command(subcommand)]
    mode: Mode,
    /// The natsd binary
    #[arg(long, global = true, value_name = "PATH", default_value = "target/release/natsd")]
    natsd: PathBuf,
    /// The runtime to run natsd on [default: natsd's own]
    #[arg(long, global = true)]
    runtime: Option<String>,
}

#[derive(Debug, Subcommand)]
enum Mode {
    /// Runs five servers under load: no message may be lost, and memory and descriptors must not
    /// grow
    Load {
        /// The length of the run. The first quarter is warm-up
        #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..=10_000))]
        minutes: u64,
        /// Seeds the actions of each client, but not how the clients interleave
        #[arg(long, default_value_t = 0)]
        seed: u64,
    },
    /// Sends input past each limit to a server under a memory cap
    Limits {
        /// Runs only the cases whose name contains this
        #[arg(default_value = "")]
        filter: String,
    },
}

/// The server binary under test, and its flags.
#[derive(Debug)]
struct Program {
    file: OsString,
    flags: Vec<OsString>,
}

impl Program {
    fn launch(&self) -> Launch {
        Launch::of(&self.file, self.flags.clone())
    }

    /// Like [`Self::launch`], with the heap and thread stacks limited to `bytes` in total.
    fn launch_capped(&self, bytes: usize) -> Launch {
        let script = format!("ulimit -d {} && exec \"$0\" \"$@\"", bytes >> 10);
        let mut args = vec!["-c".into(), script.into(), self.file.clone()];
        args.extend(self.flags.clone());
        Launch::of("sh", args)
    }
}

fn main() {
    let Args { mode, natsd, runtime } = Args::parse();
    let program = Program {
        // An absolute path, because each server runs in its own working directory.
        file: path::absolute(natsd).expect("the binary has a path").into(),
        flags: runtime.map(|name| format!("--runtime={name}").into()).into_iter().collect(),
    };
    match mode {
        Mode::Load { minutes, seed } => load::run(&program, Duration::from_mins(minutes), seed),
        Mode::Limits { filter } => limits::run(&program, &filter),
    }
}

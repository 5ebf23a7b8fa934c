//! Tries a natsd binary in the two ways that take too long or too much for `cargo test`: under a
//! mixed load for many minutes, and past its limits under a memory cap. It needs Linux's `/proc`.
//!
//! As in the tests whose harness it uses, a check that fails is a panic.

mod api;
mod limits;
mod load;
mod usage;

use std::ffi::OsString;
use std::path::{self, PathBuf};
use std::time::Duration;

use clap::{Parser, Subcommand};
use natsd_e2e::Launch;

/// Tries a natsd binary on loopback, and fails unless it holds up.
#[derive(Debug, Parser)]
struct Args {
    #[command(subcommand)]
    trial: Trial,
    /// The binary
    #[arg(long, global = true, value_name = "PATH", default_value = "target/release/natsd")]
    natsd: PathBuf,
    /// The runtime to run it on [default: its own]
    #[arg(long, global = true)]
    runtime: Option<String>,
}

#[derive(Debug, Subcommand)]
enum Trial {
    /// Keeps five servers busy: nothing may be lost, and memory and descriptors must stay flat
    Load {
        /// How long. The first quarter is for warming up
        #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..=10_000))]
        minutes: u64,
        /// Decides what each client does, though not how they interleave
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

/// The server under trial.
#[derive(Debug)]
struct Program {
    file: OsString,
    flags: Vec<OsString>,
}

impl Program {
    fn launch(&self) -> Launch {
        Launch::of(&self.file, self.flags.clone())
    }

    /// With all its heap and thread stacks held to `bytes`.
    fn launch_capped(&self, bytes: usize) -> Launch {
        let script = format!("ulimit -d {} && exec \"$0\" \"$@\"", bytes >> 10);
        let mut args = vec!["-c".into(), script.into(), self.file.clone()];
        args.extend(self.flags.clone());
        Launch::of("sh", args)
    }
}

fn main() {
    let Args { trial, natsd, runtime } = Args::parse();
    let program = Program {
        // Each server runs in a folder of its own.
        file: path::absolute(natsd).expect("the binary has a path").into(),
        flags: runtime.map(|name| format!("--runtime={name}").into()).into_iter().collect(),
    };
    match trial {
        Trial::Load { minutes, seed } => load::run(&program, Duration::from_mins(minutes), seed),
        Trial::Limits { filter } => limits::run(&program, &filter),
    }
}

//! The command line.

use std::{env, path::PathBuf, process::Command, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::Parser;

use crate::{
    neighbour,
    rounds::Plan,
    server::{Program, REFERENCE_NAME},
};

/// Measures natsd against the Go nats-server and prints Markdown tables.
#[derive(Debug, Parser)]
pub(crate) struct Args {
    /// Run only the rows whose name contains one of these, in any letter case; `^` is its start
    filters: Vec<String>,
    /// The natsd binary [default: build it in release mode]
    #[arg(long, value_name = "PATH")]
    natsd: Option<PathBuf>,
    /// The Go server
    #[arg(long, value_name = "PATH", default_value = "nats-server")]
    reference: PathBuf,
    /// Measure natsd alone, for example to profile it
    #[arg(long, conflicts_with_all = ["reference", "chart"])]
    no_reference: bool,
    /// A runtime to measure natsd on; repeat it to compare several [default: natsd's own]
    #[arg(long, value_parser = ["tokio", "smol", "async-std"])]
    runtime: Vec<String>,
    /// Measurements of each row on each server; the median is reported
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// Length of one timed measurement
    #[arg(long, default_value = "0.6", value_parser = seconds)]
    seconds: Duration,
    /// Multiply the first number in the name of each "Neighbour" row
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=100))]
    scale: u64,
    /// In the "Neighbour" rows, also measure natsd with the Go server's `sync_interval`
    #[arg(long)]
    equal_sync: bool,
    /// Seconds after which a measurement of a "Neighbour" row fails, set-up included
    #[arg(long, default_value = "90", value_parser = seconds)]
    timeout: Duration,
    /// Also draw the ratios as a bar chart
    #[arg(long, value_name = "FILE.svg")]
    pub(crate) chart: Option<PathBuf>,
    /// Print the names of the rows and stop
    #[arg(long)]
    pub(crate) list: bool,
    /// How the benchmark starts itself as the copy loop
    #[arg(long, hide = true, value_name = "PORT")]
    pub(crate) copy_loop: Option<u16>,
}

impl Args {
    pub(crate) fn selects(&self, row: &str) -> bool {
        // Row names contain an arrow, which is hard to type, so `->` matches it too.
        let plain = |text: &str| text.to_lowercase().replace('→', "->");
        let row = format!("^{}", plain(row));
        self.filters.is_empty() || self.filters.iter().any(|part| row.contains(&plain(part)))
    }

    pub(crate) fn plan(&self) -> Result<Plan> {
        let reference =
            (!self.no_reference).then(|| Program::nats(REFERENCE_NAME, &self.reference, None));
        let against = match &reference {
            Some(reference) => format!(" against `{}`", reference.version()?),
            None => String::new(),
        };
        let natsd = self.natsd.clone().map_or_else(build_natsd, Ok)?;
        let mut candidates: Vec<_> = (self.runtime.iter())
            .map(|runtime| Program::nats(&format!("natsd ({runtime})"), &natsd, Some(runtime)))
            .collect();
        if candidates.is_empty() {
            candidates.push(Program::nats("natsd", &natsd, None));
        }
        Ok(Plan {
            versions: format!("`{}`{against}", candidates[0].version()?),
            reference,
            candidates,
            rounds: self.rounds as usize,
            duration: self.seconds,
            neighbour: neighbour::Options { scale: self.scale, timeout: self.timeout },
            equal_sync: self.equal_sync,
        })
    }
}

fn seconds(text: &str) -> Result<Duration> {
    let seconds: f64 = text.parse()?;
    ensure!((0.01..=600.0).contains(&seconds), "must be from 0.01 to 600");
    Ok(Duration::from_secs_f64(seconds))
}

fn build_natsd() -> Result<PathBuf> {
    let benchmark = env::current_exe()?;
    let target = (benchmark.ancestors().nth(2))
        .context("the benchmark is not in a Cargo target directory; pass --natsd")?;
    let status = Command::new(env!("CARGO"))
        .args(["build", "--release", "-p", "natsd", "--all-features", "--target-dir"])
        .arg(target)
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .status()
        .context("cannot run cargo")?;
    ensure!(status.success(), "natsd did not build");
    Ok(target.join("release/natsd"))
}

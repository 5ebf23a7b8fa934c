//! Measures natsd against the Go nats-server, alternating the two, and prints Markdown tables.
//!
//! [`rows`] lists what is measured and the targets. A row's [`workload`] starts a [`server`],
//! drives it with [`load`] and checks [`delivery`]. The rows of [`neighbour`] measure how long
//! one client waits for the work of another. The load needs Linux.

mod cli;
mod client;
mod copy_loop;
mod delivery;
mod layers;
mod load;
mod metric;
mod neighbour;
mod report;
mod rounds;
mod rows;
mod server;
mod setup;
mod stats;
mod workload;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

fn main() -> Result<()> {
    let args = cli::Args::parse();
    if let Some(port) = args.copy_loop {
        return copy_loop::serve(port);
    }

    let mut rows = rows::all();
    rows.retain(|row| args.selects(row.name));
    ensure!(!rows.is_empty(), "no row matches; --list names them");
    if args.list {
        rows.iter().for_each(|row| println!("{}", row.name));
        return Ok(());
    }

    // Some rows hold over 10,000 sockets. The servers inherit the limit.
    let (_, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit)?;

    let plan = args.plan()?;
    let results = plan.run(rows)?;
    print!("{}", report::markdown(&plan, &results));
    if let Some(path) = &args.chart {
        std::fs::write(path, report::chart(&plan, &results)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let failed = results.iter().filter(|result| result.has_failed()).count();
    ensure!(failed == 0, "{failed} of {} rows failed", results.len());
    Ok(())
}

//! Runs the servers in alternation, so that drift in machine speed affects them equally.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::{
    metric::Sample,
    rows::Row,
    server::{Launcher, Program},
    stats::medians,
};

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) reference: Program,
    /// natsd, once for each runtime.
    pub(crate) candidates: Vec<Program>,
    pub(crate) versions: String,
    pub(crate) rounds: usize,
    pub(crate) duration: Duration,
}

/// The medians of one row.
#[derive(Debug)]
pub(crate) struct RowResult {
    pub(crate) row: Row,
    pub(crate) reference: Sample,
    /// In the order of [`Plan::candidates`].
    pub(crate) candidates: Vec<Sample>,
    pub(crate) copy_baseline: Option<Sample>,
}

impl Plan {
    pub(crate) fn run(&self, rows: Vec<Row>) -> Result<Vec<RowResult>> {
        rows.into_iter().map(|row| self.measure(row)).collect()
    }

    fn measure(&self, row: Row) -> Result<RowResult> {
        eprintln!("{}", row.name);
        let copy_loop = Program::copy_loop()?;
        let servers = [&self.reference].into_iter().chain(&self.candidates);
        let runs: Vec<_> = (servers.map(|program| (program, row.workload)))
            .chain(row.copy_baseline.map(|workload| (&copy_loop, workload)))
            .collect();

        let mut samples = vec![Vec::new(); runs.len()];
        for round in 0..self.rounds {
            // Rotate the order, so that a different program runs first in each round.
            for run in (0..runs.len()).map(|run| (run + round) % runs.len()) {
                let (program, workload) = runs[run];
                let sample = workload(Launcher { program, setup: row.setup }, self.duration)
                    .with_context(|| format!("\"{}\" failed on {}", row.name, program.name))?;
                let figures: Vec<_> = (sample.iter())
                    .map(|(metric, &value)| format!("{} {}", metric.name(), metric.format(value)))
                    .collect();
                eprintln!("  {:<18} {}", program.name, figures.join(", "));
                samples[run].push(sample);
            }
        }

        let mut candidates: Vec<_> = samples.iter().map(|rounds| medians(rounds)).collect();
        let copy_baseline = row.copy_baseline.and_then(|_| candidates.pop());
        Ok(RowResult { reference: candidates.remove(0), candidates, copy_baseline, row })
    }
}

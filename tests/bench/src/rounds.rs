//! Takes turns between the servers, so that the machine's drift falls on all of them alike.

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
pub(crate) struct Outcome {
    pub(crate) row: Row,
    pub(crate) reference: Sample,
    /// In the order of [`Plan::candidates`].
    pub(crate) candidates: Vec<Sample>,
    pub(crate) floor: Option<Sample>,
}

impl Plan {
    pub(crate) fn run(&self, rows: Vec<Row>) -> Result<Vec<Outcome>> {
        rows.into_iter().map(|row| self.measure(row)).collect()
    }

    fn measure(&self, row: Row) -> Result<Outcome> {
        eprintln!("{}", row.name);
        let copy_loop = Program::copy_loop()?;
        let servers = [&self.reference].into_iter().chain(&self.candidates);
        let turns: Vec<_> = (servers.map(|program| (program, row.workload)))
            .chain(row.floor.map(|workload| (&copy_loop, workload)))
            .collect();

        let mut samples = vec![Vec::new(); turns.len()];
        for round in 0..self.rounds {
            // Another goes first in each round.
            for turn in (0..turns.len()).map(|turn| (turn + round) % turns.len()) {
                let (program, workload) = turns[turn];
                let sample = workload(Launcher { program, setup: row.setup }, self.duration)
                    .with_context(|| format!("\"{}\" failed on {}", row.name, program.name))?;
                let figures: Vec<_> = (sample.iter())
                    .map(|(metric, &value)| format!("{} {}", metric.name(), metric.format(value)))
                    .collect();
                eprintln!("  {:<18} {}", program.name, figures.join(", "));
                samples[turn].push(sample);
            }
        }

        let mut candidates: Vec<_> = samples.iter().map(|rounds| medians(rounds)).collect();
        let floor = row.floor.and_then(|_| candidates.pop());
        Ok(Outcome { reference: candidates.remove(0), candidates, floor, row })
    }
}

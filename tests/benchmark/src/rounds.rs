//! Runs the servers in alternation, so that drift in machine speed affects them equally.

use std::time::Duration;

use anyhow::Result;

use crate::{
    metric::{Sample, describe},
    neighbour::{self, Skipped},
    rows::{Measurement, Row},
    server::{Launcher, Program},
    stats::medians,
};

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) reference: Option<Program>,
    /// natsd, once for each runtime.
    pub(crate) candidates: Vec<Program>,
    pub(crate) versions: String,
    pub(crate) rounds: usize,
    pub(crate) duration: Duration,
    pub(crate) neighbour: neighbour::Options,
    /// Whether to measure the first candidate in each row's [`Row::equal_sync`] too.
    pub(crate) equal_sync: bool,
}

/// The medians of one row. A sample is empty if its program was not run, or failed in any round.
#[derive(Debug)]
pub(crate) struct RowResult {
    pub(crate) row: Row,
    pub(crate) reference: Sample,
    /// In the order of [`Plan::candidates`].
    pub(crate) candidates: Vec<Sample>,
    pub(crate) copy_baseline: Sample,
    pub(crate) equal_sync: Sample,
    /// The name of each program that gave no figures, and the reason.
    pub(crate) errors: Vec<(String, anyhow::Error)>,
}

impl RowResult {
    pub(crate) fn has_failed(&self) -> bool {
        self.errors.iter().any(|(_, error)| !error.is::<Skipped>())
    }
}

/// The rounds of one program in one row.
struct Series<'a> {
    name: String,
    launcher: Launcher<'a>,
    measurement: Measurement,
    samples: Result<Vec<Sample>>,
}

impl<'a> Series<'a> {
    fn new(program: &'a Program, row: &Row, reference: Option<&'a Program>) -> Self {
        Self {
            name: program.name.clone(),
            launcher: Launcher { program, setup: row.setup, reference },
            measurement: row.measurement,
            samples: Ok(Vec::new()),
        }
    }

    /// Does nothing after a failure, which could take as long again.
    fn add_round(&mut self, plan: &Plan) {
        let Ok(samples) = &mut self.samples else { return };
        let sample = match self.measurement {
            Measurement::Timed(workload) => workload(self.launcher, plan.duration),
            Measurement::Neighbour(load) => load.measure(self.launcher, plan.neighbour),
        };
        match sample {
            Ok(sample) => {
                eprintln!("  {:<18} {}", self.name, describe(&sample, |_| true));
                samples.push(sample);
            }
            Err(error) => {
                eprintln!("  {:<18} {error:#}", self.name);
                self.samples = Err(error);
            }
        }
    }
}

impl Plan {
    pub(crate) fn run(&self, rows: Vec<Row>) -> Result<Vec<RowResult>> {
        let copy_loop = Program::copy_loop()?;
        Ok(rows.into_iter().map(|row| self.measure(row, &copy_loop)).collect())
    }

    fn measure(&self, row: Row, copy_loop: &Program) -> RowResult {
        eprintln!("{}", row.name);
        let series = |program| Series::new(program, &row, self.reference.as_ref());
        let mut reference = self.reference.as_ref().map(series);
        let mut candidates: Vec<_> = self.candidates.iter().map(series).collect();
        let mut copy_baseline = (row.copy_baseline)
            .map(|load| Series { measurement: Measurement::Timed(load), ..series(copy_loop) });
        let mut equal_sync = row.equal_sync.filter(|_| self.equal_sync).map(|setup| {
            let program = &self.candidates[0];
            let name = format!("{}, equal sync", program.name);
            let usual = series(program);
            Series { name, launcher: Launcher { setup, ..usual.launcher }, ..usual }
        });

        let mut order: Vec<_> = (reference.iter_mut().chain(&mut candidates))
            .chain(copy_baseline.iter_mut().chain(&mut equal_sync))
            .collect();
        for _ in 0..self.rounds {
            order.iter_mut().for_each(|series| series.add_round(self));
            // A different program runs first in each round.
            order.rotate_left(1);
        }

        let mut errors = Vec::new();
        let mut summarise = |series: Series| match series.samples {
            Ok(samples) => medians(&samples),
            Err(error) => {
                errors.push((series.name, error));
                Sample::new()
            }
        };
        RowResult {
            reference: reference.map(&mut summarise).unwrap_or_default(),
            candidates: candidates.into_iter().map(&mut summarise).collect(),
            copy_baseline: copy_baseline.map(&mut summarise).unwrap_or_default(),
            equal_sync: equal_sync.map(&mut summarise).unwrap_or_default(),
            errors,
            row,
        }
    }
}

#[cfg(test)]
mod tests {
    use anyhow::{Context, bail};

    use super::*;
    use crate::{metric::Metric, rows};

    impl Plan {
        /// A plan that names programs which do not exist.
        pub(crate) fn for_test(runtimes: &[&str]) -> Self {
            let program = |name: &&str| Program::nats(name, "server".as_ref(), Some(name));
            Self {
                reference: Some(program(&"Go")),
                candidates: runtimes.iter().map(program).collect(),
                versions: String::new(),
                rounds: 3,
                duration: Duration::from_secs(1),
                neighbour: neighbour::Options { scale: 1, timeout: Duration::from_secs(1) },
                equal_sync: false,
            }
        }
    }

    fn row(workload: rows::Workload) -> Row {
        let mut row = rows::all().remove(0);
        row.measurement = Measurement::Timed(workload);
        row
    }

    #[test]
    fn a_failure_loses_only_the_figures_of_that_server_in_that_row() {
        let rows = vec![
            row(|launcher, _| match launcher.program.name.as_str() {
                "Go" => bail!("stuck"),
                _ => Ok(Sample::from([(Metric::Rate, 1.0)])),
            }),
            row(|_, _| Ok(Sample::from([(Metric::Rate, 2.0)]))),
        ];
        let results = Plan::for_test(&["tokio"]).run(rows).unwrap();
        assert!(results[0].has_failed() && results[0].reference.is_empty());
        assert_eq!(results[0].candidates[0][&Metric::Rate], 1.0);
        assert!(!results[1].has_failed());
        assert_eq!(results[1].reference[&Metric::Rate], 2.0);
    }

    #[test]
    fn a_skipped_row_has_not_failed() {
        let rows = vec![row(|_, _| Err(Skipped("no tool".into())).context("the load failed"))];
        let result = Plan::for_test(&["tokio"]).run(rows).unwrap().remove(0);
        assert_eq!(result.errors.len(), 2);
        assert!(!result.has_failed());
    }
}

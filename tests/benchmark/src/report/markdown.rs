//! Tables that are ready to paste into the docs.

use std::thread;

use super::{
    neighbour,
    table::{figure, ratio_cell, table, target_status, times},
};
use crate::{
    metric::{Metric, Sample},
    rounds::{Plan, RowResult},
    rows::Section,
};

/// The largest factor by which a cost may grow at ten times the size and still count as flat. The
/// margin is for cache misses; a linear search would give nearly 10.
const MAX_GROWTH: f64 = 2.0;

/// The minimum ratio to tokio's result that another runtime should reach.
const MIN_RUNTIME_RATIO: f64 = 0.8;

const COMPARED: [(Section, &[Metric]); 6] = [
    (Section::Throughput, &[Metric::Rate, Metric::Cpu]),
    (Section::Memory, &[Metric::Memory, Metric::Rate]),
    (Section::Storage, &[Metric::Memory, Metric::Restart]),
    (Section::Failover, &[Metric::Failover]),
    (Section::Idle, &[Metric::IdleCpu, Metric::Memory]),
    (Section::Latency, &[Metric::P50, Metric::P99, Metric::P999]),
];

pub(crate) fn markdown(plan: &Plan, results: &[RowResult]) -> String {
    let mut text = format!(
        "{}, on {} cores; medians of {} rounds of {:?}. CPU is the server's time per delivered \
         message or operation. A higher ratio is better, and its target is in brackets.\n",
        plan.versions,
        thread::available_parallelism().map_or(1, usize::from),
        plan.rounds,
        plan.duration,
    );
    for (candidate, program) in plan.candidates.iter().enumerate() {
        text += &format!("\n### {}\n", program.name);
        for (section, metrics) in COMPARED {
            text += &comparison(in_section(results, section), metrics, candidate);
        }
        text += &scaling(results, candidate);
        text += &copy_baseline(results, candidate);
        text += &neighbour::tables(plan, results, candidate);
    }
    text + &runtimes(plan, results) + &errors(results)
}

/// A list of the measurements that failed or were skipped.
fn errors(results: &[RowResult]) -> String {
    let mut text = String::new();
    for result in results {
        for (program, error) in &result.errors {
            text += &format!("- {}, on {program}: {error:#}\n", result.row.name);
        }
    }
    if text.is_empty() { text } else { format!("\n### Not measured\n\n{text}") }
}

fn in_section(results: &[RowResult], section: Section) -> impl Iterator<Item = &RowResult> {
    results.iter().filter(move |result| result.row.section == section)
}

fn comparison<'a>(
    results: impl Iterator<Item = &'a RowResult>,
    metrics: &[Metric],
    candidate: usize,
) -> String {
    let head = metrics.iter().map(|metric| metric.name());
    let head =
        head.flat_map(|name| [format!("Go {name}"), format!("natsd {name}"), "Ratio".into()]);
    let lines = results.map(|result| {
        let (go, natsd) = (&result.reference, &result.candidates[candidate]);
        let cells = metrics.iter().flat_map(|&metric| {
            let ratio = ratio_cell(metric.ratio(natsd, go), result.row.target(metric));
            [figure(go, metric), figure(natsd, metric), ratio]
        });
        (result.row.name, cells.collect())
    });
    table(head, lines)
}

fn scaling(results: &[RowResult], candidate: usize) -> String {
    let growth = |sample: &Sample| Some(sample.get(&Metric::CpuAtTenTimes)? / sample[&Metric::Cpu]);
    let results = results.iter().filter(|result| {
        growth(&result.reference).or(growth(&result.candidates[candidate])).is_some()
    });
    let head = ["Go CPU", "At 10×", "Growth", "natsd CPU", "At 10×", "Growth"];
    let lines = results.map(|result| {
        let (go, natsd) = (&result.reference, &result.candidates[candidate]);
        let mut cells = Vec::new();
        for sample in [go, natsd] {
            cells.extend([Metric::Cpu, Metric::CpuAtTenTimes].map(|metric| figure(sample, metric)));
            cells.push(growth(sample).map(times).unwrap_or_default());
        }
        if let Some(growth) = growth(natsd) {
            cells[head.len() - 1] +=
                &format!(" (at most {MAX_GROWTH}×, {})", target_status(growth <= MAX_GROWTH));
        }
        (result.row.name, cells)
    });
    table(head.into_iter().map(Into::into), lines)
}

fn copy_baseline(results: &[RowResult], candidate: usize) -> String {
    let head = ["Copy loop rate", "Copy loop CPU", "Go CPU ÷ copy loop", "natsd CPU ÷ copy loop"];
    let lines = results.iter().filter_map(|result| {
        let copy_baseline = Some(&result.copy_baseline).filter(|sample| !sample.is_empty())?;
        let multiple = |sample: &Sample| {
            Metric::Cpu.ratio(copy_baseline, sample).map(times).unwrap_or_default()
        };
        let cells = vec![
            figure(copy_baseline, Metric::Rate),
            figure(copy_baseline, Metric::Cpu),
            multiple(&result.reference),
            multiple(&result.candidates[candidate]),
        ];
        Some((result.row.name, cells))
    });
    table(head.into_iter().map(Into::into), lines)
}

/// Tables that compare the other runtimes with tokio. Empty unless the run includes both.
fn runtimes(plan: &Plan, results: &[RowResult]) -> String {
    let programs = &plan.candidates;
    let tokio = programs.iter().position(|program| program.runtime.as_deref() == Some("tokio"));
    let Some(tokio) = tokio.filter(|_| programs.len() > 1) else {
        return String::new();
    };
    let mut text = String::from("\n### Other runtimes as a ratio to tokio\n");
    for &(section, metrics) in COMPARED.iter().filter(|table| table.0 != Section::Latency) {
        let columns = || {
            let others = (0..programs.len()).filter(|&other| other != tokio);
            others.flat_map(|other| metrics.iter().map(move |&metric| (other, metric)))
        };
        let head =
            columns().map(|(other, metric)| format!("{} {}", programs[other].name, metric.name()));
        let lines = in_section(results, section).map(|RowResult { row, candidates, .. }| {
            let cells = columns().map(|(other, metric)| {
                ratio_cell(
                    metric.ratio(&candidates[other], &candidates[tokio]),
                    Some(MIN_RUNTIME_RATIO),
                )
            });
            (row.name, cells.collect())
        });
        text += &table(head, lines);
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rows;

    #[test]
    fn each_ratio_is_compared_with_its_own_target() {
        let sample = |rate, cpu| Sample::from([(Metric::Rate, rate), (Metric::Cpu, cpu)]);
        let plan = Plan::for_test(&["tokio", "smol"]);
        let result = RowResult {
            row: rows::all().into_iter().find(|row| row.name == "1 → 1, 128 B").unwrap(),
            reference: sample(2e6, 450e-9),
            candidates: vec![sample(9e6, 100e-9), sample(4.5e6, 100e-9)],
            copy_baseline: sample(20e6, 50e-9),
            equal_sync: Sample::new(),
            errors: Vec::new(),
        };
        let text = markdown(&plan, &[result]);
        for line in [
            "| 2.00 M/s | 9.00 M/s | **4.50×** (4×, met) | 450 ns | 100 ns | **4.50×** (5×, short) |",
            "| 20.0 M/s | 50.0 ns | 9.00× | 2.00× |",
            "| **0.50×** (0.8×, short) | **1.00×** (0.8×, met) |",
        ] {
            assert!(text.contains(line), "{line} is not in {text}");
        }
    }
}

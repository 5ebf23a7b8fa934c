//! The tables of the neighbour rows: the neighbour's waits, and the cost of each load.

use super::table::{figure, ratio_cell, table, target_status};
use crate::{
    metric::{
        Metric::{Cpu, CutOff, DiskIdle, DiskLoaded, Dropped, Longest, Memory, P999, Rate, Time},
        Sample, describe,
    },
    rounds::{Plan, RowResult},
    rows::Section,
};

/// The seconds by which a neighbour's longest wait may exceed the longest sync of the idle disk.
const MAX_EXTRA_WAIT: f64 = 0.1;

pub(super) fn tables(plan: &Plan, results: &[RowResult], candidate: usize) -> String {
    let results: Vec<_> =
        results.iter().filter(|result| result.row.section == Section::Neighbour).collect();
    if results.is_empty() {
        return String::new();
    }
    format!(
        "\nA neighbour's waits, with the first number of each load multiplied by {}. The longest \
         wait may be {} over the idle disk's.\n{}\nThe cost of each load. Time and CPU are per \
         operation, and memory is the peak.\n{}",
        plan.neighbour.scale,
        Longest.format(MAX_EXTRA_WAIT),
        waits(&results, candidate, plan.equal_sync && candidate == 0),
        costs(&results, candidate),
    )
}

fn waits(results: &[&RowResult], candidate: usize, equal_sync: bool) -> String {
    let mut head = vec![
        "Go p99.9",
        "natsd p99.9",
        "Ratio",
        "Go longest",
        "natsd longest",
        "Idle disk",
        "Loaded disk",
    ];
    if equal_sync {
        head.extend(["Equal sync p99.9", "Ratio", "Equal sync longest"]);
    }
    let lines = results.iter().map(|result| {
        let (go, natsd) = (&result.reference, &result.candidates[candidate]);
        let ratio = |sample| ratio_cell(P999.ratio(sample, go), result.row.target(P999));
        let mut cells = vec![figure(go, P999), figure(natsd, P999), ratio(natsd)];
        cells.extend([figure(go, Longest), longest(natsd)]);
        cells.extend([figure(natsd, DiskIdle), figure(natsd, DiskLoaded)]);
        if equal_sync {
            let natsd = &result.equal_sync;
            cells.extend([figure(natsd, P999), ratio(natsd), figure(natsd, Longest)]);
        }
        (result.row.name, cells)
    });
    table(head.into_iter().map(Into::into), lines)
}

fn longest(sample: &Sample) -> String {
    let Some(&wait) = sample.get(&Longest) else { return String::new() };
    let limit = MAX_EXTRA_WAIT + sample.get(&DiskIdle).unwrap_or(&0.0);
    format!("{} ({})", Longest.format(wait), target_status(wait <= limit))
}

fn costs(results: &[&RowResult], candidate: usize) -> String {
    let metrics = [Time, Cpu, Memory];
    let head = (metrics.iter().map(|metric| metric.name()).chain(["outcome"]))
        .flat_map(|name| [format!("Go {name}"), format!("natsd {name}")]);
    let outcome = |sample| describe(sample, |metric| [Rate, CutOff, Dropped].contains(&metric));
    let lines = results.iter().map(|result| {
        let samples = [&result.reference, &result.candidates[candidate]];
        let figures =
            metrics.iter().flat_map(|&metric| samples.map(|sample| figure(sample, metric)));
        (result.row.name, figures.chain(samples.map(outcome)).collect())
    });
    table(head, lines)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_wait_is_allowed_the_idle_disks_time_but_not_the_loaded_disks() {
        let with_disk = |disk| Sample::from([(Longest, 0.12), (disk, 0.03)]);
        assert_eq!(longest(&with_disk(DiskIdle)), "120 ms (met)");
        assert_eq!(longest(&with_disk(DiskLoaded)), "120 ms (short)");
        assert_eq!(longest(&Sample::new()), "");
    }
}

//! Markdown tables and their cells.

use crate::metric::{Metric, Sample, three_digits};

/// A Markdown table, or an empty string if there are no lines.
pub(super) fn table<'a>(
    head: impl Iterator<Item = String>,
    lines: impl Iterator<Item = (&'a str, Vec<String>)>,
) -> String {
    let body: String =
        lines.map(|(name, cells)| format!("| {name} | {} |\n", cells.join(" | "))).collect();
    if body.is_empty() {
        return body;
    }
    let head: Vec<_> = head.collect();
    format!("\n| Workload | {} |\n|---|{}\n{body}", head.join(" | "), "--:|".repeat(head.len()))
}

pub(super) fn figure(sample: &Sample, metric: Metric) -> String {
    sample.get(&metric).map(|&value| metric.format(value)).unwrap_or_default()
}

pub(super) fn ratio_cell(ratio: Option<f64>, target: Option<f64>) -> String {
    match (ratio, target) {
        (None, _) => String::new(),
        (Some(ratio), None) => format!("**{}**", times(ratio)),
        (Some(ratio), Some(target)) => {
            format!("**{}** ({target}×, {})", times(ratio), target_status(ratio >= target))
        }
    }
}

pub(super) fn times(ratio: f64) -> String {
    // Two decimals would show a neighbour's worst ratios as zero.
    if ratio < 0.01 {
        return "<0.01×".into();
    }
    three_digits(ratio) + "×"
}

pub(super) fn target_status(met: bool) -> &'static str {
    if met { "met" } else { "short" }
}

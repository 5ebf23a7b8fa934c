//! The ratios as an SVG bar chart. The chart has no background and uses only mid tones, so that it
//! is readable on both light and dark pages.

use std::fmt::Write;

use anyhow::{Result, ensure};

use crate::{
    metric::{Metric, three_digits},
    rounds::{Plan, RowResult},
    rows::Section,
};

const TEXT_COLOUR: &str = "#768390";
const TARGET: &str = "#e5534b";
const SERIES: [(Metric, &str, &str); 3] = [
    (Metric::Rate, "#3b8eea", "higher rate"),
    (Metric::Cpu, "#2ea56b", "less CPU"),
    (Metric::Memory, "#c98a1b", "less memory"),
];

const WIDTH: f64 = 860.0;
const LEFT: f64 = 290.0;
const PLOT: f64 = 510.0;
const TOP: f64 = 64.0;
const BAR: f64 = 15.0;
const GAP: f64 = 12.0;
const LABEL: f64 = 50.0;

struct Bar {
    colour: &'static str,
    ratio: f64,
    target: Option<f64>,
}

/// Draws the results of the plan's first runtime.
pub(crate) fn chart(plan: &Plan, results: &[RowResult]) -> Result<String> {
    let groups: Vec<_> = (results.iter().map(|result| (result.row.name, bars(result))))
        .filter(|(_, bars)| !bars.is_empty())
        .collect();
    ensure!(!groups.is_empty(), "the chart needs a throughput or memory row");
    let all = || groups.iter().flat_map(|(_, bars)| bars);
    let extent = |bar: &Bar| bar.ratio.max(bar.target.unwrap_or(0.0));
    let largest = all().map(extent).fold(1.0, f64::max);
    let x = |ratio: f64| (LEFT + PLOT * ratio / largest).round();
    let bottom = TOP + BAR * all().count() as f64 + GAP * groups.len() as f64;
    let height = bottom + 24.0;
    let title = format!("{}: times better than the Go nats-server", plan.candidates[0].name);

    let mut svg = String::new();
    writeln!(
        svg,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="{TEXT_COLOUR}">"#
    )?;
    writeln!(svg, "<title>{}</title>", escape(&title))?;
    svg += &text(LEFT, 18.0, r#" font-size="16" font-weight="bold""#, &title);
    let mut left = LEFT;
    for (_, colour, label) in SERIES {
        svg += &(rect(left, 33.0, 12.0, 12.0, colour) + &text(left + 18.0, 44.0, "", label));
        left += 120.0;
    }
    svg += &(rect(left, 32.0, 3.0, 14.0, TARGET) + &text(left + 10.0, 44.0, "", "target"));

    let mut y = TOP;
    for (name, bars) in &groups {
        let middle = y + BAR * bars.len() as f64 / 2.0;
        svg += &text(LEFT - 10.0, middle + 4.0, r#" text-anchor="end""#, name);
        for bar in bars {
            svg += &rect(LEFT, y + 1.0, x(bar.ratio) - LEFT, BAR - 2.0, bar.colour);
            if let Some(target) = bar.target {
                svg += &rect(x(target) - 1.0, y, 3.0, BAR, TARGET);
            }
            // The label goes after its bar, or after the target mark if it would overlap the mark.
            let overlaps_target = x(extent(bar)) - x(bar.ratio) < LABEL;
            let end = x(if overlaps_target { extent(bar) } else { bar.ratio });
            let label = three_digits(bar.ratio) + "×";
            svg += &text(end + 7.0, y + BAR - 3.0, r#" font-size="12""#, &label);
            y += BAR;
        }
        y += GAP;
    }
    svg += &rect(x(1.0), TOP - 6.0, 1.0, bottom - TOP + 6.0, TEXT_COLOUR);
    svg += &text(x(1.0), bottom + 16.0, r#" text-anchor="middle""#, "Go = 1×");
    Ok(svg + "</svg>\n")
}

fn bars(result: &RowResult) -> Vec<Bar> {
    let shown = |metric| match result.row.section {
        Section::Throughput => true,
        Section::Memory | Section::Storage => metric == Metric::Memory,
        Section::Failover
        | Section::Idle
        | Section::Latency
        | Section::Scaling
        | Section::Neighbour => false,
    };
    (SERIES.into_iter().filter(|series| shown(series.0)))
        .filter_map(|(metric, colour, _)| {
            let ratio = metric.ratio(&result.candidates[0], &result.reference)?;
            Some(Bar { colour, ratio, target: result.row.target(metric) })
        })
        .collect()
}

fn rect(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!("<rect x=\"{x}\" y=\"{y}\" width=\"{width}\" height=\"{height}\" fill=\"{colour}\"/>\n")
}

fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    format!("<text x=\"{x}\" y=\"{y}\"{attributes}>{}</text>\n", escape(content))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

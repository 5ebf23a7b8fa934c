//! The Prometheus text format.

use std::fmt::{self, Write};

use nats_core::parts::{Metric, MetricKind};

use super::http::Response;

pub(super) fn page(metrics: &[Metric]) -> Response {
    let mut text = String::new();
    for metric in metrics {
        write_metric(&mut text, metric).expect("writing to a String cannot fail");
    }
    Response::new(200, "text/plain; version=0.0.4; charset=utf-8", text.into_bytes())
}

fn write_metric(text: &mut String, metric: &Metric) -> fmt::Result {
    let Metric { name, help, kind, samples, .. } = metric;
    let kind = match kind {
        MetricKind::Counter => "counter",
        MetricKind::Gauge => "gauge",
    };
    writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
    for (labels, value) in samples {
        let labels: Vec<_> =
            labels.iter().map(|(label, value)| format!("{label}=\"{}\"", escape(value))).collect();
        match labels.is_empty() {
            true => writeln!(text, "{name} {value}")?,
            false => writeln!(text, "{name}{{{}}} {value}", labels.join(","))?,
        }
    }
    Ok(())
}

fn escape(label: &str) -> String {
    label.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n")
}

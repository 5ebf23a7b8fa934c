//! The quantities that workloads measure.

use std::collections::BTreeMap;

/// The figures from one measurement, in seconds, bytes and operations a second.
pub(crate) type Sample = BTreeMap<Metric, f64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Metric {
    Rate,
    /// The server's CPU time for each operation.
    Cpu,
    CpuAtTenTimes,
    Memory,
    /// The time from process start until the server serves its stored data.
    Restart,
    /// The time from the kill of a stream's leader to the next acknowledgement.
    Failover,
    /// The share of one core that a server uses with nothing to do.
    IdleCpu,
    P50,
    P99,
    P999,
    /// A neighbour's longest wait.
    Longest,
    /// The longest write and sync of a small file, before a load starts.
    DiskIdle,
    /// The longest write and sync of a small file, while a load runs.
    DiskLoaded,
    /// The time that one operation of a load takes.
    Time,
    /// The number of subscribers that the server disconnected.
    CutOff,
    /// The number of published messages that the server did not store.
    Dropped,
}

impl Metric {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Rate => "rate",
            Self::Cpu => "CPU",
            Self::CpuAtTenTimes => "CPU at 10×",
            Self::Memory => "memory",
            Self::Restart => "restart",
            Self::Failover => "failover",
            Self::IdleCpu => "share of a core",
            Self::P50 => "p50",
            Self::P99 => "p99",
            Self::P999 => "p99.9",
            Self::Longest => "longest",
            Self::DiskIdle => "idle disk",
            Self::DiskLoaded => "loaded disk",
            Self::Time => "time",
            Self::CutOff => "cut off",
            Self::Dropped => "dropped",
        }
    }

    /// How many times better `sample` is than `baseline`, if both hold this metric.
    pub(crate) fn ratio(self, sample: &Sample, baseline: &Sample) -> Option<f64> {
        let (value, baseline) = (sample.get(&self)?, baseline.get(&self)?);
        Some(if self == Self::Rate { value / baseline } else { baseline / value })
    }

    pub(crate) fn format(self, value: f64) -> String {
        let (value, units) = match self {
            Self::Rate => (value, ["/s", "k/s", "M/s"]),
            Self::Memory => (value, ["B", "KB", "MB"]),
            Self::CutOff | Self::Dropped => return format!("{value:.0}"),
            Self::IdleCpu => return format!("{}%", three_digits(value * 100.0)),
            _ => (value * 1e9, ["ns", "µs", "ms"]),
        };
        let step = [999.5, 999.5e3].iter().filter(|&&bound| value >= bound).count();
        format!("{} {}", three_digits(value / 1000_f64.powi(step as i32)), units[step])
    }
}

/// The figures of `sample` for the metrics that `is_shown` accepts, each after its name.
pub(crate) fn describe(sample: &Sample, is_shown: impl Fn(Metric) -> bool) -> String {
    let shown = sample.iter().filter(|(metric, _)| is_shown(**metric));
    let figures =
        shown.map(|(metric, &value)| format!("{} {}", metric.name(), metric.format(value)));
    figures.collect::<Vec<_>>().join(", ")
}

pub(crate) fn three_digits(value: f64) -> String {
    let decimals = [9.995, 99.95].iter().filter(|&&bound| value < bound).count();
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_higher_ratio_is_better_for_rates_and_costs_alike() {
        let fast = Sample::from([(Metric::Rate, 8.0), (Metric::Cpu, 1.0)]);
        let slow = Sample::from([(Metric::Rate, 2.0), (Metric::Cpu, 5.0)]);
        assert_eq!(Metric::Rate.ratio(&fast, &slow), Some(4.0));
        assert_eq!(Metric::Cpu.ratio(&fast, &slow), Some(5.0));
        assert_eq!(Metric::Memory.ratio(&fast, &slow), None);
    }

    #[test]
    fn figures_have_three_digits_and_a_unit() {
        assert_eq!(Metric::Rate.format(23_456_789.0), "23.5 M/s");
        assert_eq!(Metric::Rate.format(999_700.0), "1.00 M/s");
        assert_eq!(Metric::Cpu.format(212e-9), "212 ns");
        assert_eq!(Metric::P99.format(1.5e-3), "1.50 ms");
        assert_eq!(Metric::Memory.format(1700.0), "1.70 KB");
        assert_eq!(Metric::IdleCpu.format(0.0125), "1.25%");
    }
}

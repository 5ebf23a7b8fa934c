//! Medians over rounds, and latency percentiles.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::metric::{Metric, Sample};

/// The median over `rounds`, computed separately for each metric.
pub(crate) fn medians(rounds: &[Sample]) -> Sample {
    let metrics = rounds.first().into_iter().flat_map(Sample::keys);
    metrics
        .map(|metric| {
            let mut values: Vec<_> = rounds.iter().map(|round| round[metric]).collect();
            values.sort_by(f64::total_cmp);
            (*metric, values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]))
        })
        .collect()
}

/// The intended send time of each message. Latency is measured from the intended time, not the
/// actual one, so a stall counts against every message that it delayed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Schedule {
    interval_ns: u64,
}

impl Schedule {
    pub(crate) fn per_second(rate: u32) -> Self {
        Self { interval_ns: 1_000_000_000 / u64::from(rate) }
    }

    pub(crate) fn time_of(self, index: u64) -> Duration {
        Duration::from_nanos(index * self.interval_ns)
    }

    /// How many messages should have been sent after `elapsed`.
    pub(crate) fn due_by(self, elapsed: Duration) -> u64 {
        elapsed.as_nanos() as u64 / self.interval_ns + 1
    }
}

#[derive(Debug)]
pub(crate) struct Latencies(Histogram<u64>);

impl Latencies {
    pub(crate) fn new() -> Self {
        const HOUR_NS: u64 = 3600 * 1_000_000_000;
        Self(Histogram::new_with_max(HOUR_NS, 3).expect("the bounds are valid"))
    }

    pub(crate) fn record(&mut self, latency: Duration) {
        self.0.saturating_record(latency.as_nanos() as u64);
    }

    pub(crate) fn percentiles(&self) -> Sample {
        [(Metric::P50, 0.5), (Metric::P99, 0.99), (Metric::P999, 0.999)]
            .map(|(metric, quantile)| (metric, self.0.value_at_quantile(quantile) as f64 / 1e9))
            .into()
    }

    /// The longest latency, in seconds.
    pub(crate) fn longest(&self) -> f64 {
        self.0.max() as f64 / 1e9
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_metric_gets_its_own_median() {
        let round = |(rate, cpu)| Sample::from([(Metric::Rate, rate), (Metric::Cpu, cpu)]);
        let rounds = [(900.0, 2.0), (1.0, 3.0), (5.0, 1.0), (7.0, 9.0)].map(round);
        assert_eq!(medians(&rounds[..3]), round((5.0, 2.0)));
        assert_eq!(medians(&rounds), round((6.0, 2.5)));
    }

    #[test]
    fn a_message_is_due_from_its_time_and_no_sooner() {
        let schedule = Schedule::per_second(10_000);
        let time = schedule.time_of(7);
        assert_eq!(time, Duration::from_micros(700));
        assert_eq!(schedule.due_by(time), 8);
        assert_eq!(schedule.due_by(time - Duration::from_nanos(1)), 7);
    }

    #[test]
    fn percentiles_are_within_a_thousandth() {
        let mut latencies = Latencies::new();
        (1..=10_000).for_each(|micros| latencies.record(Duration::from_micros(micros)));
        let sample = latencies.percentiles();
        for (metric, exact) in [(Metric::P50, 5e-3), (Metric::P99, 9.9e-3), (Metric::P999, 9.99e-3)]
        {
            assert!((sample[&metric] / exact - 1.0).abs() < 1e-3, "{metric:?}");
        }
    }
}

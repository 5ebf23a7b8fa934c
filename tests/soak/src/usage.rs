//! A process's memory and file descriptors, and whether they grow during a run.

use std::fs;

/// The growth that is tolerated. Allocators retain some memory after a rare peak, and a few clients
/// are always connecting or disconnecting.
const MEMORY_SLACK_KIB: u64 = 1024;
const DESCRIPTOR_SLACK: u64 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Usage {
    /// Anonymous resident memory. Code pages are excluded, because the kernel may evict them and so
    /// hide growth.
    pub(crate) resident_kib: u64,
    pub(crate) descriptors: u64,
}

impl Usage {
    pub(crate) fn of(pid: u32) -> Self {
        let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).expect("the server runs").count();
        Self { resident_kib: status_kib(pid, "RssAnon:"), descriptors: descriptors as u64 }
    }

    /// The median of each field, which a brief peak does not affect.
    pub(crate) fn median(samples: &[Self]) -> Self {
        let median = |figure: fn(&Self) -> u64| {
            let mut figures: Vec<_> = samples.iter().map(figure).collect();
            figures.sort_unstable();
            figures[figures.len() / 2]
        };
        Self {
            resident_kib: median(|sample| sample.resident_kib),
            descriptors: median(|sample| sample.descriptors),
        }
    }

    /// The medians of the second quarter of a run and of the last quarter.
    pub(crate) fn early_and_late_medians(samples: &[Self]) -> [Self; 2] {
        let quarter = samples.len() / 4;
        [&samples[quarter..2 * quarter], &samples[3 * quarter..]].map(Self::median)
    }

    pub(crate) fn has_grown_since(self, early: Self) -> bool {
        self.resident_kib > early.resident_kib + MEMORY_SLACK_KIB
            || self.descriptors > early.descriptors + DESCRIPTOR_SLACK
    }
}

impl std::fmt::Display for Usage {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{:>7} KiB {:>3} fd", self.resident_kib, self.descriptors)
    }
}

/// A process's peak resident memory, in KiB.
pub(crate) fn peak_kib(pid: u32) -> u64 {
    status_kib(pid, "VmHWM:")
}

fn status_kib(pid: u32, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).expect("the server runs");
    line.trim_end_matches("kB").trim().parse().expect("a size in kB")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn grows(at: impl Fn(u64) -> (u64, u64)) -> bool {
        let usage = |(resident_kib, descriptors)| Usage { resident_kib, descriptors };
        let samples: Vec<_> = (0..1200).map(at).map(usage).collect();
        let [early, late] = Usage::early_and_late_medians(&samples);
        late.has_grown_since(early)
    }

    #[test]
    fn a_slow_leak_counts_as_growth() {
        assert!(grows(|second| (9000 + 2 * second, 30)));
        assert!(grows(|second| (9000, 30 + second / 100)));
    }

    #[test]
    fn warm_up_and_brief_peaks_do_not_count_as_growth() {
        assert!(!grows(|second| (9000 + 50 * second.min(300), 30)));
        assert!(!grows(|second| if second > 1100 { (90_000, 300) } else { (9000, 30) }));
    }
}

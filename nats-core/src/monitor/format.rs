//! Formats durations as the Go server does.

use alloc::format;
use alloc::string::String;
use core::time::Duration;

use crate::protocol::Nanos;

/// Formats whole seconds, starting at the largest unit that is not zero: `3d0h5m1s`.
pub(super) fn uptime(span: Duration) -> String {
    let total = span.as_secs();
    let units = [
        (total / (365 * 86_400), 'y'),
        (total / 86_400 % 365, 'd'),
        (total / 3600 % 24, 'h'),
        (total / 60 % 60, 'm'),
    ];
    let needed = units.into_iter().skip_while(|(count, _)| *count == 0);
    needed.chain([(total % 60, 's')]).map(|(count, unit)| format!("{count}{unit}")).collect()
}

/// Formats a round-trip time. From 1µs up to 1ms, it is truncated to whole microseconds.
pub(super) fn format_rtt(span: Duration) -> String {
    match span.as_micros() {
        micros @ 1..1000 => format!("{micros}µs"),
        _ => format!("{}", Nanos::from(span)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uptime_omits_only_leading_zero_units() {
        for (seconds, text) in
            [(0, "0s"), (59, "59s"), (3601, "1h0m1s"), (366 * 86_400, "1y1d0h0m0s")]
        {
            assert_eq!(uptime(Duration::from_secs(seconds)), text);
        }
    }
}

//! Durations in Go's syntax: `300ms`, `1.5h`, `2m30s`.

use core::time::Duration;

/// The longest duration, about 292 years. It can be added to a clock reading without overflow.
pub(super) const MAX: Duration = Duration::from_nanos(i64::MAX as u64);

/// `None` if `text` is malformed, negative or above [`MAX`].
pub(crate) fn parse(text: &str) -> Option<Duration> {
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    if rest == "0" {
        return Some(Duration::ZERO);
    }
    let numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut total = 0_u64;
    loop {
        let (number, tail) = rest.split_at(rest.find(|c| !numeric(c))?);
        let (unit, tail) = tail.split_at(tail.find(numeric).unwrap_or(tail.len()));
        total = total.checked_add(scale(number, nanos_in(unit)?)?)?;
        if tail.is_empty() {
            return Some(Duration::from_nanos(total)).filter(|total| *total <= MAX);
        }
        rest = tail;
    }
}

fn nanos_in(unit: &str) -> Option<u64> {
    Some(match unit {
        "ns" => 1,
        "us" | "\u{b5}s" | "\u{3bc}s" => 1_000,
        "ms" => 1_000_000,
        "s" => 1_000_000_000,
        "m" => 60_000_000_000,
        "h" => 3_600_000_000_000,
        _ => return None,
    })
}

/// Multiplies a decimal number by `unit` in integers, so that `0.1s` is exact.
fn scale(number: &str, unit: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let whole: u64 = match whole {
        "" if !fraction.is_empty() => 0,
        digits => digits.parse().ok()?,
    };
    let part = fraction
        .chars()
        .try_rfold(0, |lower, digit| Some((u64::from(digit.to_digit(10)?) * unit + lower) / 10))?;
    whole.checked_mul(unit)?.checked_add(part)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_and_fractions_add_up_exactly() {
        for (text, micros) in [
            ("0", 0),
            ("+2s", 2_000_000),
            ("300ms", 300_000),
            ("1m30s", 90_000_000),
            ("1.5h", 5_400_000_000),
            (".1s", 100_000),
            ("1.s", 1_000_000),
            ("7µs1us1000ns", 9),
        ] {
            assert_eq!(parse(text), Some(Duration::from_micros(micros)), "{text}");
        }
    }

    #[test]
    fn malformed_negative_and_huge_durations_are_refused() {
        for text in [
            "",
            "5",
            "s",
            ".s",
            "1d",
            "1S",
            "1 s",
            "1s2",
            "1.2.3s",
            "-1s",
            "2562048h",
            "99999999999999999999s",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}

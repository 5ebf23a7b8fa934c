//! Cron patterns of six fields: second, minute, hour, day of month, month, and day of week.

use jiff::civil::Date;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

/// A pattern with no match within this many years, such as February 30, is taken to never match.
const MAX_YEARS: i16 = 8;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["sun", "mon", "tue", "wed", "thu", "fri", "sat"];

#[derive(Debug, Clone, Copy)]
pub(super) struct Cron {
    seconds: Field,
    minutes: Field,
    hours: Field,
    days: Field,
    months: Field,
    weekdays: Field,
}

#[derive(Debug, Clone, Copy, Default)]
struct Field {
    /// A bit for each value.
    values: u64,
    /// Whether the field was written as `*` or `?`, rather than as a list that may cover every
    /// value.
    is_any: bool,
}

impl Field {
    /// Parses a list of `*`, `n` and `n-m`, each with an optional `/step`. `names` are numbered
    /// from `min`.
    fn parse(text: &str, min: usize, max: usize, names: &[&str]) -> Option<Self> {
        let value = |text: &str| {
            let named = names.iter().position(|name| name.eq_ignore_ascii_case(text));
            named.map(|index| min + index).or(text.parse().ok())
        };
        let mut field = Self::default();
        for item in text.split(',').filter(|item| !item.is_empty()) {
            let (range, step) = match item.split_once('/') {
                Some((range, step)) => (range, Some(step.parse().ok().filter(|&step| step > 0)?)),
                None => (item, None),
            };
            let is_any = matches!(range, "*" | "?");
            let (first, last) = match range.split_once('-') {
                _ if is_any => (min, max),
                Some((first, last)) => (value(first)?, value(last)?),
                None if step.is_some() => (value(range)?, max),
                None => (value(range)?, value(range)?),
            };
            if first < min || first > last || last > max {
                return None;
            }
            let step = step.unwrap_or(1);
            field.values |= (first..=last).step_by(step).map(|value| 1 << value).sum::<u64>();
            field.is_any |= is_any && step == 1;
        }
        (field.values != 0).then_some(field)
    }

    fn has(self, value: i8) -> bool {
        self.values >> value & 1 == 1
    }
}

impl Cron {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let text = match text {
            "@yearly" | "@annually" => "0 0 0 1 1 *",
            "@monthly" => "0 0 0 1 * *",
            "@weekly" => "0 0 0 * * 0",
            "@daily" | "@midnight" => "0 0 0 * * *",
            "@hourly" => "0 0 * * * *",
            fields => fields,
        };
        let mut fields = text.split_whitespace();
        let cron = Self {
            seconds: Field::parse(fields.next()?, 0, 59, &[])?,
            minutes: Field::parse(fields.next()?, 0, 59, &[])?,
            hours: Field::parse(fields.next()?, 0, 23, &[])?,
            days: Field::parse(fields.next()?, 1, 31, &[])?,
            months: Field::parse(fields.next()?, 1, 12, &MONTHS)?,
            weekdays: Field::parse(fields.next()?, 0, 6, &WEEKDAYS)?,
        };
        fields.next().is_none().then_some(cron)
    }

    /// The first second after `after` whose local time in `zone` matches the pattern.
    pub(super) fn next(&self, after: Timestamp, zone: &TimeZone) -> Option<Timestamp> {
        let last_year = zone.to_datetime(after).year() + MAX_YEARS;
        let mut moment = Timestamp::from_second(after.as_second() + 1).ok()?;
        loop {
            let local = zone.to_datetime(moment);
            let (minute, second) = (i64::from(local.minute()), i64::from(local.second()));
            let skip = if local.year() > last_year {
                return None;
            } else if !self.has_date(local.date()) {
                let midnight = zone.to_timestamp(local.date().tomorrow().ok()?.into()).ok()?;
                // If clocks go back across midnight, the first of the two midnights may have
                // passed.
                midnight.duration_since(moment).as_secs().max(1)
            } else if !self.hours.has(local.hour()) {
                3600 - 60 * minute - second
            } else if !self.minutes.has(local.minute()) {
                60 - second
            } else if !self.seconds.has(local.second()) {
                1
            } else {
                return Some(moment);
            };
            moment = moment.checked_add(SignedDuration::from_secs(skip)).ok()?;
        }
    }

    /// If both day of month and day of week are restricted, a date matches if either does.
    fn has_date(&self, date: Date) -> bool {
        let by_day = self.days.has(date.day());
        let by_weekday = self.weekdays.has(date.weekday().to_sunday_zero_offset());
        let needs_both = self.days.is_any || self.weekdays.is_any;
        self.months.has(date.month())
            && if needs_both { by_day && by_weekday } else { by_day || by_weekday }
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::{String, ToString};

    use super::*;

    fn next(pattern: &str, after: &str, zone: &TimeZone) -> Option<String> {
        Some(Cron::parse(pattern)?.next(after.parse().unwrap(), zone)?.to_string())
    }

    #[test]
    fn next_returns_the_first_matching_time() {
        // A Wednesday.
        let after = "2025-01-15T10:20:30.5Z";
        for (pattern, expected) in [
            ("* * * * * *", "2025-01-15T10:20:31Z"),
            ("30 20 10 * * ?", "2025-01-16T10:20:30Z"),
            ("*/20 * * * * *", "2025-01-15T10:20:40Z"),
            ("0 5/25 * * * *", "2025-01-15T10:30:00Z"),
            ("0 0 1-9/4,23 * * *", "2025-01-15T23:00:00Z"),
            ("0 0 0 * MAR-may mon", "2025-03-03T00:00:00Z"),
            ("0 0 0 20 * fri", "2025-01-17T00:00:00Z"),
            ("0 0 0 */15 * sun", "2025-01-16T00:00:00Z"),
            ("0 0 0 29 2 *", "2028-02-29T00:00:00Z"),
            ("@weekly", "2025-01-19T00:00:00Z"),
            ("@yearly", "2026-01-01T00:00:00Z"),
        ] {
            assert_eq!(
                next(pattern, after, &TimeZone::UTC).as_deref(),
                Some(expected),
                "{pattern}"
            );
        }
    }

    #[test]
    fn malformed_or_impossible_pattern_has_no_next_time() {
        for start in ["60", "5-1", "*/0", "1-2-3", "1/2/3", "-1", ",", "x", "", "* *"] {
            assert!(Cron::parse(&alloc::format!("{start} * * * * *")).is_none(), "{start}");
        }
        assert_eq!(next("0 0 0 30 2 *", "2025-01-01T00:00:00Z", &TimeZone::UTC), None);
    }

    #[test]
    fn time_in_a_dst_gap_is_skipped_and_in_a_dst_overlap_fires_twice() {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        for (after, expected) in [
            ("2025-03-29T12:00:00Z", "2025-03-31T00:30:00Z"),
            ("2025-10-25T12:00:00Z", "2025-10-26T00:30:00Z"),
            ("2025-10-26T00:30:00Z", "2025-10-26T01:30:00Z"),
        ] {
            assert_eq!(next("0 30 2 * * *", after, &zone).as_deref(), Some(expected));
        }
    }
}

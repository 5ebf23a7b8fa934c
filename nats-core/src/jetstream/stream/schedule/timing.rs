//! The `Nats-Schedule` patterns: `@at`, `@every` and cron.

use core::time::Duration;

use jiff::tz::TimeZone;

use super::cron::Cron;
use crate::config::duration;
use crate::jetstream::api::{ApiError, ApiResult, Timestamp};
use crate::jetstream::context::TimeZones;
use crate::types::Date;

const SECOND: u64 = 1_000_000_000;

#[derive(Debug, Clone)]
pub(super) enum Timing {
    At(Date),
    Every(Duration),
    Cron(Cron, TimeZone),
}

impl Timing {
    pub(super) fn parse(pattern: &[u8], zone: Option<&[u8]>, zones: &TimeZones) -> ApiResult<Self> {
        let zone = zone.map(|name| {
            let zone = match name {
                b"UTC" => Some(TimeZone::UTC),
                _ => str::from_utf8(name).ok().and_then(&zones.0),
            };
            zone.ok_or(ApiError::SCHEDULE_ZONE_INVALID)
        });
        let (pattern, zone) = (str::from_utf8(pattern).unwrap_or_default(), zone.transpose()?);
        let timing = match (pattern.split_once(' '), zone) {
            (Some(("@at", date)), None) => Timestamp::parse(date).map(|date| Self::At(date.date())),
            (Some(("@every", span)), None) => {
                duration::parse(span).filter(|span| span.as_secs() > 0).map(Self::Every)
            }
            (_, zone) => {
                Cron::parse(pattern).map(|cron| Self::Cron(cron, zone.unwrap_or(TimeZone::UTC)))
            }
        };
        timing.ok_or(ApiError::SCHEDULE_PATTERN_INVALID)
    }

    pub(super) fn repeats(&self) -> bool {
        !matches!(self, Self::At(_))
    }

    /// When a schedule that was stored at `start` is next due. For a repeating schedule, that is
    /// later than `after`.
    pub(super) fn next(&self, start: Date, after: Date) -> Option<Date> {
        match self {
            Self::At(time) => Some(*time),
            Self::Every(span) => {
                let start =
                    start.min(after).unix_nanos().checked_add(SECOND / 2)? / SECOND * SECOND;
                let span = u64::try_from(span.as_nanos()).ok()?;
                let rounds = after.unix_nanos().saturating_sub(start) / span + 1;
                rounds.checked_mul(span)?.checked_add(start).map(Date::from_unix_nanos)
            }
            Self::Cron(cron, zone) => {
                let after = jiff::Timestamp::from_nanosecond(after.unix_nanos().into()).ok()?;
                Some(Timestamp::from(cron.next(after, zone)?).date())
            }
        }
    }
}

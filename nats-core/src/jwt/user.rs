//! The claims of a user JWT.

use alloc::string::String;
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;

use super::{Body, Claims, unix_seconds};
use crate::jwt::KeyKind;
use crate::types::Date;

const DAY: i64 = 24 * 60 * 60;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct UserBody {
    #[serde(flatten)]
    pub(crate) permission_limits: UserPermissionLimits,
    /// The account's key, if the issuer is a signing key of the account.
    pub(crate) issuer_account: String,
    pub(crate) tags: Vec<String>,
}

impl Body for UserBody {
    const TYPE: &str = "user";
    const ISSUERS: &[KeyKind] = &[KeyKind::Account];
}

impl Claims<UserBody> {
    /// The key of the account that the user claims to belong to.
    pub(crate) fn account(&self) -> &str {
        if self.nats.issuer_account.is_empty() { &self.issuer } else { &self.nats.issuer_account }
    }
}

/// A user's permissions, limits and connection restrictions, from the user's JWT or from the scope
/// of its signing key.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct UserPermissionLimits {
    #[serde(flatten)]
    pub(crate) permissions: PermissionClaims,
    src: Networks,
    times: Vec<TimeRange>,
    times_location: String,
    pub(crate) subs: Option<i64>,
    pub(crate) payload: Option<i64>,
    data: i64,
    pub(crate) bearer_token: bool,
    pub(crate) proxy_required: bool,
    pub(crate) allowed_connection_types: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct PermissionClaims {
    #[serde(rename = "pub")]
    pub(crate) publish: RuleClaims,
    #[serde(rename = "sub")]
    pub(crate) subscribe: RuleClaims,
    pub(crate) resp: Option<ResponseClaims>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct RuleClaims {
    pub(crate) allow: Vec<String>,
    pub(crate) deny: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default)]
pub(crate) struct ResponseClaims {
    pub(crate) max: i64,
    /// In nanoseconds.
    pub(crate) ttl: i64,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(untagged)]
enum Networks {
    List(Vec<String>),
    CommaSeparated(String),
}

impl Default for Networks {
    fn default() -> Self {
        Self::List(Vec::new())
    }
}

/// Two times of day, in the format `15:04:05`. The range crosses midnight if `end` is before
/// `start`.
#[derive(Debug, Clone, PartialEq, Deserialize)]
struct TimeRange {
    start: String,
    end: String,
}

impl UserPermissionLimits {
    /// Whether no field is set, as the JWT of a scoped user requires.
    pub(crate) fn is_empty(&self) -> bool {
        let [subs, payload] = [self.subs, self.payload].map(|it| it.filter(|&limit| limit != 0));
        Self { subs, payload, ..self.clone() } == Self::default()
    }

    pub(crate) fn allows_source(&self, address: Option<IpAddr>) -> bool {
        let networks: Vec<&str> = match &self.src {
            Networks::List(list) => list.iter().map(String::as_str).collect(),
            Networks::CommaSeparated(text) => text.split_terminator(',').collect(),
        };
        let contains_address = |network: &&str| {
            let pair = network.trim().parse::<IpNet>().ok().zip(address);
            pair.is_some_and(|(network, address)| network.contains(&address.to_canonical()))
        };
        networks.is_empty() || networks.iter().any(contains_address)
    }

    /// The time zone of the allowed connection times, if there are any. An empty name means the
    /// server's local zone.
    pub(crate) fn time_zone(&self) -> Option<&str> {
        (!self.times.is_empty()).then_some(&self.times_location)
    }

    /// The latest end among the allowed time ranges that contain `now`, or `None` if no range does.
    pub(crate) fn allowed_until(&self, now: Date, utc_offset: i32) -> Option<Date> {
        let second = unix_seconds(now);
        let of_day = second + i64::from(utc_offset);
        let remaining = self.times.iter().filter_map(|range| {
            let (start, end) = (second_of_day(&range.start)?, second_of_day(&range.end)?);
            let remaining = (end - start).rem_euclid(DAY) - (of_day - start).rem_euclid(DAY);
            (remaining > 0).then_some(remaining)
        });
        Some(Date::UNIX_EPOCH + Duration::from_secs((second + remaining.max()?) as u64))
    }
}

fn second_of_day(text: &str) -> Option<i64> {
    let parts: Vec<u8> = text.split(':').map(|part| part.parse().ok()).collect::<Option<_>>()?;
    match parts[..] {
        [hour @ ..24, minute @ ..60, second @ ..60] => {
            Some((i64::from(hour) * 60 + i64::from(minute)) * 60 + i64::from(second))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permission_limits(json: &str) -> UserPermissionLimits {
        serde_json::from_str(json).unwrap()
    }

    fn hour(hours: u64) -> Date {
        Date::UNIX_EPOCH + Duration::from_secs(hours * 3600)
    }

    #[test]
    fn time_range_may_run_past_midnight_in_any_zone() {
        let night = permission_limits(r#"{"times":[{"start":"22:00:00","end":"06:00:00"}]}"#);
        assert_eq!(night.allowed_until(hour(22), 0), Some(hour(30)));
        assert_eq!(night.allowed_until(hour(29), 0), Some(hour(30)));
        assert_eq!(night.allowed_until(hour(30), 0), None);
        assert_eq!(night.allowed_until(hour(20), 2 * 3600), Some(hour(28)));
        assert_eq!(night.allowed_until(hour(22), -3600), None);
    }

    #[test]
    fn source_address_must_be_in_a_listed_network() {
        for json in [r#"{"src":["10.0.0.0/8","::1/128"]}"#, r#"{"src":"10.0.0.0/8, ::1/128"}"#] {
            let allows =
                |address: &str| permission_limits(json).allows_source(address.parse().ok());
            assert!(allows("10.1.2.3") && allows("::ffff:10.0.0.1") && allows("::1"));
            assert!(!allows("11.0.0.1") && !allows("no address"));
        }
    }
}

//! The filters and sort orders of `/connz`.

use alloc::string::String;
use core::cmp::Ordering;

use serde::Deserialize;

use super::ConnRow;
use crate::monitor::{Parameters, QueryError};
use crate::types::Time;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct ConnzOptions {
    sort: String,
    pub(super) auth: bool,
    pub(super) subscriptions: bool,
    pub(super) subscriptions_detail: bool,
    pub(super) offset: i64,
    pub(super) limit: i64,
    pub(super) cid: u64,
    pub(super) state: ConnState,
    pub(super) user: String,
    pub(super) mqtt_client: String,
    pub(crate) acc: String,
    /// Only connections with a subscription that overlaps this pattern are listed.
    filter_subject: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "u8")]
pub(super) enum ConnState {
    #[default]
    Open,
    Closed,
    Any,
}

impl TryFrom<u8> for ConnState {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        [Self::Open, Self::Closed, Self::Any].get(usize::from(number)).copied().ok_or("no state")
    }
}

/// Compares two rows for sorting. The third argument is the time of the report.
pub(super) type Comparator = fn(&ConnRow, &ConnRow, Time) -> Ordering;

impl ConnzOptions {
    pub(in crate::monitor) fn from_url(url: Parameters<'_>) -> Result<Self, QueryError> {
        let (subscriptions, subscriptions_detail) = url.subs()?;
        Ok(Self {
            sort: url.text("sort").into(),
            auth: url.flag("auth")?,
            subscriptions,
            subscriptions_detail,
            offset: url.int("offset")?,
            limit: url.int("limit")?,
            cid: url.unsigned("cid")?,
            state: match url.text("state").to_ascii_lowercase().as_str() {
                "" | "open" => ConnState::Open,
                "closed" => ConnState::Closed,
                "any" | "all" => ConnState::Any,
                _ => return Err(QueryError::State(url.text("state").into())),
            },
            user: url.text("user").into(),
            mqtt_client: url.text("mqtt_client").into(),
            acc: url.text("acc").into(),
            filter_subject: url.text("filter_subject").into(),
        })
    }

    pub(super) fn filter(&self) -> Option<&[u8]> {
        (!matches!(&*self.filter_subject, "" | ">")).then_some(self.filter_subject.as_bytes())
    }

    pub(super) fn order(&self) -> Result<Comparator, QueryError> {
        Ok(match self.sort.as_str() {
            "" | "cid" | "start" => |_, _, _| Ordering::Equal,
            "subs" => |a, b, _| b.report.subscriptions.cmp(&a.report.subscriptions),
            "pending" => |a, b, _| b.pending.cmp(&a.pending),
            "msgs_to" => |a, b, _| b.report.sent.messages.cmp(&a.report.sent.messages),
            "msgs_from" => |a, b, _| b.report.received.messages.cmp(&a.report.received.messages),
            "bytes_to" => |a, b, _| b.report.sent.bytes.cmp(&a.report.sent.bytes),
            "bytes_from" => |a, b, _| b.report.received.bytes.cmp(&a.report.received.bytes),
            "last" => |a, b, _| b.report.last_active.cmp(&a.report.last_active),
            "idle" => |a, b, now| b.idle(now).cmp(&a.idle(now)),
            "uptime" => |a, b, now| a.uptime(now).cmp(&b.uptime(now)),
            "rtt" => |a, b, _| b.report.rtt.cmp(&a.report.rtt),
            "stop" | "reason" if self.state != ConnState::Closed => {
                return Err(QueryError::SortNeedsClosed(self.sort.clone()));
            }
            "stop" => |a, b, now| b.end(now).cmp(&a.end(now)),
            "reason" => |a, b, _| a.reason().cmp(b.reason()),
            _ => return Err(QueryError::Sort(self.sort.clone())),
        })
    }
}

//! The reply subjects of deliveries and flow control requests.
//!
//! | Format | Ack subject |
//! |---|---|
//! | v1 | `$JS.ACK.<stream>.<consumer>.<five numbers>` |
//! | v2 | `$JS.ACK.<domain>.<account hash>.<stream>.<consumer>.<five numbers>` |
//!
//! A v1 ack reaches every consumer with the same stream and consumer name, across routes, leaf
//! nodes and imports. But old clients, exports and permissions support only v1. So deliveries use
//! v1, and a consumer recognizes its own acks by the message timestamp, which is one of the
//! numbers.
//!
//! Three kinds of consumer cannot rely on the timestamp:
//!
//! - consumers on `nats-server`;
//! - consumers of a mirror or restored stream, because another stream has the same timestamps;
//! - consumers with the ack policy `all`, because the ack of a removed message, whose timestamp is
//!   no longer known, acknowledges other messages.
//!
//! The v1 subscriptions of these consumers end in `*`, and those of all others in `>`. A consumer
//! uses v2 if its v1 acks would be confused with those of a consumer on another server.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::{Consumer, ConsumerLocation, Mode};
use crate::jetstream::api::{AckPolicy, DeliveryEvent};
use crate::jetstream::context::Context;
use crate::jetstream::header;
use crate::jetstream::keys::SubscriptionTag;
use crate::protocol::hash::short_hash;
use crate::store::Index;
use crate::subject::tokens;
use crate::types::{Date, Level, Time};

/// The subscription suffixes of consumers that accept every ack, and of those that check its
/// timestamp.
const UNCHECKED: &str = ".*.*.*.*.*";
const CHECKED: &str = ".*.*.*.*.>";

/// A timestamp below this is not a real one, but a placeholder from a client that builds the ack
/// subject itself.
const FIRST_REAL_TIME: Date = Date::from_unix_nanos(10_000_000_000);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum AckFormat {
    V1,
    V2,
}

#[derive(Debug)]
pub(super) struct AckSubjects {
    /// The subject prefix before the numbers, in each format.
    v1: String,
    v2: String,
    /// Whether v1 acks would be confused with those of a consumer on another server.
    is_ambiguous: bool,
    /// The time of the step in which `is_ambiguous` was last computed.
    checked: Option<Time>,
}

impl AckSubjects {
    pub(super) fn new(location: &ConsumerLocation, name: &str, cx: &Context) -> Self {
        let domain = cx.settings.domain.as_deref().unwrap_or("_");
        let (account, stream) =
            (short_hash(&cx.accounts[location.account].name), &location.stream_name);
        Self {
            v1: format!("$JS.ACK.{stream}.{name}"),
            v2: format!("$JS.ACK.{domain}.{account}.{stream}.{name}"),
            is_ambiguous: false,
            checked: None,
        }
    }

    /// Writes the reply subject of a delivery into `buffer`.
    #[inline]
    pub(super) fn write<'a>(
        &self,
        format: AckFormat,
        numbers: [u64; 5],
        buffer: &'a mut Vec<u8>,
    ) -> &'a [u8] {
        buffer.clear();
        buffer.extend_from_slice(self.prefix(format).as_bytes());
        for number in numbers {
            buffer.push(b'.');
            buffer.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        }
        buffer
    }

    /// Parses an ack subject into the delivery's numbers and the message's timestamp.
    #[inline]
    pub(super) fn parse(&self, subject: &[u8]) -> Option<(DeliveryEvent<'static>, Date)> {
        let after = |prefix: &str| subject.strip_prefix(prefix.as_bytes())?.strip_prefix(b".");
        let mut numbers = tokens(after(&self.v2).or_else(|| after(&self.v1))?).map(header::parse);
        let (deliveries, stream_seq, consumer_seq) =
            (numbers.next()??, numbers.next()??, numbers.next()??);
        let event =
            DeliveryEvent { consumer_seq, stream_seq, deliveries, ..DeliveryEvent::default() };
        Some((event, Date::from_unix_nanos(numbers.next()?.unwrap_or(0))))
    }

    /// The prefix of the reply subjects of flow control requests. Their last token is random, so no
    /// other consumer accepts the response, in either format.
    pub(super) fn flow_control_prefix(&self, cx: &Context) -> String {
        let format =
            if cx.settings.ack_subjects_v2 == Some(true) { AckFormat::V2 } else { AckFormat::V1 };
        self.prefix(format).replacen("$JS.ACK", "$JS.FC", 1)
    }

    #[inline]
    fn prefix(&self, format: AckFormat) -> &str {
        match format {
            AckFormat::V1 => &self.v1,
            AckFormat::V2 => &self.v2,
        }
    }
}

/// Whether the message `seq` has the timestamp `time`, or could have had it if the message has been
/// removed.
#[inline]
fn may_have_time(index: &Index, seq: u64, time: Date) -> bool {
    let time_of = |seq: Option<u64>| Some(index.entry(seq?)?.time);
    if let Some(own) = time_of(Some(seq)) {
        return own == time;
    }
    let (before, after) = (index.previous(seq), index.next(seq));
    time_of(before).is_none_or(|before| before <= time)
        && time_of(after).or(index.state().last_time).is_none_or(|after| time <= after)
}

impl Consumer {
    /// Subscribes to acks in both formats, and to flow control responses.
    pub(super) fn subscribe_to_acks(&self, cx: &mut Context) {
        let ConsumerLocation { account, stream_key, key, has_copied_times, .. } = self.location;
        let AckSubjects { v1, v2, .. } = &self.ack_subjects;
        if self.expects_acks() {
            let cannot_check_time = has_copied_times || self.config().ack_policy == AckPolicy::All;
            let end = if cannot_check_time { UNCHECKED } else { CHECKED };
            cx.output.subscribe(
                account,
                &format!("{v1}{end}"),
                SubscriptionTag::Ack(stream_key, key),
            );
            cx.output.subscribe(
                account,
                &format!("{v2}{CHECKED}"),
                SubscriptionTag::AckV2(stream_key, key),
            );
        }
        if self.config().flow_control {
            let pattern = format!("{}.*", self.ack_subjects.flow_control_prefix(cx));
            cx.output.subscribe(account, &pattern, SubscriptionTag::FlowControl(stream_key, key));
        }
    }

    /// Whether an ack for the message `seq` with the timestamp `time` belongs to this consumer.
    #[inline]
    pub(super) fn is_own_ack(&self, seq: u64, time: Date, cx: &Context) -> bool {
        time < FIRST_REAL_TIME
            || may_have_time(cx.store.index(self.location.stream), seq, time)
            || cx.router.read(|router| router.is_self_contained(self.location.account))
    }

    /// The format of the next delivery's reply subject. For a pull consumer, a request must have
    /// been chosen.
    #[inline]
    pub(super) fn choose_ack_format(&mut self, cx: &mut Context) -> AckFormat {
        let is_v2 = cx.settings.ack_subjects_v2.unwrap_or_else(|| {
            self.expects_acks() && self.is_v1_ambiguous(cx) && self.may_receivers_send_v2(cx)
        });
        if is_v2 { AckFormat::V2 } else { AckFormat::V1 }
    }

    fn expects_acks(&self) -> bool {
        matches!(self.config().ack_policy, AckPolicy::Explicit | AckPolicy::All)
    }

    /// Queries the router at most once per step.
    #[inline]
    fn is_v1_ambiguous(&mut self, cx: &mut Context) -> bool {
        if self.ack_subjects.checked.replace(cx.now) != Some(cx.now) {
            self.check_ambiguity(cx);
        }
        self.ack_subjects.is_ambiguous
    }

    fn check_ambiguity(&mut self, cx: &mut Context) {
        let ConsumerLocation { account, has_copied_times, .. } = self.location;
        let AckSubjects { v1, v2, is_ambiguous, .. } = &mut self.ack_subjects;
        let pattern = &mut cx.subject_buffer;
        let is_ambiguous_now = cx.router.read(|router| {
            let mut is_remote = |parts: [&str; 2]| {
                pattern.clear();
                parts.iter().for_each(|part| pattern.extend_from_slice(part.as_bytes()));
                router.has_remote_subscription(account, pattern)
            };
            // Servers with the same domain, or with none, also have the same v2 subjects.
            (is_remote([v1, UNCHECKED]) || has_copied_times && is_remote([v1, CHECKED]))
                && !is_remote([v2, CHECKED])
        });
        if !core::mem::replace(is_ambiguous, is_ambiguous_now) && is_ambiguous_now {
            let (stream, name) = (&self.location.stream_name, &self.definition.name);
            let line = format!(
                "Another server also has a consumer {name:?} of a stream {stream:?}, so this one \
                 puts its domain and account in ack subjects"
            );
            cx.output.log(Level::Info, line);
        }
    }

    /// Whether the receivers can publish v2 acks. If a permission or an import blocked the ack, the
    /// message would be redelivered forever.
    fn may_receivers_send_v2(&self, cx: &Context) -> bool {
        let to = match &self.mode {
            Mode::Pull(pulls) => &*pulls.waiting[0].reply,
            Mode::Push(_) => self.config().deliver_subject.as_bytes(),
        };
        let acks = format!("{}{UNCHECKED}", self.ack_subjects.v2);
        cx.router
            .read(|router| router.may_receivers_publish(self.location.account, to, acks.as_bytes()))
    }
}

//! The subjects on which clients answer deliveries and flow control requests.
//!
//! | Form | Ack subject |
//! |---|---|
//! | v1 | `$JS.ACK.<stream>.<consumer>.<five numbers>` |
//! | v2 | `$JS.ACK.<domain>.<account hash>.<stream>.<consumer>.<five numbers>` |
//!
//! A v1 ack reaches every consumer of those names that links and imports lead to. Yet old clients,
//! exports and permissions know no other form. So deliveries have it, and a consumer tells its own
//! acks by the message's time, which is one of the numbers.
//!
//! Three kinds of consumer cannot rely on that:
//!
//! - those of `nats-server`;
//! - those of a mirror or restored stream, whose times another stream has too;
//! - those with the ack policy `all`, for which the ack of a removed message, whose time is no
//!   longer known, settles other messages.
//!
//! Their v1 subscriptions end in `*`, and all others' in `>`. A consumer that would be mixed up with
//! one on another server sends v2.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::{Consumer, Home, Mode};
use crate::jetstream::address::Tag;
use crate::jetstream::api::{AckPolicy, DeliveryEvent};
use crate::jetstream::context::Context;
use crate::jetstream::hash::short_hash;
use crate::jetstream::header;
use crate::store::{Filter, Index};
use crate::subject::tokens;
use crate::types::{Date, Level, Time};

/// The ends of the patterns of consumers that take every ack, and of those that check its time.
const UNCHECKED: &str = ".*.*.*.*.*";
const CHECKED: &str = ".*.*.*.*.>";

/// A number below this is no message's time, but what a client that makes up the subject puts there.
const FIRST_REAL_TIME: Date = Date::from_unix_nanos(10_000_000_000);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    V1,
    V2,
}

#[derive(Debug)]
pub(super) struct AckSubjects {
    /// What comes before the numbers, in each form.
    v1: String,
    v2: String,
    /// Whether another server's consumer would be mixed up with this one under v1.
    is_ambiguous: bool,
    /// The step in which the router last said so.
    checked: Option<Time>,
}

impl AckSubjects {
    pub(super) fn new(home: &Home, name: &str, cx: &Context) -> Self {
        let domain = cx.settings.domain.as_deref().unwrap_or("_");
        let (account, stream) = (short_hash(&cx.accounts[home.account].name), &home.stream_name);
        Self {
            v1: format!("$JS.ACK.{stream}.{name}"),
            v2: format!("$JS.ACK.{domain}.{account}.{stream}.{name}"),
            is_ambiguous: false,
            checked: None,
        }
    }

    /// The reply subject of a delivery.
    #[inline]
    pub(super) fn write<'a>(
        &self,
        form: Form,
        numbers: [u64; 5],
        buffer: &'a mut Vec<u8>,
    ) -> &'a [u8] {
        buffer.clear();
        buffer.extend_from_slice(self.prefix(form).as_bytes());
        for number in numbers {
            buffer.push(b'.');
            buffer.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        }
        buffer
    }

    /// What the subject of an ack says about the delivery, and the time of its message.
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

    /// What the reply subjects of flow control requests start with. Their last token is random, so
    /// no other consumer takes the answer, whatever the form.
    pub(super) fn flow_control_prefix(&self, cx: &Context) -> String {
        let form = if cx.settings.ack_subjects_v2 == Some(true) { Form::V2 } else { Form::V1 };
        self.prefix(form).replacen("$JS.ACK", "$JS.FC", 1)
    }

    #[inline]
    fn prefix(&self, form: Form) -> &str {
        match form {
            Form::V1 => &self.v1,
            Form::V2 => &self.v2,
        }
    }
}

/// Whether the message `seq` has `time`, or if it is gone, may have had it.
#[inline]
fn may_have_time(index: &Index, seq: u64, time: Date) -> bool {
    let time_of = |seq: Option<u64>| Some(index.entry(seq?)?.time);
    if let Some(own) = time_of(Some(seq)) {
        return own == time;
    }
    let (before, after) = (index.last(&Filter::ALL, seq), index.next(&Filter::ALL, seq));
    time_of(before).is_none_or(|before| before <= time)
        && time_of(after).or(index.state().last_time).is_none_or(|after| time <= after)
}

impl Consumer {
    /// Listens for acks in both forms, and for the answers to flow control requests.
    pub(super) fn subscribe_to_acks(&self, cx: &mut Context) {
        let Home { account, stream_key, key, has_copied_times, .. } = self.home;
        let AckSubjects { v1, v2, .. } = &self.ack_subjects;
        if self.takes_acks() {
            let may_be_misled = has_copied_times || self.config().ack_policy == AckPolicy::All;
            let end = if may_be_misled { UNCHECKED } else { CHECKED };
            cx.post.subscribe(account, &format!("{v1}{end}"), Tag::Ack(stream_key, key));
            cx.post.subscribe(account, &format!("{v2}{CHECKED}"), Tag::AckV2(stream_key, key));
        }
        if self.config().flow_control {
            let pattern = format!("{}.*", self.ack_subjects.flow_control_prefix(cx));
            cx.post.subscribe(account, &pattern, Tag::FlowControl(stream_key, key));
        }
    }

    /// Whether an ack of the message `seq` with that `time` is meant for this consumer.
    #[inline]
    pub(super) fn is_own_ack(&self, seq: u64, time: Date, cx: &Context) -> bool {
        time < FIRST_REAL_TIME
            || may_have_time(cx.store.index(self.home.stream), seq, time)
            || cx.router.read(|router| router.is_self_contained(self.home.account))
    }

    /// The form of the next delivery's reply subject. A pull request must have been chosen.
    #[inline]
    pub(super) fn choose_ack_form(&mut self, cx: &mut Context) -> Form {
        let is_v2 = cx.settings.ack_subjects_v2.unwrap_or_else(|| {
            self.takes_acks() && self.is_v1_ambiguous(cx) && self.may_receivers_send_v2(cx)
        });
        if is_v2 { Form::V2 } else { Form::V1 }
    }

    fn takes_acks(&self) -> bool {
        matches!(self.config().ack_policy, AckPolicy::Explicit | AckPolicy::All)
    }

    /// Asks the router once in each step.
    #[inline]
    fn is_v1_ambiguous(&mut self, cx: &mut Context) -> bool {
        if self.ack_subjects.checked.replace(cx.now) != Some(cx.now) {
            self.check_ambiguity(cx);
        }
        self.ack_subjects.is_ambiguous
    }

    fn check_ambiguity(&mut self, cx: &mut Context) {
        let Home { account, has_copied_times, .. } = self.home;
        let AckSubjects { v1, v2, is_ambiguous, .. } = &mut self.ack_subjects;
        let pattern = &mut cx.subject_buffer;
        let is_now = cx.router.read(|router| {
            let mut is_remote = |parts: [&str; 2]| {
                pattern.clear();
                parts.iter().for_each(|part| pattern.extend_from_slice(part.as_bytes()));
                router.has_remote_subscription(account, pattern)
            };
            // Servers with one domain, or with none, have the same v2 subjects too.
            (is_remote([v1, UNCHECKED]) || has_copied_times && is_remote([v1, CHECKED]))
                && !is_remote([v2, CHECKED])
        });
        if !core::mem::replace(is_ambiguous, is_now) && is_now {
            let (stream, name) = (&self.home.stream_name, &self.definition.name);
            let line = format!(
                "Another server also has a consumer {name:?} of a stream {stream:?}, so this one \
                 puts its domain and account in ack subjects"
            );
            cx.post.log(Level::Info, line);
        }
    }

    /// An ack that a permission or an import stops would have the message sent again for ever.
    fn may_receivers_send_v2(&self, cx: &Context) -> bool {
        let to = match &self.mode {
            Mode::Pull(pulls) => &*pulls.waiting[0].reply,
            Mode::Push(_) => self.config().deliver_subject.as_bytes(),
        };
        let acks = format!("{}{UNCHECKED}", self.ack_subjects.v2);
        cx.router
            .read(|router| router.may_receivers_publish(self.home.account, to, acks.as_bytes()))
    }
}

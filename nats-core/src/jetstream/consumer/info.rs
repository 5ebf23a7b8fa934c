//! A consumer's state as the API and monitoring show it.

use alloc::vec::Vec;

use super::progress::SequencePair;
use super::pull::INTEREST_CHECK;
use super::{Consumer, Mode};
use crate::jetstream::api::{ConsumerInfo, Nanos, SequenceInfo};
use crate::jetstream::context::Context;
use crate::types::Time;

impl Consumer {
    /// The work of [`info`](Self::info) that does not show in the size of its result.
    pub(in crate::jetstream) fn info_cost(&self) -> u64 {
        match &self.mode {
            Mode::Pull(pulls) => INTEREST_CHECK * pulls.len() as u64,
            Mode::Push(_) => INTEREST_CHECK,
        }
    }

    pub(in crate::jetstream) fn info(&self, cx: &Context) -> ConsumerInfo {
        let sequences = |SequencePair { consumer, stream }, time: Option<Time>| SequenceInfo {
            consumer_seq: consumer,
            stream_seq: stream,
            last_active: time.map(|time| cx.clock.date(time).into()),
        };
        let paused_until = self.paused_until(cx);
        let (num_waiting, push_bound, priority_groups) = match &self.mode {
            Mode::Pull(pulls) => (
                pulls.count_with_interest(self.location.account, cx),
                false,
                pulls.groups(self.config()),
            ),
            Mode::Push(_) => (0, self.has_subscriber(cx), Vec::new()),
        };
        ConsumerInfo {
            stream_name: self.location.stream_name.clone(),
            name: self.name().into(),
            created: self.definition.created,
            config: Some(self.config().clone()),
            delivered: sequences(self.progress.delivered(), self.last_delivery),
            ack_floor: sequences(self.progress.floor(), self.last_ack),
            num_ack_pending: self.progress.pending_count(),
            num_redelivered: if self.config().max_deliver == 1 {
                0
            } else {
                self.progress.redelivered_count()
            },
            num_waiting,
            num_pending: self.cursor.count(),
            cluster: None,
            push_bound,
            paused: paused_until.is_some(),
            pause_remaining: paused_until.map_or(Nanos::ZERO, |until| (until - cx.now).into()),
            ts: cx.date().into(),
            priority_groups,
        }
    }
}

//! Converts a consumer's progress to and from its entry in a backup.

use core::time::Duration;

use super::Consumer;
use super::progress::{Pending, Progress, SequencePair};
use crate::jetstream::api::{
    AckPolicy, ConsumerBackup, ConsumerConfig, ConsumerState, PendingDelivery, Sequences,
};
use crate::jetstream::budget;
use crate::jetstream::context::Context;
use crate::protocol::json;
use crate::types::{Date, Time, WallClock};

/// The cap on restored sequences. No real sequence is larger, and incrementing from it cannot
/// overflow.
const MAX_COUNT: u64 = i64::MAX as u64;

impl Consumer {
    pub(in crate::jetstream) fn back_up(&self, cx: &Context) -> ConsumerBackup {
        let sequences = |SequencePair { consumer, stream }| Sequences {
            consumer_seq: consumer,
            stream_seq: stream,
        };
        let mut state = ConsumerState {
            delivered: sequences(self.progress.delivered()),
            ack_floor: sequences(self.progress.floor()),
            ..ConsumerState::default()
        };
        for seq in self.progress.unacked() {
            let pending = self.progress.get(seq);
            if let Some(Pending { consumer_seq, sent, .. }) = pending {
                state.pending.insert(
                    seq,
                    PendingDelivery {
                        sequence: consumer_seq,
                        timestamp: cx.clock.date(sent).unix_nanos() as i64,
                    },
                );
            }
            let redeliveries =
                pending.map_or(self.config().max_deliver.max(1) as u64, |it| it.deliveries - 1);
            if redeliveries > 0 {
                state.redelivered.insert(seq, redeliveries.try_into().unwrap_or(u32::MAX));
            }
        }
        ConsumerBackup {
            config: ConsumerConfig { name: self.name().into(), ..self.config().clone() },
            state,
        }
    }

    pub(in crate::jetstream) fn resume_from(&mut self, state: &ConsumerState, cx: &mut Context) {
        self.progress = Progress::from_state(state, self.config(), cx.clock, cx.now);
        let delivered = self.progress.delivered();
        cx.spend(budget::MESSAGE * self.progress.unacked_count() as u64);

        // A backup lacks the stream's last sequence at the consumer's creation, so a
        // `last_per_subject` consumer that has begun delivering skips no more messages.
        if delivered.consumer > 0
            && core::mem::take(&mut self.definition.picked_through) > 0
            && let Some(id) = self.saved
        {
            cx.store.update_consumer(self.location.stream, id, &json::to_vec(&self.definition));
        }
        self.rewind_cursor(delivered.stream, cx);
        self.fit_to_stream(cx);
        self.save_snapshot(cx);
    }
}

impl Progress {
    /// `state` comes from a client or from another server's files, so invalid values are clamped or
    /// dropped.
    pub(super) fn from_state(
        state: &ConsumerState,
        config: &ConsumerConfig,
        clock: WallClock,
        now: Time,
    ) -> Self {
        let within = |sequences: Sequences, max: SequencePair| SequencePair {
            consumer: sequences.consumer_seq.min(max.consumer),
            stream: sequences.stream_seq.min(max.stream),
        };
        let delivered =
            within(state.delivered, SequencePair { consumer: MAX_COUNT, stream: MAX_COUNT });
        // With the ack policy `none`, a pending message would be redelivered forever.
        let expects_acks = config.ack_policy != AckPolicy::None;
        let was_sent = |seq: &u64| expects_acks && (1..=delivered.stream).contains(seq);
        let pending =
            state.pending.iter().filter(|(seq, _)| was_sent(seq)).map(|(&seq, delivery)| {
                let sent = Date::from_unix_nanos(delivery.timestamp.max(0) as u64);
                let sent = clock.time(sent);
                let deliveries = 1 + u64::from(state.redelivered.get(&seq).copied().unwrap_or(0));
                (
                    seq,
                    Some(Pending {
                        consumer_seq: delivery.sequence.max(1),
                        deliveries,
                        // nats-server notes the delay of a nak as a later time of sending.
                        sent: sent.min(now),
                        due: sent + config.ack_wait(deliveries).unwrap_or(Duration::MAX),
                    }),
                )
            });
        let exhausted = state
            .redelivered
            .keys()
            .filter(|seq| was_sent(seq) && !state.pending.contains_key(seq));
        let unacked = pending.chain(exhausted.map(|&seq| (seq, None)));
        Self::with(delivered, within(state.ack_floor, delivered), unacked)
    }
}

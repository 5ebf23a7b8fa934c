//! Removes the messages that a kill of nats-server has brought back after they were acknowledged.

use alloc::vec::Vec;

use crate::jetstream::api::{ConsumerState, Retention, StreamConfig};
use crate::jetstream::go_store::SavedGoConsumer;
use crate::store::{Filter, Store, StreamId};

/// In an interest or work queue stream, removes each message that all its consumers are done with.
/// `consumers` must be all that the stream has. nats-server does the same at its start.
pub(super) fn remove_acked(
    (id, config): (StreamId, &StreamConfig),
    consumers: &[SavedGoConsumer],
    store: &mut Store,
) {
    let states = consumers.iter().filter_map(|consumer| consumer.state.as_ref());
    let last_delivered = states.map(|state| state.delivered.stream_seq).max();
    let Some(last) = last_delivered.filter(|_| config.retention != Retention::Limits) else {
        return;
    };
    let filters: Vec<_> = consumers.iter().map(|it| Filter::new(it.config.filters())).collect();
    let mut from = 0;
    while let Some(seq) = store.index(id).next(from).filter(|&seq| seq <= last) {
        let subject = store.index(id).entry(seq).map_or(&[][..], |entry| entry.subject);
        let matching = consumers.iter().zip(&filters).filter(|(_, filter)| filter.matches(subject));
        let mut states = matching.map(|(consumer, _)| consumer.state.as_ref()).peekable();
        let is_done = |state: &ConsumerState| {
            seq <= state.delivered.stream_seq
                && !state.pending.contains_key(&seq)
                && !state.redelivered.contains_key(&seq)
        };
        if states.peek().is_some() && states.all(|state| state.is_some_and(is_done)) {
            store.remove(id, seq);
        }
        from = seq + 1;
    }
}

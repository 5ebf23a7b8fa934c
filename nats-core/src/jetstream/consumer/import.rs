//! Stores a consumer of nats-server in a stream that is not running.

use super::ConsumerDefinition;
use super::cursor::seq_at_start_time;
use super::progress::Progress;
use crate::jetstream::api::{DeliverPolicy, StreamConfig};
use crate::jetstream::go_store::SavedGoConsumer;
use crate::protocol::json;
use crate::store::{Store, StreamId};
use crate::types::{Date, WallClock};

/// A consumer without saved progress starts where it would have at its creation.
pub(in crate::jetstream) fn save_imported(
    SavedGoConsumer { name, created, mut config, state }: SavedGoConsumer,
    (id, stream): (StreamId, &StreamConfig),
    date: Date,
    store: &mut Store,
) {
    config.num_replicas = config.num_replicas.min(stream.num_replicas);
    let (index, clock) = (store.index(id), WallClock::default());
    let first_after_creation = index.seq_at(created.date());
    let (first, picks) = match config.deliver_policy {
        DeliverPolicy::All => (0, false),
        DeliverPolicy::New => (first_after_creation, false),
        DeliverPolicy::ByStartSequence => (config.opt_start_seq, false),
        DeliverPolicy::ByStartTime => (seq_at_start_time(&config, index), false),
        DeliverPolicy::Last if config.filters().is_empty() => (first_after_creation - 1, false),
        // The last message of each matching subject includes the last of all.
        DeliverPolicy::Last => (0, state.is_none()),
        DeliverPolicy::LastPerSubject => (0, stream.max_msgs_per_subject != 1),
    };
    let progress = match &state {
        Some(state) => Progress::from_state(state, &config, clock, clock.time(date)),
        None => Progress::starting_at(first.max(index.state().first_seq)),
    };
    let picked_through = if picks { first_after_creation - 1 } else { 0 };
    let definition = ConsumerDefinition { name, created, config, picked_through };
    let consumer = store.create_consumer(id, &json::to_vec(&definition));
    store.save_snapshot(id, consumer, &progress.snapshot(clock));
}

//! Stream features: batches, counters, deduplication, schedules, mirrors and sources.

mod atomic_batch;
mod config_validation;
mod counters;
mod duplicates;
mod external_sources;
mod fast_batch;
mod fixture;
mod headers;
mod mirrors;
mod schedules;
mod sources;
mod timestamps;

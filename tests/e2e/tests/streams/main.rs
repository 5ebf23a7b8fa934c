//! What streams do beyond keeping messages: batches, counters, schedules, mirrors and sources.

mod atomic;
mod counters;
mod duplicates;
mod fast;
mod headers;
mod mirrors;
mod remote;
mod schedules;
mod session;
mod settings;
mod sources;
mod times;

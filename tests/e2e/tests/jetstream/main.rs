//! JetStream, as the official Rust client and raw sockets see it.

mod accounts;
mod ack_subjects;
mod bounds;
mod buckets;
mod comparison;
mod format;
mod monitoring;
mod permissions;
mod pull;
mod push;
mod python;
mod reach;
mod recovery;
mod removals;
mod retention;
mod streams;
mod support;
mod system;

//! JetStream, tested with the official Rust client and raw connections.

mod accounts;
mod ack_subjects;
mod backpressure;
mod cold_reads;
mod delivery_permissions;
mod differential;
mod embedded;
mod encryption;
mod kv_object;
mod many_assets;
mod monitoring;
mod msg_trace;
mod pull;
mod push;
mod python;
mod read_permissions;
mod recovery;
mod reload;
mod removals;
mod request_limits;
mod retention;
mod store_format;
mod streams;
mod support;
mod system_account;

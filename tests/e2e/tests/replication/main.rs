//! Replicated JetStream, in clusters of real processes that are killed, frozen and wiped.

mod adoption;
mod catch_up;
mod consumers;
mod doc_example;
mod encryption;
mod exclusion;
mod faults;
mod features;
mod leaf_migration;
mod msg_trace;
mod python;
mod quorum;
mod reload;
mod repairs;
mod store_format;
mod support;
mod traffic;

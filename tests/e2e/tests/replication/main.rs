//! Replicated JetStream, in clusters of real processes that are killed, frozen and wiped.

mod adoption;
mod catch_up;
mod consumers;
mod doc_example;
mod exclusion;
mod faults;
mod features;
mod python;
mod quorum;
mod repairs;
mod store_format;
mod support;
mod traffic;

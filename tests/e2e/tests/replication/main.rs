//! Replicated JetStream, in clusters of real processes that are killed, frozen and wiped.

mod adoption;
mod catch_up;
mod consumers;
mod exclusion;
mod faults;
mod features;
mod python;
mod quorum;
mod support;
mod traffic;

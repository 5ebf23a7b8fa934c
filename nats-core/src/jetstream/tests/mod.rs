//! Tests of the whole state machine on a simulated disk.

mod crash;
mod dedupe;
mod node;
mod restore;
mod sourcing;

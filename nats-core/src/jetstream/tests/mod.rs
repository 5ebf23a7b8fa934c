//! Tests of the whole state machine on a simulated disk.

mod budgets;
mod crash;
mod crash_features;
mod dedupe;
mod lifecycle;
mod node;
mod restore;
mod sourcing;
mod waiting;

//! What holds for all inputs, checked through the public API of nats-core.

mod codec;
mod crowds;
mod cuts;
mod limits;
mod memory;
mod noise;
mod sessions;
mod streaks;

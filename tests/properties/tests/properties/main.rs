//! What holds for all inputs, checked through the public API of nats-core.

mod codec;
mod cuts;
mod memory;
mod noise;
mod sessions;

//! Property tests of the client protocol, through the public API of nats-core.

mod codec;
mod fan_out;
mod fast_path;
mod headers;
mod limits;
mod malformed;
mod memory;
mod sessions;
mod split_input;

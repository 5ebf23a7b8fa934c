//! Measures natsd against the Go nats-server.

fn main() {}

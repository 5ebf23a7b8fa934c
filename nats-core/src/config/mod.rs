//! Server settings, and the `nats-server` configuration files that fill them.

mod options;
mod secret;

pub use options::{Authorization, Options};
pub use secret::Secret;

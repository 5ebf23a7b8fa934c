//! What must hold for any input at all. Each `check` panics if it does not.

pub mod backup;
pub mod config;
pub mod link;
pub mod protocol;
pub mod proxy;
pub mod websocket;

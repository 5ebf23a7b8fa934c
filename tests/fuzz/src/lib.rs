//! The checks that the fuzz targets run. Each `check` panics if its input breaks an invariant.

pub mod backup;
pub mod config;
pub mod gateway;
pub mod import;
mod jetstream_server;
pub mod link;
pub mod protocol;
pub mod proxy;
pub mod websocket;

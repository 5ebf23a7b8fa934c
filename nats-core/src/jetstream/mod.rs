//! JetStream: streams and consumers, on top of a store.

#![allow(dead_code, unused_imports)]

pub(crate) mod store;

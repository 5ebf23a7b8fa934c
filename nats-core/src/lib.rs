//! The NATS protocol and server logic as state machines.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod config;

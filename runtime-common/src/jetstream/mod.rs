//! Runs JetStream on a thread of its own.

#![allow(dead_code)]

mod disk;

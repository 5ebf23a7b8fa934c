//! Runs [`natsd_fuzz::gateway::check`] under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| drop(natsd_fuzz::gateway::check(input)));

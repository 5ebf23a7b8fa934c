//! Runs [`natsd_fuzz::import::check`] under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| drop(natsd_fuzz::import::check(input)));

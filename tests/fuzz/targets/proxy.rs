//! Runs [`natsd_fuzz::proxy::check`] under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| _ = natsd_fuzz::proxy::check(input));

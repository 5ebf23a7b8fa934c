//! Runs [`natsd_fuzz::proxy::check`] under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    natsd_fuzz::proxy::check(input);
});

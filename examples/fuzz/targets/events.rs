#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tyler_agent::fuzz::events(input));

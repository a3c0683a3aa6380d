#![no_main]

libfuzzer_sys::fuzz_target!(|claim: &[u8]| tyler_server::fuzz::forwarded(claim));

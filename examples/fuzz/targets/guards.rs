#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| tyler_agent::fuzz::guards(text));

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| keepalived_rs::fuzz::agentx(bytes));

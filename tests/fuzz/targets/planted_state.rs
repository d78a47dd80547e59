#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    snaptree_daemon::decoders::planted_state(bytes);
});

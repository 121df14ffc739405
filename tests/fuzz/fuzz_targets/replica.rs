#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    frappe_simulator::fuzz::replica(bytes);
});

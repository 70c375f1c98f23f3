//! The scenario decoder, and the validator on whatever it decodes.

#![no_main]

use bulkhead_scenario::{Machine, decode, encode, seal, validate};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    _ = decode(bytes);
    let Ok(mut scenario) = decode(&seal(bytes)) else {
        return;
    };
    let encoded = encode(&scenario);
    assert_eq!(decode(&encoded).map(|again| encode(&again)), Ok(encoded));

    scenario.assign_spare_cpus(4);
    let machine = Machine { cpus: Some(4), ram: &[0..0x9_f000, 0x10_0000..0x8000_0000] };
    for problem in validate(&scenario, &machine) {
        assert!(!problem.to_string().is_empty());
    }
});

//! The boot module: what goes in comes out, and no bytes can harm the reader.

use bulkhead_scenario::*;
use proptest::{prelude::*, sample::Index, test_runner::RngSeed};

fn sample() -> Scenario {
    let control = Vm {
        name: "control".into(),
        cpus: vec![1],
        memory: Some(Size::mib(64)),
        host_address: Some(1 << 30),
        uuid: Some(Uuid([7; 16])),
        kernel: Some("images/control.elf".into()),
        modules: vec![Module { file: "env.txt".into(), cmdline: "env".into() }],
        devices: vec![Device { kind: DeviceKind::Uart, com: Some(2), ..Device::default() }],
        cache: vec![CacheAllocation { l3_mask: Some(0xf0), ..CacheAllocation::default() }],
        passthrough: Passthrough {
            pci: vec![PciPassthrough { address: Bdf::new(1, 0, 0), ..PciPassthrough::default() }],
            mmio: vec![MmioPassthrough {
                address: 0xfed4_0000,
                size: Size::PAGE,
                guest_address: None,
            }],
            ..Passthrough::default()
        },
        ..Vm::default()
    };
    let service = Vm {
        name: "service".into(),
        kind: VmKind::Service,
        kernel: Some("builtin:lean".into()),
        ..Vm::default()
    };
    let peers = ["control", "service"].map(|vm| Peer { vm: vm.into(), slot: None }).into();
    Scenario {
        version: FILE_VERSION,
        vms: vec![control, service],
        shared_memory: vec![SharedMemory { name: "m".into(), size: Size::mib(2), peers }],
        ..Scenario::default()
    }
}

#[test]
fn a_scenario_survives_encoding_and_padding() {
    assert_eq!(validate(&sample(), &Machine::default()), []);
    assert_eq!(decode(&[encode(&sample()), vec![0; 100]].concat()), Ok(sample()));
}

#[test]
fn every_flipped_bit_and_every_cut_is_noticed() {
    let module = encode(&sample());
    for bit in 0..module.len() * 8 {
        let mut damaged = module.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(decode(&damaged).is_err(), "bit {bit}");
    }
    for length in MAGIC.len()..module.len() {
        assert_eq!(decode(&module[..length]), Err(DecodeError::Truncated(length)));
    }
}

#[test]
fn another_encoding_is_named() {
    let mut module = encode(&sample());
    module[MAGIC.len()] = 9;
    assert_eq!(decode(&module), Err(DecodeError::Version(9)));
}

/// The sample, with the first `old` in its body replaced.
fn edited(old: &str, new: &str) -> Vec<u8> {
    let mut body = encode(&sample()).split_off(seal(&[]).len());
    let at = body.windows(old.len()).position(|bytes| bytes == old.as_bytes()).unwrap();
    body.splice(at..at + old.len(), new.bytes());
    seal(&body)
}

#[test]
fn an_unknown_key_or_value_is_refused_by_name() {
    // In the scenario itself, a table, a VM, and a list within a VM.
    for (old, new) in [
        ("serial_link", "future_link"),
        ("profiling", "isolation"),
        ("debugger", "firmware"),
        ("l3_mask", "l4_mask"),
    ] {
        let error = decode(&edited(old, new)).unwrap_err();
        assert_eq!(error, DecodeError::UnknownKey(new.into()));
        assert!(error.to_string().contains(&format!("`{new}`")));
    }
    assert_eq!(decode(&edited("uart", "hpet")), Err(DecodeError::UnknownValue("hpet".into())));
}

#[test]
fn nothing_can_hide_after_the_last_key() {
    let body = [&encode(&sample())[seal(&[]).len()..], &[0]].concat();
    assert!(matches!(decode(&seal(&body)), Err(DecodeError::Invalid(_))));
}

#[test]
fn the_longest_lists_that_are_valid_fit() {
    let mut scenario = sample();
    let entry = PciPassthrough { slot: Some(Bdf(0xffff)), irq: Some(255), ..Default::default() };
    scenario.vms[0].passthrough.pci = vec![entry; 4080];
    assert_eq!(scenario.excess(), None);
    assert_eq!(decode(&encode(&scenario)), Ok(scenario));
}

#[test]
fn images_are_found_by_their_tags() {
    let mut scenario = sample();
    let images = scenario.tag_images();
    let tags: Vec<_> = images.iter().map(|image| image.tag.as_str()).collect();
    assert_eq!(tags, ["control.kernel", "control.module0", "service.kernel"]);
    assert_eq!(images[1].source, "env.txt");
    assert_eq!(scenario.vms[0].modules[0].file, "control.module0");
    assert!(module_has_tag("/boot/a.kernel", "a.kernel"));
    assert!(module_has_tag("bzImage b.kernel a.kernel", "a.kernel"));
    assert!(!module_has_tag("/boot/data.kernel", "a.kernel"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn whatever_decodes_can_be_validated(edits: Vec<(Index, u8, bool)>, count in 1..4usize, first_encoding: bool) {
        let header = seal(&[]).len();
        let mut module = if first_encoding { encode_v1(&sample()).unwrap() } else { encode(&sample()) };
        let mut body = module.split_off(header);
        for (index, byte, huge) in edits.into_iter().take(count) {
            let at = index.index(body.len());
            let largest_varint = [[0xff; 9].as_slice(), &[1]].concat();
            let largest_cbor = [[0x1b].as_slice(), &[0xff; 8]].concat();
            let largest = if first_encoding { largest_varint } else { largest_cbor };
            body.splice(at..=at, if huge { largest } else { vec![byte] });
        }
        if let Ok(mut scenario) = decode(&seal(&body)) {
            scenario.assign_spare_cpus(4);
            let problems = validate(&scenario, &Machine { cpus: Some(4), ram: &[0..1 << 31, 1 << 32..u64::MAX] });
            prop_assert!(problems.iter().all(|problem| !problem.help.is_empty()));
            prop_assert_eq!(decode(&encode(&scenario)).map(|again| again.vms), Ok(scenario.vms));
        }
    }
}

//! The reference scenarios in the whole VMM, on the PCI trees of real boards.

mod boards;
mod shape;

use bulkhead_abi::{Id, PciDevice};
use bulkhead_scenario::{Bdf, PciPassthrough, Scenario, Vm, VmKind};
use bulkhead_types::{Width, pci};

use self::shape::Shape;
use crate::fake::{Rig, cards::SLOT, config};
use crate::post_launched::{SCRATCH, launch};

const REFERENCES: [&str; 5] = [
    include_str!("../../../../../configs/hybrid.toml"),
    include_str!("../../../../../configs/industry.toml"),
    include_str!("../../../../../configs/partition.toml"),
    include_str!("../../../../../configs/sdc.toml"),
    include_str!("../../../../../configs/sdc2.toml"),
];

/// With the fakes' own kernel and size of RAM, and the card in its last VM.
fn scenario(reference: &str, shape: &Shape) -> Scenario {
    let mut scenario: Scenario = toml::from_str(reference).unwrap();
    for vm in &mut scenario.vms {
        let Vm { memory, kernel, load_address, .. } = config(&vm.name, vm.kind, &vm.cpus);
        *vm = Vm { memory, kernel, load_address, initrd: None, cmdline: "".into(), ..vm.clone() };
    }
    // The rig makes its hypercalls from the first VM.
    scenario.vms.sort_by_key(|vm| vm.kind != VmKind::Service);
    let address = shape.network_card.parse().unwrap();
    scenario.vms.last_mut().unwrap().passthrough.pci =
        vec![PciPassthrough { address, ..PciPassthrough::default() }];
    scenario.hypervisor.pci_lines = shape.lines();
    scenario
}

fn every_reference_scenario_runs_with_a_network_card(shape: &Shape) {
    let card: Bdf = shape.network_card.parse().unwrap();
    for reference in REFERENCES {
        let scenario = scenario(reference, shape);
        let (owner, has_service) =
            (scenario.vms.last().unwrap().clone(), scenario.service_vm().is_some());
        let mut rig = Rig::on_board(scenario, shape.hardware()).unwrap();
        if !owner.starts_at_boot() {
            assign(&mut rig, &owner.name, card);
        }
        let row = rig
            .vmm
            .pci
            .passthrough
            .describe_devices()
            .find(|row| row.starts_with(shape.network_card));
        assert!(row.unwrap().ends_with(&owner.name));
        assert_ne!(rig.hardware.iommu.unwrap().reach(card), []);
        rig.passes_audit();

        for function in shape.functions() {
            let config = &rig.hardware.functions[&function.address];
            for (index, was, _) in function.bars() {
                let is = config.read(pci::bar(index), Width::Dword) & !0xf;
                assert!(if was == 0 { is != 0 } else { is == was as u32 }, "{}", function.address);
            }
        }
        for line in shape.lines().iter().filter(|_| has_service) {
            assert!(rig.hardware.state().lines.contains_key(&line.irq), "{line:?}");
        }
        assert!(!rig.hardware.state().lines.contains_key(&11));
    }
}

fn assign(rig: &mut Rig, vm: &str, card: Bdf) {
    let id = launch(rig, vm);
    assert_eq!([Id::PauseVm, Id::ResetVm].map(|row| rig.call(row, id, 0)), [0; 2]);
    let virtual_bdf = SLOT.0 + 0x40;
    let request = PciDevice { physical_bdf: card.0, virtual_bdf, ..PciDevice::default() };
    assert_eq!(rig.call(Id::AssignPciDevice, id, rig.poke(0, SCRATCH, &request)), 0);
}

macro_rules! on_boards {
    ($($name:ident = $shape:ident,)*) => {$(
        #[test]
        fn $name() {
            every_reference_scenario_runs_with_a_network_card(&boards::$shape);
        }
    )*};
}

on_boards! {
    tiger_lake_nuc = TIGER_LAKE_NUC,
    coffee_lake_onlogic = COFFEE_LAKE_ONLOGIC,
    tiger_lake_vecow = TIGER_LAKE_VECOW,
    alder_lake_asrock = ALDER_LAKE_ASROCK,
    cezanne_azw = CEZANNE_AZW,
}

//! The calls that only tell.

use bulkhead_abi::power::{CState, PState, Query, QueryKind};
use bulkhead_abi::{ApiVersion, Errno, GuestFlags, HardwareInfo, Id, PlatformInfo, padded_text};
use bulkhead_guests::cpu::{peek, poke};
use bulkhead_guests::{boot, check, check_eq};

use crate::model::*;

pub fn the_machine_is_described() {
    // A structure need not be aligned, and may cross into the next page.
    poke(SPARE + PAGE_SIZE - 8, [0_u64; 2]);
    check_eq!(call(Id::GetApiVersion, SPARE + PAGE_SIZE - 3, 0), 0);
    check_eq!(peek::<[u8; 8]>(SPARE + PAGE_SIZE - 3), [1, 0, 0, 0, 0, 0, 0, 0]);

    let mut hardware = HardwareInfo::default();
    check_eq!((call(Id::GetHardwareInfo, address(&mut hardware), 0), hardware.cpu_count), (0, 3));

    let mut entries = [[0xff_u8; 32]; 3];
    let mut platform =
        PlatformInfo { vm_entries: address(&mut entries), ..PlatformInfo::default() };
    check_eq!(call(Id::GetPlatformInfo, address(&mut platform), 0), 0);
    check_eq!(
        (platform.version, platform.cpu_count, &platform.apic_ids[..3]),
        (0x100, 3, &[0, 1, 2][..])
    );
    check_eq!((platform.max_vms, platform.vm_entry_size), (2, 32));
    check_eq!(
        entries.each_ref().map(|entry| padded_text(entry)),
        [Some("child"), Some("rt"), None]
    );
}

pub fn a_pointer_outside_ram_is_refused() {
    let end = boot::ram().last().unwrap().end;
    poke(end - 4, 7_u32);
    for pointer in [end - 4, end, 0xfee0_0000, u64::MAX - 3] {
        check_eq!(call(Id::GetApiVersion, pointer, 0), failure(Errno::Fault));
    }
    check_eq!(peek::<u32>(end - 4), 7);
    check_eq!(call(Id::GetApiVersion, end - size_of::<ApiVersion>() as u64, 0), 0);

    let mut platform = PlatformInfo { vm_entries: end, ..PlatformInfo::default() };
    check_eq!(
        (call(Id::GetPlatformInfo, address(&mut platform), 0), platform.version),
        (failure(Errno::Fault), 0)
    );

    let vm = Launched::create(creation("child", 0, GuestFlags::empty()));
    for id in
        [Id::SetVcpuRegs, Id::InjectMsi, Id::SetIoRequestPage, Id::GpaToHpa, Id::WriteProtectPage]
    {
        check_eq!((id, vm.call(id, end - 4)), (id, failure(Errno::Fault)));
    }
}

pub fn power_states_come_from_the_scenario() {
    let vm = Launched::create(creation("child", OTHER_CPU, GuestFlags::empty())).equipped();
    let vm_id = vm.id as u8;
    let ask = |kind, state, vcpu| {
        call(Id::GetCpuPowerState, Query { kind, state, vcpu, vm_id }.into(), SPARE)
    };
    check_eq!((ask(QueryKind::PStateCount, 0, 0), peek::<u8>(SPARE)), (0, 2));
    check_eq!((ask(QueryKind::CStateCount, 0, 0), peek::<u8>(SPARE)), (0, 1));
    check_eq!((ask(QueryKind::PState, 1, 0), peek::<PState>(SPARE).frequency_mhz), (0, 800));
    check_eq!((ask(QueryKind::CState, 1, 0), peek::<CState>(SPARE).latency_us), (0, 3));
    for (kind, state, vcpu) in
        [(QueryKind::PState, 2, 0), (QueryKind::CState, 0, 0), (QueryKind::PState, 0, 1)]
    {
        check_eq!(ask(kind, state, vcpu), failure(Errno::Invalid));
    }
    let _running = vm.booted();
    check!(ask(QueryKind::PStateCount, 0, 0) < 0);
}

use bulkhead_abi::{
    Errno, GuestFlags, Id, MemoryRegion, RegionBatch, Translation, VcpuRegs, VmCreation,
    io::{IoRequest, IoState},
    pad_text,
};
use bulkhead_hal::{Event, Exit, Permissions};
use bulkhead_mm::World;
use bulkhead_scenario::{
    Flag,
    VmKind::{PostLaunched, Service},
};
use bulkhead_types::GuestPhys;
use bulkhead_types::cpu_state::{
    Register,
    gpr::{RAX, RDX},
};
use bulkhead_vmm::vcpu_shared;
use bulkhead_vmm::vm::State;

use crate::fake::{MEMORY, Rig, Who, config, tables::table_frames};

/// Addresses in the Service VM.
pub const SCRATCH: u64 = 0x20_0ff8;
const REGIONS: u64 = 0x21_0000;
pub const REQUESTS: u64 = 0x30_0000;
pub const LENT: u64 = 0x40_0000;
const GUEST: Who = (1, 0);

fn rig(cpu: usize, flags: &[Flag]) -> Rig {
    let mut guest = config("guest", PostLaunched, &[cpu]);
    guest.flags = flags.into();
    Rig::new([config("service", Service, &[0]), guest])
}

pub fn lend(target_gpa: u64, service_gpa: u64, length: u64) -> MemoryRegion {
    MemoryRegion { operation: 0, attributes: 0x47, target_gpa, service_gpa, length }
}

pub fn set_regions(rig: &mut Rig, vm_id: u16, regions: &[MemoryRegion]) -> i64 {
    let batch = RegionBatch {
        vm_id,
        count: regions.len() as u32,
        regions: rig.poke(0, REGIONS, regions),
        ..RegionBatch::default()
    };
    rig.call(Id::SetMemoryRegions, rig.poke(0, SCRATCH, &batch), 0)
}

pub fn create(rig: &mut Rig, name: &str, flags: GuestFlags) -> i64 {
    let request = VmCreation {
        identity: pad_text(name).unwrap(),
        flags: flags.bits(),
        ..VmCreation::default()
    };
    rig.call(Id::CreateVm, rig.poke(0, SCRATCH, &request), 0)
}

/// Creates and starts a VM in real mode with a megabyte of RAM, and gives its ID.
pub fn launch(rig: &mut Rig, name: &str) -> u64 {
    assert_eq!(create(rig, name, GuestFlags::empty()), 0);
    start_created(rig)
}

/// Starts the VM that has just been created.
pub fn start_created(rig: &mut Rig) -> u64 {
    let id = rig.peek::<VmCreation>(0, SCRATCH).unwrap().vm_id;
    assert_eq!(set_regions(rig, id, &[lend(0, LENT + (u64::from(id - 1) << 20), 1 << 20)]), 0);
    let (id, page) = (u64::from(id), REQUESTS + u64::from(id - 1) * 0x1000);
    assert_eq!(rig.call(Id::SetIoRequestPage, id, rig.poke(0, SCRATCH, &page)), 0);
    let regs = VcpuRegs {
        rip: 0x1000,
        cr0: 0x30,
        cs_access_rights: 0x9f,
        cs_limit: 0xffff,
        ..VcpuRegs::default()
    };
    assert_eq!(rig.call(Id::SetVcpuRegs, id, rig.poke(0, SCRATCH, &regs)), 0);
    assert_eq!(rig.call(Id::StartVm, id, 0), 0);
    rig.await_vcpus();
    id
}

fn request(rig: &Rig) -> IoRequest {
    rig.peek(0, REQUESTS).unwrap()
}

fn complete(rig: &mut Rig, value: u64) {
    rig.poke(0, REQUESTS, &IoRequest { value, state: IoState::Complete as u32, ..request(rig) });
}

#[test]
fn an_unclaimed_read_waits_for_the_device_model() {
    let mut rig = rig(1, &[]);
    launch(&mut rig, "guest");
    rig.exit(GUEST, Exit::PortRead { port: 0x70, size: 1 }, &[(RAX, 0x1111)]).unwrap();
    let asked = request(&rig);
    assert_eq!(
        (asked.kind, asked.address, asked.size, asked.state),
        (0, 0x70, 1, IoState::Pending as u32)
    );
    assert_eq!(rig.guest((0, 0)).borrow().delivered, [Event::Interrupt(0xf3)]);

    assert_eq!(rig.call(Id::NotifyRequestFinish, 1, 0), 0);
    assert_eq!(
        rig.vm(1).vcpus[0].state(),
        vcpu_shared::State::Blocked,
        "a notification is only a hint"
    );
    complete(&mut rig, 0xabcd);
    assert_eq!(rig.call(Id::NotifyRequestFinish, 1, 0), 0);
    assert_eq!(rig.guest(GUEST).borrow().general[RAX], 0x11cd);
    assert_eq!(request(&rig).state, IoState::Free as u32);
}

#[test]
fn a_read_modify_write_reaches_the_device_model_once_each_way() {
    let mut rig = rig(1, &[Flag::IoCompletionPolling]);
    launch(&mut rig, "guest");
    let delete = MemoryRegion { operation: 2, ..lend(0x8000, 0, 0x1000) };
    assert_eq!(set_regions(&mut rig, 1, &[delete]), 0);
    // inc byte [0x8000]
    rig.poke(1, 0x1000, &[0xfeu8, 0x06, 0x00, 0x80]);
    rig.exit(
        GUEST,
        Exit::NestedFault {
            address: GuestPhys::new(0x8000),
            access: Permissions::WRITE,
            during_event: false,
        },
        &[],
    )
    .unwrap();
    assert_eq!(
        (request(&rig).kind, request(&rig).direction, request(&rig).completion_polling),
        (1, 0, 1)
    );
    complete(&mut rig, 41);
    rig.settle();
    assert_eq!((request(&rig).direction, request(&rig).value), (1, 42));
    complete(&mut rig, 0);
    rig.settle();
    assert_eq!(
        (request(&rig).state, rig.guest(GUEST).borrow().registers[&Register::Rip]),
        (IoState::Free as u32, 0x1004)
    );
}

#[test]
fn a_write_reaches_the_device_model_once_though_its_source_and_its_code_change() {
    let mut rig = rig(1, &[Flag::IoCompletionPolling]);
    launch(&mut rig, "guest");
    // outsb, from address 0 to port 0x70
    rig.poke(1, 0x1000, &0x6eu8);
    rig.poke(1, 0, &1u8);
    rig.exit(GUEST, Exit::Emulate, &[(RDX, 0x70)]).unwrap();
    assert_eq!((request(&rig).address, request(&rig).value), (0x70, 1));
    rig.poke(1, 0x1000, &0xccu8);
    rig.poke(1, 0, &2u8);
    complete(&mut rig, 0);
    rig.settle();
    assert_eq!(
        (request(&rig).state, rig.guest(GUEST).borrow().registers[&Register::Rip]),
        (IoState::Free as u32, 0x1001)
    );
}

#[test]
fn the_service_vm_lends_only_what_it_has_and_a_bad_batch_changes_nothing() {
    let mut rig = rig(1, &[]);
    launch(&mut rig, "guest");
    let good = lend(0x20_0000, LENT, 0x1000);
    for bad in [
        lend(0, MEMORY, 0x1000),
        lend(0, MEMORY - 0x1000, 0x2000),
        lend(0, 0, 0x800),
        lend(1 << 48, 0, 0x1000),
        lend(0, 0, 0),
    ] {
        assert_eq!(
            set_regions(&mut rig, 1, &[good, bad]),
            Errno::Invalid.to_register() as i64,
            "{bad:x?}"
        );
        assert_eq!(rig.peek::<u8>(1, 0x20_0000), None);
    }
    let flushes = rig.guest(GUEST).borrow().flushes;
    assert_eq!(set_regions(&mut rig, 1, &[good]), 0);
    assert!(rig.guest(GUEST).borrow().flushes > flushes);
    assert_eq!(
        rig.call(Id::GpaToHpa, 1, rig.poke(0, SCRATCH, &Translation { gpa: 0x20_0123, hpa: 0 })),
        0
    );
    assert_eq!(rig.peek::<Translation>(0, SCRATCH).unwrap().hpa, LENT + 0x123);
}

#[test]
fn two_hundred_rounds_leave_nothing_behind_on_a_shared_cpu_or_on_its_own() {
    for cpu in [0, 1] {
        let mut rig = rig(cpu, &[]);
        let tables = table_frames();
        for _ in 0..200 {
            launch(&mut rig, "guest");
            let vm = std::sync::Arc::downgrade(&rig.vm(1));
            rig.inb(GUEST, 0x70);
            assert_eq!(
                [Id::PauseVm, Id::ResetVm, Id::StartVm, Id::DestroyVm].map(|id| rig.call(id, 1, 0)),
                [0; 4]
            );
            // On a shared CPU, letting go of the vCPU waits for its turn.
            rig.pass(3);
            assert_eq!((vm.strong_count(), table_frames()), (0, tables));
        }
    }
}

#[test]
fn a_triple_fault_asks_the_device_model_to_power_off() {
    let mut rig = rig(1, &[]);
    launch(&mut rig, "guest");
    rig.exit(GUEST, Exit::TripleFault, &[]).unwrap();
    rig.pass(10);
    assert_eq!(
        (request(&rig).address, request(&rig).size, request(&rig).value),
        (0x404, 2, 0x3400)
    );
}

#[test]
fn the_log_says_powered_off_only_if_the_guest_asked_for_that() {
    let power_off = Exit::PortWrite { port: 0x404, size: 2 };
    for (exit, last_line) in [
        (power_off, "guest: powered off\n"),
        (Exit::TripleFault, "guest: destroyed\n"),
        (Exit::Halt, "guest: destroyed\n"),
    ] {
        let mut rig = rig(1, &[]);
        launch(&mut rig, "guest");
        rig.exit(GUEST, exit, &[(RAX, 0x3400)]).unwrap();
        rig.pass(10);
        assert_eq!([Id::PauseVm, Id::DestroyVm].map(|id| rig.call(id, 1, 0)), [0; 2]);
        let log = rig.log();
        assert!(log.ends_with(last_line), "{log}");
    }
}

#[test]
fn an_interrupt_sent_to_a_paused_vm_does_not_reach_its_next_run() {
    let mut rig = rig(1, &[]);
    launch(&mut rig, "guest");
    let inject = |rig: &mut Rig, data| {
        let message = bulkhead_abi::Msi { address: 0xfeef_f000, data };
        assert_eq!(rig.call(Id::InjectMsi, 1, rig.poke(0, SCRATCH, &message)), 0);
    };
    assert_eq!(rig.call(Id::PauseVm, 1, 0), 0);
    inject(&mut rig, 0x80);
    assert_eq!([Id::ResetVm, Id::StartVm].map(|id| rig.call(id, 1, 0)), [0; 2]);
    inject(&mut rig, 0x40);
    assert_eq!(rig.guest(GUEST).borrow().delivered, [Event::Interrupt(0x40)]);
}

#[test]
fn a_real_time_vm_cannot_be_disturbed_until_it_has_asked_to_power_off() {
    let mut rig = rig(1, &[Flag::RealTime]);
    launch(&mut rig, "guest");
    assert!(
        rig.call(Id::SetIrqLine, 1, 5) < 0 && set_regions(&mut rig, 1, &[lend(0, 0, 0x1000)]) < 0
    );
    assert_eq!((rig.call(Id::PauseVm, 1, 0), rig.vm(1).state()), (0, State::Running));
    rig.out(GUEST, 0x404, 2, 0x3400);
    assert_eq!((rig.call(Id::PauseVm, 1, 0), rig.vm(1).state()), (0, State::Paused));
}

#[test]
fn a_vm_on_a_shared_cpu_cannot_be_made_real_time() {
    let mut rig = rig(0, &[]);
    assert!(create(&mut rig, "guest", GuestFlags::REAL_TIME) < 0);
    assert!(rig.log().contains("guest: cannot be created: a real-time VM needs CPUs of its own"));
    assert_eq!(create(&mut rig, "guest", GuestFlags::empty()), 0);
}

#[test]
fn the_service_vms_end_takes_its_memory_from_the_borrowers() {
    let mut rig = rig(1, &[]);
    launch(&mut rig, "guest");
    let memory = rig.vm(1).memory.clone();
    rig.out((0, 0), 0xcf9, 1, 6);
    rig.pass(50);
    assert!(
        rig.vmm.vms.get(1).is_none() && memory.lookup(World::Normal, GuestPhys::new(0)).is_none()
    );
    launch(&mut rig, "guest");
}

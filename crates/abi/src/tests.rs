use core::mem::offset_of;

use crate::*;

macro_rules! assert_offsets {
    ($structure:ty: $($field:ident $offset:literal),*) => {
        $(assert_eq!(offset_of!($structure, $field), $offset, stringify!($structure.$field));)*
    };
}

#[test]
fn fields_lie_where_linux_has_them() {
    assert_offsets!(VmCreation: vcpu_count 4, identity 8, flags 24, cpu_affinity 40);
    assert_offsets!(VcpuRegs: general 8, gdt 136, idt 152, rip 168, cr0 184, cr4 192, cr3 200,
        efer 208, rflags 216, cs_access_rights 256, cs_limit 260, cs 276, tr 290);
    assert_offsets!(DescriptorTable: base 2);
    assert_offsets!(RegionBatch: count 8, regions 16);
    assert_offsets!(PciDevice: interrupt_line 8, bars 12);
    assert_offsets!(VirtualDevice: virtual_bdf 8, bar_addresses 16, bar_sizes 40, arguments 64);
    assert_offsets!(power::CState: address 4, kind 12, latency_us 16, power_mw 24);
    assert_offsets!(io::IoRequest: direction 64, address 72, size 80, value 88, pci_device 96,
        pci_register 104, kernel_handled 132, state 136);
}

#[test]
fn fields_that_linux_lacks_lie_where_acrn_has_them() {
    assert_offsets!(PlatformInfo: apic_ids 12, max_vcpus_per_vm 128, max_vms 138, vm_entries 144);
    assert_offsets!(secure::KeyInfo: seed_count 20, device_seeds 704, rpmb_keys 1384, serial 1800);
    assert_offsets!(trace::BufferHeader: head 16, tail 20, overruns 32, data_size 36);
    assert_offsets!(profiling::Sample: rip 8, cpu 32, overflow_status 40, cs 52);
}

#[test]
fn only_an_exact_id_names_a_call() {
    for &id in Id::ALL {
        assert_eq!(Id::try_from(id as u64), Ok(id));
        assert_eq!(Id::try_from(id as u64 & 0xff), Err(Errno::Invalid));
        assert_eq!(Id::try_from(id as u64 | 1 << 32), Err(Errno::Invalid));
    }
}

#[test]
fn an_error_is_negative_in_all_64_bits() {
    assert_eq!(Errno::Invalid.to_register(), 0xffff_ffff_ffff_ffea);
}

#[test]
fn parameters_that_are_passed_by_value_survive_the_register() {
    let line = IrqLine::try_from(0x2_0000_0009).unwrap();
    assert_eq!((line.gsi, line.operation), (9, LineOperation::RaisingPulse));
    assert_eq!(u64::from(line), 0x2_0000_0009);
    assert!(IrqLine::try_from(0x4_0000_0009).is_err());

    let query = power::Query::try_from(0x0102_0403).unwrap();
    assert_eq!((query.vm_id, query.vcpu, query.state), (1, 2, 4));
    assert_eq!(u64::from(query), 0x0102_0403);
}

#[test]
fn a_padded_name_always_ends_with_a_nul() {
    assert_eq!(pad_text("abc"), Some(*b"abc\0"));
    assert_eq!(pad_text::<4>("abcd"), None);
    assert_eq!(padded_text(b"ab\0d"), Some("ab"));
}

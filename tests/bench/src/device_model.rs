//! What a launched VM pays for devices in user space: `bulkhead-dm`'s beside QEMU's under KVM.
//!
//! One emulated CPU runs guest and device model in turn, so a figure counts the work of both.

use bulkhead_boot_tests::bochs::{Bochs, INSTRUCTIONS_PER_SECOND};
use bulkhead_boot_tests::{Overlay, guest};

use crate::cost;
use crate::exits::{IN_ANY_VM, OPERATIONS, TOTALS, checked};
use crate::kvm::{Kernel, running_qemu};
use crate::trace::{self, Trace};

pub const TRANSFERS: [&str; 3] = ["block write", "block read", "network send"];
/// Bochs counts `rep movsb` once for each byte, and only under Bulkhead would Linux copy with it.
const COMMAND_LINE: &str = "console=ttyS0 quiet mitigations=off clearcpuid=erms,rep_good";

/// Runs in the guest, which has the disk, and beside the device model, which has the tap.
const WORKLOAD: &str = r#"if [ ! -e /dev/vda ]; then
    (until ifconfig tap0 10.0.0.1 up 2>/dev/null; do sleep 1; done; nc -l -p 5000 -e dd of=/dev/null bs=64k) &
    exit 0
fi
now() { awk '/^now at/ { print $3; exit }' /proc/timer_list; }
measure() { start=$(now); sh -c "$2" 2>/dev/null || exit; echo "cost $1 $(($(now) - start))"; }
ifconfig eth0 10.0.0.2 up
until ping -c 1 -q 10.0.0.1 >/dev/null; do :; done
sleep 1
measure 'block write' 'dd if=/dev/zero of=/dev/vda bs=64k count=512 oflag=direct'
measure 'block read' 'dd if=/dev/vda of=/dev/null bs=64k count=512 iflag=direct'
measure 'network send' 'nc 10.0.0.1 5000 -e dd if=/dev/zero bs=64k count=512'
echo workload ends"#;
const KIB_MOVED: u64 = 512 * 64;

fn service_vm_with(launched: &str) -> String {
    format!(
        r#"version = 1
        hypervisor.mitigations = "off"
        [[vm]]
        name = "service"
        kind = "service"
        cpus = [0]
        kernel = "builtin:lean"
        initrd = "builtin:busybox"
        cmdline = "{COMMAND_LINE}"
        [[vm]]
        name = "launched"
        kind = "post-launched"
        cpus = [0]
        memory = "96M"
        {launched}"#
    )
}

/// Instructions for one read of the device model's RTC, and a trace of one. QEMU's count is in
/// KVM's table of exits.
pub fn round_trip() -> (u64, Trace) {
    let scenario = service_vm_with(&format!("kernel = {:?}", guest("bench")));
    let output = Bochs::with_bulkhead(&scenario, &[]).tracing(IN_ANY_VM).run_until(TOTALS);
    let mut traces = OPERATIONS.iter().zip(trace::split(&output.debugger));
    let (rtc, trace) = traces.find(|(operation, _)| operation.name == "rtc").unwrap();
    (cost(&checked(output.serial), rtc.name), trace)
}

/// Instructions for each KiB of the [`TRANSFERS`].
pub fn under_bulkhead() -> [u64; 3] {
    let scenario = service_vm_with(&format!(
        r#"kernel = "builtin:lean"
        initrd = "builtin:busybox"
        cmdline = "{COMMAND_LINE}"
        virtio = [{{ type = "block", path = "/tmp/disk", size = "32M" }}, {{ type = "net", tap = "tap0" }}]"#
    ));
    let overlay = Overlay::default();
    // Its name puts it before the program that launches the VMs.
    overlay.write("etc/bulkhead.d/00-workload", format!("#!/bin/sh\n{WORKLOAD}"));
    transfers(Bochs::with_bulkhead(&scenario, &["--overlay".as_ref(), &overlay.root()]))
}

/// The same, with QEMU's own virtio devices.
pub fn under_kvm(kernel: &Kernel) -> [u64; 3] {
    let arguments = format!(
        "-cpu host,-pmu,-vmx -m 96 -kernel /kernel -initrd /initrd -append '{COMMAND_LINE}' \
         -drive if=none,id=disk,format=raw,file=/tmp/disk -device virtio-blk-pci,drive=disk \
         -netdev tap,id=net,ifname=tap0,script=no,downscript=no -device virtio-net-pci,netdev=net,romfile="
    );
    let host = running_qemu(kernel, "truncate -s 32M /tmp/disk; sh /workload", &arguments);
    let inner = Overlay::running(WORKLOAD);
    host.write("workload", WORKLOAD);
    host.copy(inner.builtin("lean"), "kernel");
    host.copy(inner.builtin("busybox"), "initrd");
    transfers(Bochs::with_linux(&kernel.image(), &host.builtin("busybox"), COMMAND_LINE))
}

fn transfers(machine: Bochs) -> [u64; 3] {
    let log = machine.run_until("workload ends").serial;
    TRANSFERS
        .map(|name| cost(&log, name) * (INSTRUCTIONS_PER_SECOND / 1_000_000) / 1000 / KIB_MOVED)
}

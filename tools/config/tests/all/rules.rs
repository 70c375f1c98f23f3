//! The rules that need no board. A line marked `#!` must be reported, and no other.

use crate::support::{Folder, expand, expect};

#[test]
fn cpus_are_shared_only_by_vms_that_agree_and_never_by_critical_ones() {
    expect(
        r#"[[vm]]
        name = "service"
        cpus = [0, 1]
        kernel = "builtin:lean"
        kind = "service"
        VM guest [1]
        kind = "post-launched"
        priority = 1 #! warning: "guest" can keep the Service VM off
        VM wide [10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26] #! warning: "wide" can run on only 16
        kind = "post-launched"
        VM willing [1]
        share_cpus = true
        weight = 0 #! from 1 to 128
        VM own [1] #! "own" does not have share_cpus = true
        kind = "post-launched"
        share_cpus = false
        VM safe [0] #! high severity
        severity = "safety"
        VM fast [2]
        flags = ["real-time"]
        share_cpus = true #! is real-time
        VM twice [3, 3] #! twice
        VM none [] #! has no CPU
        VM far [64] #! Bulkhead supports 64"#,
    );
    expect("VM a [0] #! cannot use CPU 0\nflags = [\"real-time\"]");
}

#[test]
fn names_and_identities_are_plain_and_distinct() {
    let vm = |name: &str, cpu: u8, mark: &str| {
        format!(
            "[[vm]]\nname = {name:?} {mark}\ncpus = [{cpu}]\nmemory = \"1M\"\nkernel = \"builtin:lean\"\n"
        )
    };
    let uuid = "uuid = \"d2795438-25d6-11e8-864e-cb7a18b34643\"";
    let vms = [
        vm("a", 0, ""),
        format!("{uuid}\n"),
        vm("A", 1, "#! is taken"),
        format!("{uuid} #! the UUID of\n"),
        vm("hypervisor", 2, "#! is taken"),
        vm("../x", 3, "#! cannot be a name"),
        vm("sixteen-letters-", 4, "#! cannot be a name"),
        vm("-rf", 5, "#! cannot be a name"),
    ];
    expect(&vms.concat());
    Folder::new().expect("version = 1 #! has no VM");
}

#[test]
fn each_kind_of_vm_has_only_what_fits_it() {
    expect("VM a [0]\nkind = \"post-launched\" #! nothing can launch");
    expect(
        r#"[[vm]]
        name = "one"
        kernel = "builtin:lean"
        kind = "service"
        flags = ["lapic-passthrough"] #! Service VM cannot
        host_address = 0x1000_0000 #! does not apply
        VM two [2]
        kind = "service" #! second Service VM
        VM post [3]
        kind = "post-launched"
        severity = "safety" #! does not fit its kind
        VM pre [4]
        autostart = true #! does not apply
        flags = ["lapic-passthrough"] #! add "real-time"
        entry_address = 0x1000 #! only a raw image
        cmdline = "a\u0000b" #! NUL
        [[vm]] #! has no kernel
        name = "bare"
        cpus = [5]
        memory = "1M"
        flags = ["secure-world"] #! warning: the secure world"#,
    );
}

#[test]
fn the_hypervisors_settings_are_consistent() {
    expect(
        r#"[hypervisor]
        console = { port = 0x2f8 }
        console_baud = 0 #! cannot run at 0 baud
        console_stride = 2 #! use 1 or 4
        seed = "file" #! need each other
        [hypervisor.error_handler]
        vm = "b" #! no VM is named "b"
        page = 0x1001 #! does not start a page
        vector = 14 #! from 32 to 255
        [hypervisor.gdb]
        vm = "a" #! does not allow a debugger
        port = 0x2f8 #! is the console
        VM a [0]"#,
    );
    expect(
        r#"hypervisor.seed = "random"
        hypervisor.gdb = { vm = "a", port = 0x2f8 } #! could watch the secure world
        VM a [0]
        debugger = true
        flags = ["secure-world"]"#,
    );
    expect("hypervisor.console = \"none\" #! warning: the shell\nVM a [0]");
    let folder = Folder::new();
    folder.write("seed", "short");
    folder.expect(&expand(
        "[hypervisor]\nseed = \"file\"\nseed_file = \"seed\" #! only 5 bytes\nVM a [0]",
    ));
}

#[test]
fn memory_is_whole_pages_and_does_not_overlap() {
    let sized = |size: &str| Folder::new().expect(&expand("VM a [0]").replace("\"256M\"", size));
    sized("256 #! with the unit");
    sized("\"1025K\" #! use \"2M\"");
    expect(
        r#"VM a [0]
        host_address = 0x1000_0000
        VM b [1]
        host_address = 0x1fff_f000 #! overlaps that of "a"
        VM c [2]
        host_address = 0x4000_0010 #! does not start a page
        VM d [3]
        host_address = 0 #! reserved"#,
    );
    let lender = expand("VM s [0]\nkind = \"service\"\nVM a [1]\nkind = \"post-launched\"");
    Folder::new().expect(&lender.replacen("\"256M\"", "\"256M\" #! borrow 256M", 1));
}

#[test]
fn device_ranges_do_not_collide() {
    expect(
        r#"VM a [0]
        device = [
          { type = "zero", mmio = 0xd000_0000, size = "8K" },
          { type = "null", mmio = 0xd000_1000 }, #! collides with a device
          { type = "null", mmio = 0x1000 }, #! collides with its RAM
          { type = "null", mmio = 0xfec0_0000 }, #! the IOAPIC
          { type = "exit" },
          { type = "exit", port = 0x64 }, #! the keyboard controller
          { type = "exit", port = 0x3fc }, #! its COM1
          { type = "null", port = 0xffff, size = 2 }, #! ends beyond 0xffff
          { type = "null", port = 0x100, size = 0 }, #! is empty
          { type = "null" }, #! has no address
          { type = "watchdog", com = 2 }, #! does not apply
          { type = "uart", com = 5 }, #! 1, 2, 3 or 4
          { type = "uart", com = 2, far_end = "console" },
          { type = "uart", com = 3, far_end = "console" }, #! two UARTs on the console
        ]"#,
    );
}

#[test]
fn a_part_of_the_board_has_one_owner() {
    expect(
        r#"VM a [0]
        passthrough.pci = [{ address = "00:03.0" }]
        passthrough.mmio = [{ address = 0xfed4_0000, size = "20K" }]
        passthrough.ports = [{ port = 0x300, count = 16 }]
        passthrough.interrupt = [{ irq = 5 }, { irq = 4 }] #! line 4 is in use
        VM b [1]
        [vm.passthrough] #! interrupt line 5 is given to both
        pci = [{ address = "0000:00:03.0" }] #! given to both "a" and "b"
        mmio = [
          { address = 0xfed4_4000, size = "4K" }, #! passed to "a"
          { address = 0xfed5_0000, size = 256 }, #! whole pages
        ]
        ports = [{ port = 0x30f, count = 1 }] #! passed to "a"
        interrupt = [{ irq = 5 }, { irq = 60 }] #! from 0 to 47"#,
    );
}

#[test]
fn links_join_real_vms_at_free_places() {
    expect(
        r#"serial_link = [
          { ends = [{ vm = "a", port = 0x2f8 }, { vm = "b", slot = "00:05.0" }] }, #! two devices at 00:05.0
          { ends = [{ vm = "a", port = 0x2f8 }, { vm = "b" }] }, #! collides with a serial link
          { ends = [{ vm = "a", port = 0x3f8 }, { vm = "b" }] }, #! its COM1
          { ends = [{ vm = "a" }, { vm = "a" }] }, #! two different VMs
          { ends = [{ vm = "a" }, { vm = "c" }] }, #! no VM is named "c"
          { ends = [{ vm = "a" }, { vm = "b", slot = "00:02.0" }] }, #! 00:03.0 to 00:1e.7
        ]
        shared_memory = [
          { name = "m", size = "2M", peers = [{ vm = "a" }, { vm = "b", slot = "00:05.0" }] },
          { name = "m", size = "2M", peers = [{ vm = "a" }] }, #! two regions
          { name = "", size = "2M", peers = [{ vm = "a" }] }, #! cannot be a name
          { name = "n", size = "3M", peers = [{ vm = "a" }] }, #! power of two
          { name = "o", size = "2M", peers = [{ vm = "a" }, { vm = "a" }] }, #! twice
          { name = "p", size = "2M", peers = [] }, #! has 0 peers
        ]
        [[vm]]
        name = "a"
        kind = "service"
        kernel = "builtin:lean"
        VM b [1]
        kind = "post-launched"
        virtio = [
          { type = "block" }, #! set `path`
          { type = "net", tap = "tap0", read_only = true }, #! does not apply
          { type = "net", tap = "tap1", mac = "52:54" }, #! not a MAC address
        ]
        VM fast [2]
        kind = "post-launched"
        flags = ["real-time"]
        virtio = [{ type = "entropy" }] #! warning: the virtio devices"#,
    );
}

#[test]
fn what_the_device_model_would_refuse_is_found_before_the_boot() {
    expect(
        r#"[[vm]]
        name = "service"
        kind = "service"
        kernel = "builtin:lean"
        VM a [1]
        kind = "post-launched"
        virtio = [
          { type = "net", tap = "tap0", mac = "01:00:00:00:00:01" }, #! multicast
          { type = "net", tap = "tap0" }, #! two devices of "a" need this tap
          { type = "net", tap = "a-name-that-is-too-long" }, #! 1 to 15 characters
          { type = "block", path = "own", size = 100 }, #! not whole sectors
          { type = "block", path = "base", read_only = true, queues = 17 }, #! from 1 to 16
          { type = "console", backend = "stdio" },
          { type = "console", backend = "stdio" }, #! need stdio
          { type = "console", backend = "socket", path = "con" },
          { type = "entropy", slot = "00:05.1" }, #! only if 00:05.0 holds
        ]
        VM b [2]
        kind = "post-launched"
        virtio = [
          { type = "block", path = "own", read_only = true }, #! warning: "b" cannot run at the same time
          { type = "block", path = "base", read_only = true },
          { type = "console", backend = "stdio" },
          { type = "console", backend = "socket", path = "con" }, #! warning: "b" cannot run
          { type = "entropy", slot = "00:05.0" },
          { type = "entropy", slot = "00:05.1" },
        ]"#,
    );
}

#[test]
fn cache_masks_are_runs_of_ways_for_the_vms_own_cpus() {
    expect(
        r#"VM a [0, 1, 2]
        cache = [
          { cpus = [0], l3_mask = 0x505 }, #! not one run
          { cpus = [1], bandwidth = 101 }, #! from 10 to 100
          { cpus = [1], l2_mask = 0xffff_ffff }, #! two cache allocations
          { cpus = [5] }, #! does not run on CPU 5
        ]"#,
    );
}

#[test]
fn an_emulated_amd_vi_needs_an_iommu_and_its_slots() {
    expect(
        r#"emulator.iommu_kind = "amd-vi" #! has no IOMMU
        emulator.device = [
          { type = "edu", address = "00:01.0" }, #! AMD-Vi needs the slot
          { type = "edu", address = "00:04.0" },
          { type = "edu", address = "00:14.0" }, #! AMD-Vi needs the slot
        ]
        VM a [0]"#,
    );
}

#[test]
fn emulated_devices_have_slots_of_their_own() {
    expect(
        r#"emulator.cpus = 0 #! cannot have 0 CPUs
        emulator.device = [
          { type = "nvme", address = "00:04.0", size = "8M" },
          { type = "edu", address = "00:04.0" }, #! no free slot
          { type = "e1000e", address = "00:05.0", size = "8M" }, #! only a disk
        ]
        VM a [0]"#,
    );
}

#[test]
fn a_missing_file_gets_the_name_of_a_similar_one() {
    let folder = Folder::new();
    folder.write("initrd.cpio", "x");
    folder.write("empty", "");
    folder.expect(&expand(
        "VM a [0]\ninitrd = \"initrd.cpoi\" #! did you mean \"initrd.cpio\"\nVM b [1]\ninitrd = \".\" #! not a regular file\nVM c [2]\ninitrd = \"empty\" #! it is empty",
    ));
}

#[test]
fn a_kernel_must_be_one_and_fit_its_vm_with_its_initrd() {
    let folder = Folder::new();
    folder.write("raw", vec![0x90; 3 << 20]);
    folder.expect(
        r#"version = 1
        [[vm]]
        name = "fits"
        cpus = [0]
        memory = "8M"
        kernel = "raw"
        load_address = 0x20_0000
        [[vm]]
        name = "tight"
        cpus = [1]
        memory = "4M" #! it fits with memory = "8M"
        kernel = "raw"
        load_address = 0x20_0000
        [[vm]]
        name = "crowded"
        cpus = [2]
        memory = "6M" #! the initrd
        kernel = "raw"
        initrd = "raw"
        load_address = 0x20_0000
        [[vm]]
        name = "unknown"
        cpus = [3]
        memory = "8M"
        kernel = "raw" #! not a bzImage, Multiboot or ELF file"#,
    );
}

#[test]
fn a_builtin_must_fit_too_once_it_has_been_made() {
    let text = expand("VM a [0]\nload_address = 0x20_0000\ninitrd = \"builtin:busybox\"");
    let loaded = Folder::new().load(text.replace("256M", "8M")).unwrap();
    let (kernel, large) = ([0x90; 4096], vec![0; 9 << 20]);
    let fit = |initrd| loaded.check_fit(&loaded.scenario.vms[0], [&kernel[..], initrd].into_iter());
    assert_eq!(fit(&large[..1 << 20]), Ok(()));
    assert!(fit(&large).unwrap_err().to_string().contains("it fits with memory = \"16M\""));
}

#[test]
fn too_many_vms_or_entries_are_refused_with_the_limit() {
    let refusal = |short: String| Folder::new().load(expand(&short)).unwrap_err().to_string();
    assert!(refusal("VM a [0]\n".repeat(33)).contains("33 VMs"));
    assert!(refusal(format!("VM a [{}]", "0,".repeat(4097))).contains("at most 4096"));
}

//! What becomes of a launched VM, and of its neighbours, when things end badly.

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, Run};

const SERVICE: usize = 0;
const SAFETY: usize = 1;

const SERVICE_VM: &str = r#"
version = 1

[[vm]]
name = "service"
kind = "service"
cpus = [0]
"#;

const LINUX: &str = r#"
memory = "256M"
kernel = "builtin:lean"
initrd = "builtin:busybox"
cmdline = "console=ttyS0"
"#;

const SAFETY_VM: &str = r#"
[[vm]]
name = "safety"
severity = "safety"
cpus = [2]
memory = "8M"
kernel = "guests/heartbeat"
"#;

const LAUNCHED_BY_HAND: &str = r#"
[[vm]]
name = "small"
kind = "post-launched"
cpus = [0, 1]
memory = "8M"
kernel = "guests/launched"
autostart = false

[[vm]]
name = "linux"
kind = "post-launched"
cpus = [1]
memory = "96M"
kernel = "builtin:lean"
initrd = "builtin:busybox"
autostart = false
"#;

fn service_shell(timeout: u64) -> Run {
    let scenario = [SERVICE_VM, LINUX, SAFETY_VM, LAUNCHED_BY_HAND].concat();
    let boot = Boot::new(Backend::Svm, &scenario).interactive().timeout(timeout);
    let mut run = boot.overlay("bin/rounds", include_str!("rounds.sh")).start();
    run.expect("safety", "beat 0\n");
    run.expect(HYPERVISOR, "service: started");
    run.focus(SERVICE);
    run
}

#[track_caller]
fn expect_a_new_beat(run: &mut Run) {
    let beats = run.log("safety").lines().count();
    run.expect("safety", &format!("beat {}\n", beats + 1));
}

/// Checks that the Service VM has no page pinned. Gives the KiB that the hypervisor keeps, the
/// bytes of its heap that are in use, and the KiB that are free.
fn accounts(run: &mut Run) -> [u64; 3] {
    let pins = "/pin_acquired/ { n += $2 } /pin_released/ { n -= $2 } END { print n }";
    assert_eq!(run.shell("service", &format!("awk '{pins}' /proc/vmstat")), "0\n");
    run.focus_hypervisor();
    run.type_keys("memory\r");
    let line = run.expect_line(HYPERVISOR, "kept ");
    run.focus(SERVICE);
    let numbers: Vec<_> = line.split(' ').flat_map(str::parse).collect();
    numbers.try_into().unwrap()
}

fn kill_repeatedly(run: &mut Run, batches: usize, rounds: usize) {
    // The shell that answers has buffers on the same heap, which grow with what it is asked.
    const SHELL_BUFFERS: u64 = 256;
    run.shell("service", "rounds 2");
    let [kept, heap, free] = accounts(run);
    for _ in 0..batches {
        run.shell("service", &format!("rounds {rounds}"));
        expect_a_new_beat(run);
    }
    let [kept_after, heap_after, free_after] = accounts(run);
    assert_eq!((kept_after, free_after), (kept, free));
    assert!(heap_after <= heap + SHELL_BUFFERS, "from {heap} to {heap_after}");
    assert_eq!(
        run.shell("service", "ls /sys/class/net"),
        "lo
"
    );
    let complaints = run.shell("service", "dmesg | awk '/acrn|WARNING/'");
    assert_eq!(complaints, "", "from Linux's driver");
}

#[test]
#[ignore = "boots several kernels"]
fn soak_a_vm_ends_cleanly_however_its_device_model_does() {
    let mut run = service_shell(1200);
    kill_repeatedly(&mut run, 1, 2);

    // Each failed start must leave the VM free for the next.
    for (arguments, cause) in [
        ("--ovmf x small", "not supported: --ovmf; --help lists what is\n2\n"),
        ("-m 1G small", "MiB free\n1\n"),
        ("-k /etc/rc -m 8M small", "a raw image needs a load address\n1\n"),
        ("-k /etc/rc -m 8M safety", "Invalid argument (os error 22)\n1\n"),
        ("-s 3,virtio-blk,/none small", "No such file or directory (os error 2)\n1\n"),
    ] {
        let output = run.shell("service", &format!("bulkhead-dm {arguments}; echo $?"));
        assert!(output.ends_with(cause), "{output}");
    }

    // The flags of an ACRN launch script, with the console on virtio, and then the power button.
    let files = "-k /etc/bulkhead/linux.kernel -r /etc/bulkhead/linux.initrd";
    let devices = "-s 0:0,hostbridge -s 1:0,lpc -s 5,virtio-console,@file:con=/tmp/hvc";
    let launch =
        format!("bulkhead-dm -m 96M --cpu_affinity 1 {devices} {files} -B console=hvc0 linux");
    let shells = |count| {
        format!("until [ \"$(grep -sc 'This is BusyBox' /tmp/hvc)\" = {count} ]; do sleep 1; done")
    };
    run.shell("service", &format!("{launch} & {}", shells(1)));
    run.shell("service", &format!("kill -USR1 $! && {}", shells(2)));
    run.shell("service", "kill -TERM $! && wait $!");

    run.shell("service", "bulkhead-dm small & true");
    run.expect("small", "rebooted");
    assert!(run.shell("service", "kill -INT $!; wait $!; echo $?").ends_with("130\n"));

    run.shell("service", "bulkhead-dm small & true");
    run.expect("small", "rebooted");
    run.audit();
    run.focus(SERVICE);
    run.type_keys("poweroff -f\r");
    run.expect(HYPERVISOR, "small: destroyed, because its memory is the Service VM's");
    run.expect(HYPERVISOR, "service: powered off");
    expect_a_new_beat(&mut run);
    run.focus(SAFETY);
    run.type_keys("\r");
    run.succeeds();
}

#[test]
#[ignore = "takes minutes"]
fn soak_200_rounds_of_create_reboot_and_kill_leak_nothing() {
    kill_repeatedly(&mut service_shell(3000), 20, 10);
}

#[test]
fn the_service_vms_crashes_and_reboots_leave_the_safety_vm_running() {
    let restless = "memory = \"8M\"\nkernel = \"guests/restart\"\non_crash = \"restart\"\n\
        device = [{ type = \"exit\" }, { type = \"watchdog\" }]\n";
    let mut run = Boot::new(Backend::Svm, &[SERVICE_VM, restless, SAFETY_VM].concat()).start();
    run.expect(HYPERVISOR, "service: crashed: triple fault");
    run.expect(HYPERVISOR, "service: exited with status 0");
    expect_a_new_beat(&mut run);
    run.audit();
    run.focus(SAFETY);
    run.type_keys("\r");
    run.succeeds();
}

#[test]
fn a_vm_that_cannot_be_launched_fails_the_run_but_not_its_neighbour() {
    let vm = |name| {
        format!(
            "[[vm]]\nname = \"{name}\"\nkind = \"post-launched\"\ncpus = [0]\nmemory = \"8M\"\nkernel = \"guests/hello\"\n"
        )
    };
    let missing_disk = "virtio = [{ type = \"block\", path = \"/none\" }]\n";
    let scenario = [SERVICE_VM, LINUX, &vm("broken"), missing_disk, &vm("sound")].concat();
    let mut run = Boot::new(Backend::Svm, &scenario).start();
    assert_eq!(run.status(), 1);
    run.expect("service", "bulkhead-dm: broken: the disk /none");
    run.expect("sound", "hello from a guest");
}

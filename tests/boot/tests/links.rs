//! Shared memory, doorbells and serial links between VMs.

use bulkhead_boot_tests::{BYSTANDER, Backend, Boot, HYPERVISOR, on_both_backends};

on_both_backends!(links_lose_nothing_and_outlive_a_peers_crash);

fn links_lose_nothing_and_outlive_a_peers_crash(backend: Backend) {
    let scenario = r#"
        version = 1
        shared_memory = [{ name = "sync", size = "4K", peers = [{ vm = "sender" }, { vm = "receiver" }] }]
        serial_link = [
            { ends = [{ vm = "sender", port = 0x2f8 }, { vm = "receiver", port = 0x2f8 }] },
            { ends = [{ vm = "sender" }, { vm = "receiver" }] },
        ]

        [[vm]]
        name = "sender"
        cpus = [0]
        memory = "16M"
        kernel = "guests/links"

        [[vm]]
        name = "receiver"
        cpus = [1]
        memory = "16M"
        kernel = "guests/links"
        on_crash = "restart"
        device = [{ type = "exit", port = 0xf4 }]
    "#;
    let mut run = Boot::new(backend, scenario).parallel().succeeds();
    run.expect(HYPERVISOR, "receiver: restarting");
    run.expect("sender", "4 checks passed");
    assert!(!run.log("receiver").contains("FAILED"));
}

#[test]
fn the_shared_memory_example_runs() {
    let mut run = Boot::config(Backend::Svm, "shared-memory.toml").succeeds();
    run.expect("client", "5 squared is 25");
}

#[test]
fn shared_memory_keeps_clear_of_ram_at_a_fixed_address() {
    let scenario = r#"
        version = 1
        emulator.memory = "256M"
        shared_memory = [{ name = "numbers", size = "32M", peers = [{ vm = "client" }, { vm = "server" }] }]

        [[vm]]
        name = "client"
        cpus = [0]
        memory = "16M"
        kernel = "guests/ping_pong"

        [[vm]]
        name = "server"
        cpus = [1]
        memory = "16M"
        host_address = 0xd80_0000
        kernel = "guests/ping_pong"
    "#;
    let mut run = Boot::new(Backend::Svm, &[scenario, BYSTANDER].concat()).start();
    run.expect("client", "5 squared is 25");
    // In MiB: the three VMs' RAM, and the region once for each peer.
    let [_, pages, _] = run.audit_and_dismiss_bystander();
    assert_eq!(pages / 256, 16 + 16 + 8 + 2 * 32);
    run.succeeds();
}

/// Each VM with the region writes to it, sends a file down the cable, and checks the other's.
const TALK: &str = r#"#!/bin/sh -e
ivshmem=$(grep -l 0x1110 /sys/bus/pci/devices/*/device) || exit 0
bar() { sed -n "$(($1 + 1))s/ .*//p" "${ivshmem%device}resource"; }
id=$(($(devmem $(($(bar 0) + 8)))))
cable=/dev/$(awk -F: '/16550A/ && $1 != 0 { print "ttyS" $1 }' /proc/tty/driver/serial)
exec 3<>"$cable"
stty -F "$cable" raw -echo
devmem $(($(bar 2) + 4 * id)) 32 0x600d
until [ $(($(devmem $(($(bar 2) + 4 * (1 - id)))))) = $((0x600d)) ]; do sleep 0.1; done
head -c 5000 /bin/busybox | tee /tmp/sent >&3 &
head -c 5000 <&3 >/tmp/received
wait
cmp /tmp/sent /tmp/received
echo "peer $id has heard the other"
"#;

#[test]
fn the_industry_scenario_runs_and_its_linuxes_use_both_links() {
    let boot = Boot::config(Backend::Svm, "industry.toml");
    let mut run = boot.overlay("etc/bulkhead.d/talk", TALK).succeeds();
    for (id, vm) in ["panel", "control"].into_iter().enumerate() {
        run.expect(vm, &format!("peer {id} has heard the other"));
    }
}

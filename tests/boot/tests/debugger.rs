//! Stock GDB on a guest of two CPUs, beside a VM that is not being debugged.

use std::process::{Child, Command, Stdio};

use bulkhead_boot_tests::{Backend, Boot, HYPERVISOR, Run, guest, on_both_backends};

const SCENARIO: &str = r#"
version = 1

[[vm]]
name = "debuggee"
kernel = "guests/debuggee"
cpus = [0, 1]
share_cpus = true
memory = "16M"
debugger = true
device = [{ type = "exit", port = 0xf4 }]

[[vm]]
name = "neighbour"
kernel = "guests/hello"
cpus = [0]
share_cpus = true
memory = "16M"
"#;

/// Commands, each with what GDB must then print.
type Script<'a> = &'a [(&'a str, &'a str)];

/// GDB ends by itself when the run does, since that closes its connection.
fn start_gdb(run: &mut Run, script: Script) -> Child {
    let mut gdb = Command::new("gdb");
    gdb.args(["-batch", "-nx", "-ex", "set remotetimeout 120", "-ex", "set language c"]);
    gdb.args(["-ex", &format!("target remote 127.0.0.1:{}", run.gdb_port())]);
    for (command, _) in script {
        gdb.args(["-ex", "echo \\n>>>\\n", "-ex", command]);
    }
    let transcript = std::fs::File::create(run.path("gdb.txt")).unwrap();
    gdb.stdin(Stdio::null()).stdout(transcript.try_clone().unwrap()).stderr(transcript);
    gdb.arg(guest("debuggee")).spawn().expect("GDB is installed")
}

fn finish_gdb(run: &Run, mut gdb: Child, script: Script) {
    gdb.wait().unwrap();
    let transcript = std::fs::read_to_string(run.path("gdb.txt")).unwrap();
    let mut replies = transcript.split("\n>>>\n").skip(1);
    for (command, expected) in script {
        let reply = replies.next().unwrap_or_default();
        assert!(reply.contains(expected), "`{command}` lacks {expected:?}:\n{transcript}");
    }
}

const SESSION: Script = &[
    ("info symbol $pc", "start32 in section"),
    ("info threads", "Thread 1.2"),
    ("x/wx 0x100000", "0x1badb002"),
    ("x/wx 0xfec00000", "Cannot access memory"),
    ("break *echo", "Breakpoint 1"),
    ("hbreak *steps", "Hardware assisted breakpoint 2"),
    ("watch *(long *)&WATCHED", "Hardware watchpoint 3"),
    ("continue", "Thread 1 hit Breakpoint 1"),
    ("print $rdi", "= 1"),
    ("set $rdi = 41", ""),
    ("set $xmm3.v2_int64[1] = 5", ""),
    ("set $cs = 0", "Could not write registers"),
    ("monitor registers", "efer 0000000000000500"),
    ("continue", "Thread 1 hit Breakpoint 2"),
    ("print $xmm3.v2_int64[1]", "= 5"),
    ("display/i $pc", ""),
    ("stepi", "<steps+1>"),
    ("stepi", "<steps+3>"),
    ("stepi", "<steps+5>"),
    ("print/x $eax", "= 0xffffffff"),
    ("stepi", "<steps+7>"),
    // QEMU takes the instruction in the shadow of STI along.
    ("stepi", "nop"),
    ("advance *steps+10", "pushf"),
    ("stepi", "<steps+11>"),
    ("print $eflags & 0x100", "= 0"),
    ("continue", "New value = 77"),
    ("continue", "Thread 2 hit Breakpoint 1"),
    ("print $rdi", "= 2"),
    ("detach", "detached"),
];

const SECOND_SESSION: Script = &[
    ("x/i echo", "mov"),
    ("set *(long *)&STAGE = 1", ""),
    ("continue", "received signal SIGINT"),
    ("set *(long *)&STAGE = 2", ""),
    ("continue", "exited normally"),
];

on_both_backends!(gdb_debugs_a_vm_from_its_first_instruction);
fn gdb_debugs_a_vm_from_its_first_instruction(backend: Backend) {
    let options = ["--gdb", "debuggee", "--gdb-port", "0"];
    // A slower clock, so that Bochs spends fewer instructions on each byte of a packet.
    let clock = (backend == Backend::Vmx).then_some("cpu: ips=20000000");
    let boot = Boot::new(backend, SCENARIO).emulator_options(clock);
    let mut run = boot.options(options).start();
    run.expect(HYPERVISOR, "neighbour: powered off");
    assert_eq!(run.log("debuggee"), "");

    let gdb = start_gdb(&mut run, SESSION);
    finish_gdb(&run, gdb, SESSION);
    run.expect("debuggee", "the first CPU got 41");
    run.expect("debuggee", "the second CPU got 2");

    let gdb = start_gdb(&mut run, SECOND_SESSION);
    run.expect("debuggee", "reached stage 1");
    let interrupt = Command::new("kill").args(["-INT", &gdb.id().to_string()]).status();
    assert!(interrupt.unwrap().success());
    finish_gdb(&run, gdb, SECOND_SESSION);
    run.expect("debuggee", "reached stage 2");
    run.succeeds();
}

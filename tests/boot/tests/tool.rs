//! What the `bulkhead` command promises: exit statuses, whole files, and nothing left behind.

use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::process::{Command, Output};

use bulkhead_boot_tests::{
    Backend, Board, Boot, HYPERVISOR, Overlay, Run, code_blocks, guest, on_both_backends,
    output_of, repository, scratch, tool, wait_for,
};
use tempfile::TempDir;

const HELLO: &str = r#"version = 1
[[vm]]
name = "hello"
cpus = [0]
memory = "32M"
kernel = "guests/hello"
device = [{ type = "exit", port = 0xf4 }]
"#;

const LINUX: &str = r#"version = 1
[[vm]]
name = "linux"
cpus = [0]
memory = "96M"
kernel = "builtin:lean"
initrd = "builtin:busybox"
cmdline = "console=ttyS0"
"#;

/// A raw image that halts for ever: `hlt`, and a jump back to it.
const SLEEPER: [u8; 3] = [0xf4, 0xeb, 0xfd];

fn sleeper(backend: Backend) -> Boot {
    let scenario = HELLO.replace("\"guests/hello\"", "\"sleeper\"\nload_address = 0x10_0000");
    Boot::new(backend, &scenario).file("sleeper", SLEEPER)
}

/// A directory with `scenario.toml` and the guest that it names.
fn project(scenario: &str) -> TempDir {
    let directory = scratch();
    fs::create_dir(directory.path().join("guests")).unwrap();
    fs::copy(guest("hello"), directory.path().join("guests/hello")).unwrap();
    fs::write(directory.path().join("scenario.toml"), scenario).unwrap();
    directory
}

fn tool_in(directory: &TempDir, arguments: &str) -> Command {
    let mut command = tool();
    command.args(arguments.split(' ')).current_dir(directory);
    command
}

#[track_caller]
fn assert_refused(command: &mut Command, words: &str) {
    let Output { status, stderr, .. } = command.output().unwrap();
    let message = String::from_utf8(stderr).unwrap();
    assert_eq!(status.code(), Some(2), "{message}");
    assert!(message.contains(words), "no {words:?} in: {message}");
}

fn names_in(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn a_bad_scenario_is_named_by_file_and_line_and_no_output_is_touched() {
    let directory = project(&HELLO.replace("guests/hello", "guests/absent"));
    fs::write(directory.path().join("old.iso"), "old").unwrap();
    for arguments in [
        "check scenario.toml",
        "image scenario.toml -o old.iso",
        "image scenario.toml -o new.iso",
        "files scenario.toml -o new",
        "run scenario.toml --logs new",
    ] {
        assert_refused(&mut tool_in(&directory, arguments), "scenario.toml:6");
    }
    assert_eq!(names_in(&directory), ["guests", "old.iso", "scenario.toml"]);
    assert_eq!(fs::read(directory.path().join("old.iso")).unwrap(), b"old");
}

#[test]
fn requests_that_cannot_be_met_are_refused_with_the_cause() {
    let directory = project(HELLO);
    let pipe = directory.path().join("pipe");
    output_of(Command::new("mkfifo").arg(&pipe));
    for (arguments, words) in [
        ("run scenario.toml --on bochs --firmware uefi", "no UEFI"),
        ("run scenario.toml --on bochs --parallel", "Bochs runs all CPUs in one thread"),
        ("run scenario.toml --on qemu --parallel -- -icount shift=0", "with -icount"),
        ("run scenario.toml --on qemu --parallel -- --accel tcg,thread=single", "for one thread"),
        ("run scenario.toml --gdb nobody", "no VM called"),
        ("run scenario.toml --gdb hello", "debugger = true"),
        ("run scenario.toml --timeout 0", "more than 0"),
        ("run scenario.toml --logs scenario.toml", "cannot create"),
        ("image scenario.toml -o scenario.toml", "made from it"),
        ("image scenario.toml -o guests/hello", "made from it"),
        ("image scenario.toml -o pipe", "not a regular file"),
        ("image scenario.toml -o absent/a.iso", "cannot write"),
        ("new", "--force"),
    ] {
        assert_refused(&mut tool_in(&directory, arguments), words);
    }
    assert!(pipe.metadata().unwrap().file_type().is_fifo());
    let mut without_programs = tool_in(&directory, "run scenario.toml --on qemu");
    assert_refused(without_programs.env("PATH", ""), "install qemu-system-x86");
}

/// Shell scripts that stand in for other programs.
struct StandIns(Overlay);

impl StandIns {
    fn new(scripts: &[(&str, &str)]) -> Self {
        let programs = Overlay::default();
        for (name, script) in scripts {
            programs.write(name, format!("#!/bin/sh -e\n{script}\n"));
        }
        Self(programs)
    }

    fn path(&self) -> String {
        format!("{}:/usr/bin:/bin", self.0.root().display())
    }
}

#[test]
fn a_failing_test_shows_a_vm_that_crashed_long_before_the_end() {
    let scenario = r#"version = 1
        vm = [
            { name = "early", cpus = [0], memory = "8M", kernel = "guests/hello", cmdline = "status=1" },
            { name = "late", cpus = [1], memory = "8M", kernel = "guests/talk" },
        ]"#;
    let mut run = Boot::new(Backend::Svm, scenario).start();
    run.expect(HYPERVISOR, "early: crashed");
    run.expect("late", "say: ");
    run.focus(1);
    run.type_keys(&format!("{}\r", "more\r".repeat(100)));
    assert_eq!(run.status(), 1);
    let report = run.failure_report();
    for part in ["early: crashed: triple fault", "--- early.log", "hello from a guest: status=1"] {
        assert!(report.contains(part), "no {part:?} in:\n{report}");
    }
    assert!(report.matches("more").count() < 50, "{report}");
}

#[test]
fn an_image_that_fails_halfway_leaves_the_old_one() {
    let directory = project(HELLO);
    let script = "until [ $1 = --output ]; do shift; done; echo half >$2; echo disk full; false";
    let programs = StandIns::new(&[("grub-mkrescue", script)]);
    fs::write(directory.path().join("old.iso"), "old").unwrap();

    let mut image = tool_in(&directory, "image scenario.toml -o old.iso");
    assert_refused(image.env("PATH", programs.path()), "disk full");
    assert_eq!(names_in(&directory), ["guests", "old.iso", "scenario.toml"]);
    assert_eq!(fs::read(directory.path().join("old.iso")).unwrap(), b"old");
}

#[test]
fn a_builtin_is_fetched_once_however_many_runs_want_it_and_a_failure_is_not_cached() {
    let apt = |download| {
        StandIns::new(&[
            ("apt-cache", "echo '  Depends: linux-image-9'"),
            ("apt-get", download),
            ("dpkg-deb", "cp $2 $3/vmlinuz-9"),
        ])
    };
    let directory = scratch();
    let fetch = |apt: &StandIns, file: &str| {
        let mut command = tool_in(&directory, &format!("builtin debian -o {file}"));
        command.env("BULKHEAD_CACHE", "cache").env("PATH", apt.path());
        command
    };
    let broken = apt("echo half >a.deb; false");
    assert_refused(&mut fetch(&broken, "a"), "apt-get update");

    let slow = apt("sleep 1; date +%N >a.deb");
    let runs = ["a", "b", "c"].map(|file| fetch(&slow, file).spawn().unwrap());
    for mut run in runs {
        assert!(run.wait().unwrap().success());
    }
    output_of(&mut fetch(&broken, "d"));
    let [a, b, c, d] = ["a", "b", "c", "d"].map(|f| fs::read(directory.path().join(f)).unwrap());
    assert!(a == b && b == c && c == d, "each fetch gives other bytes");
}

#[test]
fn run_says_where_it_runs_and_why_and_splits_the_logs() {
    let directory = project(HELLO);
    let mut command = tool_in(&directory, "run scenario.toml --timeout 300 --logs logs");
    let mut run = Run::spawn(&mut command, directory);
    run.succeeds();
    let output = run.output();
    assert!(output.contains("running on") && output.contains("since"));
    assert!(output.contains("[hello] hello from a guest"));
    assert!(run.log("hello").starts_with("hello from a guest"));
    assert!(run.log(HYPERVISOR).ends_with("end of run, status 0\n"));
    assert!(!run.log(HYPERVISOR).contains("from a guest"));
}

#[test]
fn a_failing_guest_gives_status_1() {
    let scenario = format!("{HELLO}cmdline = \"status=7\"");
    assert_eq!(Boot::new(Backend::Svm, &scenario).start().status(), 1);
}

#[test]
fn a_failing_start_up_script_gives_status_1() {
    let boot = Boot::new(Backend::Svm, LINUX).overlay("etc/bulkhead.d/a", "exit 3");
    let mut run = boot.start();
    assert_eq!(run.status(), 1);
    assert!(run.log("linux").contains("/etc/bulkhead.d/a, status 3"));
}

#[test]
fn an_emulator_that_dies_gives_status_1_and_its_last_words() {
    let boot = Boot::new(Backend::Svm, HELLO).emulator_options(["-device", "nonsense"]);
    let mut run = boot.start();
    assert_eq!(run.status(), 1);
    assert!(run.output().contains("'nonsense' is not a valid device"));
}

#[test]
fn a_file_that_grub_cannot_load_is_named() {
    let directory = project(HELLO);
    let mut command = tool_in(&directory, "run scenario.toml --on qemu --timeout 300");
    command.env("BULKHEAD_HYPERVISOR", "scenario.toml");
    let mut run = Run::spawn(&mut command, directory);
    assert_eq!(run.status(), 1);
    assert!(run.output().contains("GRUB cannot load bulkhead.elf"));
}

#[test]
fn the_manuals_qemu_command_and_grub_entry_boot_the_loose_files() {
    let power_off = "hypervisor.when_stopped = \"power-off\"\n[[vm]]";
    let directory = project(&HELLO.replace("[[vm]]", power_off));
    let files = |scenario: &Path, to: &str| {
        let mut command = tool_in(&directory, &format!("files -o {to}"));
        output_of(command.arg(scenario))
    };
    let manual = code_blocks("running.md", "bash").concat();
    let manual = manual.replace(" \\\n   ", "");
    let qemu = manual.lines().last().unwrap();
    let partition = files(&repository().join("configs/partition.toml"), "partition");
    let machine = qemu.strip_suffix(partition.trim()).expect(&partition);

    let hello = files(Path::new("scenario.toml"), "disk/boot/bulkhead");
    let script = format!("cd disk/boot/bulkhead && timeout -s KILL 300 {machine}{hello}");
    let mut shell = Command::new("sh");
    let console = output_of(shell.args(["-c", &script]).current_dir(&directory));
    assert!(console.contains("end of run, status 0"), "{console}");

    let grub = directory.path().join("disk/boot/grub");
    fs::create_dir(&grub).unwrap();
    let menu = format!("timeout=0\n{}", code_blocks("running.md", "grub").concat());
    fs::write(grub.join("grub.cfg"), menu).unwrap();
    let mut install = Command::new("grub-mkrescue");
    output_of(install.args(["-o", "disk.img", "disk"]).current_dir(&directory));
    let board = Board("-cpu max,vendor=AuthenticAMD -m 256 -drive file=disk.img,format=raw");
    let console = output_of(board.command().current_dir(&directory));
    assert!(console.contains("end of run, status 0"), "{console}");
}

/// The process IDs of the children of `parent`.
fn children(parent: u32) -> Vec<String> {
    let mut processes = names_in("/proc");
    let parent = format!("\nPPid:\t{parent}\n");
    processes.retain(|id| status_of(id).contains(&parent));
    processes
}

fn status_of(process: &str) -> String {
    fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default()
}

fn is_alive(process: &str) -> bool {
    let status = status_of(process);
    !status.is_empty() && !status.contains("zombie")
}

on_both_backends!(no_emulator_or_file_outlives_the_tool);
fn no_emulator_or_file_outlives_the_tool(backend: Backend) {
    for signal in ["INT", "KILL"] {
        let mut run = sleeper(backend).start();
        run.expect(HYPERVISOR, "hello: started");
        let [emulator] = &children(run.id())[..] else {
            panic!("the emulator is the tool's only child");
        };
        let files = fs::read_link(format!("/proc/{emulator}/cwd")).unwrap();
        let files = files.to_str().unwrap().trim_end_matches(" (deleted)");
        wait_for("the files to go", || (!Path::new(files).exists()).then_some(()));
        output_of(Command::new("sh").args(["-c", &format!("kill -{signal} {}", run.id())]));
        if signal == "INT" {
            assert_eq!(run.status(), 130);
            assert!(!is_alive(emulator));
        }
        wait_for("the emulator's end", || (!is_alive(emulator)).then_some(()));
    }
}

on_both_backends!(time_runs_out_with_status_124);
fn time_runs_out_with_status_124(backend: Backend) {
    let mut run = sleeper(backend).timeout(2).start();
    let is_emulator = |id: &String| ["qemu", "bochs"].iter().any(|n| status_of(id).contains(n));
    let emulator = wait_for("the emulator", || children(run.id()).into_iter().find(is_emulator));
    assert_eq!(run.status(), 124);
    assert!(!is_alive(&emulator));
}

#[test]
fn a_terminal_gets_a_shell_and_is_left_as_it_was() {
    let directory = project(LINUX);
    let session = "trap : INT; stty -g >before
        \"$TOOL\" run scenario.toml --on qemu --media direct --timeout 300 --logs logs
        status=$?; stty -g >after; exit $status";
    let mut terminal = Command::new("script");
    terminal.args(["--quiet", "--return", "--command", session, "/dev/null"]);
    terminal.env("TOOL", tool().get_program()).env("SHELL", "sh");
    let mut run = Run::spawn(terminal.current_dir(&directory), directory);

    assert_eq!(run.shell("linux", "echo $((6 * 7))"), "42\n");
    run.type_keys("sh -c 'echo \"\"asleep; exec sleep 1000'\r");
    run.expect("linux", "\nasleep\n");
    run.type_keys("\x01c");
    run.shell("linux", "true");
    run.type_keys("\x03");
    assert_eq!(run.status(), 130);
    let [before, after] = ["before", "after"].map(|name| fs::read(run.path(name)).unwrap());
    assert_eq!(before, after);
}

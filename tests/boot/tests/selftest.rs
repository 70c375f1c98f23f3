//! `bulkhead selftest`: on every machine, on screens, and with faults planted in the hypervisor.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use bulkhead_boot_tests::{
    Backend, HYPERVISOR, Machine, Run, guest, on_machines, output_of, scratch, tool, wait_for,
};
use font8x8::legacy::BASIC_LEGACY;
use tempfile::TempDir;

const CHECKS: [&str; 10] = [
    "events",
    "sharing",
    "rules",
    "mmio",
    "tasks",
    "devices",
    "apic",
    "worlds",
    "timing",
    "real-time",
];

/// A release of the tool must do with the guests that it carries.
fn with_own_guests(mut command: Command) -> Command {
    if env::var_os("BULKHEAD_TOOL").is_none() {
        command.env_remove("BULKHEAD_GUESTS");
    }
    command
}

/// Runs the self-test to its end, and gives the tool's status and the report.
fn self_test(machine: Machine, adjust: impl FnOnce(&mut Command)) -> (i32, Page) {
    let directory = scratch();
    let mut arguments = Vec::from(["selftest", "--timeout=1800", "--logs"].map(OsString::from));
    arguments.push(directory.path().join("logs").into());
    arguments.extend((!machine.is_bochs()).then(|| "--media=direct".into()));
    let mut command = with_own_guests(machine.tool(arguments));
    adjust(&mut command);
    let mut run = Run::spawn(&mut command, directory);
    let status = run.status();
    println!("{}", run.output());
    (status, Page::in_log(&run.log(HYPERVISOR)))
}

#[derive(Debug, PartialEq)]
struct Page(String);

impl Page {
    fn of(rows: impl Iterator<Item = String>) -> Self {
        let page = Vec::from_iter(rows.map(|row| row.trim_end().to_owned())).join("\n");
        Self(page.trim_end().to_owned())
    }

    fn in_log(log: &str) -> Self {
        let lines = log.lines().map(|line| line.trim_start_matches("[bulkhead] "));
        let lines = lines.skip_while(|line| !line.ends_with(" self-test"));
        let page = Self::of(lines.take_while(|line| !line.contains("end of run")).map(Into::into));
        assert!(page.0.lines().count() <= 25 && page.0.lines().all(|line| line.len() <= 80));
        page
    }

    /// The text beside the first such label, with the rows that continue it.
    #[track_caller]
    fn text(&self, label: &str) -> String {
        let mut rows = self.0.lines().skip_while(|row| !row.starts_with(label));
        let first = rows.next().unwrap_or_else(|| panic!("no {label} in\n{}", self.0));
        let all =
            [&first[label.len()..]].into_iter().chain(rows.take_while(|r| r.starts_with(' ')));
        Vec::from_iter(all.map(str::trim)).join(" ")
    }

    /// The cells in the first row of the table with this heading.
    fn cells(&self, heading: &str) -> Vec<&str> {
        let row = self.0.lines().skip_while(|row| !row.starts_with(heading)).nth(1);
        row.unwrap_or_default().split_whitespace().skip(1).collect()
    }

    /// The checks that have this result.
    #[track_caller]
    fn checks(&self, result: &str) -> Vec<&'static str> {
        assert_eq!(Vec::from_iter(self.text("Check").split_whitespace()), CHECKS);
        let results = CHECKS.into_iter().zip(self.cells("Check"));
        results.filter(|(_, own)| *own == result).map(|(check, _)| check).collect()
    }
}

on_machines!(the_self_test_passes:
    bochs = Bochs,
    qemu = Qemu,
    qemu_10 = Qemu10,
    bochs_svm = BochsSvm,
    bochs_3 = Bochs3,
    #[ignore = "takes half a minute"]
    soak_kvm_svm = KvmSvm,
    #[ignore = "KVM takes a minute to boot in Bochs"]
    soak_kvm_vmx = KvmVmx,
);
fn the_self_test_passes(machine: Machine) {
    assert_passed(machine, self_test(machine, |_| ()));
}

#[track_caller]
fn assert_passed(machine: Machine, (status, page): (i32, Page)) {
    assert_eq!(status, 0);
    assert!(page.text("Verdict").starts_with("PASSED"));
    let found = page.text("Found");
    assert!(found.starts_with(if machine.backend() == Backend::Vmx { "VMX" } else { "SVM" }));
    let has_real_apic = usize::from(found.contains("x2APIC"));
    assert_eq!(page.checks("ok"), CHECKS[..CHECKS.len() - 1 + has_real_apic]);

    let cycles = Vec::from_iter(page.cells("Cycles").iter().map(|it| it.parse::<u64>().unwrap()));
    assert_eq!(cycles.len(), 6 + has_real_apic);
    assert!(cycles[..6].iter().all(|&cycles| cycles > 0));
    if machine == Machine::Bochs {
        assert!(page.text("CPU").contains("family 0x6, model 0x3c, stepping 3, microcode 0x0,"));
        assert!(page.text("Open").contains("L1TF, MDS"));
        // Its cycles are instructions, and with a real APIC none of them is the hypervisor's.
        let [cpuid, .., wake_up, real_wake_up] = cycles[..] else { unreachable!() };
        assert!(real_wake_up < cpuid && cpuid < wake_up && wake_up < 20_000, "{cycles:?}");
    }
}

#[test]
#[ignore = "takes half a minute"]
fn soak_the_self_test_passes_where_firmware_limits_cpuid() {
    let limited = self_test(Machine::Bochs, |tool| _ = tool.arg("cpu: cpuid_limit_winnt=1"));
    assert_passed(Machine::Bochs, limited);
}

const RET: &[u8] = &[0xc3];
const UD2: &[u8] = &[0x0f, 0x0b];
/// Only the check `worlds` gets here.
const REBOOT: [&str; 2] = ["reset::ResetPorts", "::write"];

/// A copy of the hypervisor in which the function with these words in its name begins with `code`.
fn patched_hypervisor(words: [&str; 2], code: &[u8], directory: &Path) -> PathBuf {
    let scenario = format!(
        "version = 1\nvm = [{{ name = 'any', cpus = [0], memory = '8M', kernel = {:?} }}]",
        guest("hello")
    );
    fs::write(directory.join("any.toml"), scenario).unwrap();
    output_of(tool().args(["files", "any.toml", "-o", "."]).current_dir(directory));
    let file = directory.join("bulkhead.elf");

    let symbols = output_of(Command::new("nm").arg("--demangle").arg(&file));
    let symbol = symbols.lines().find(|line| line.contains(words[0]) && line.ends_with(words[1]));
    let address = symbol.expect("the function is not inlined").split(' ').next().unwrap();
    let address = u64::from_str_radix(address, 16).unwrap();
    let mut objdump = Command::new("objdump");
    objdump.args(["--disassemble", "--file-offsets", &format!("--start-address={address}")]);
    let listing = output_of(objdump.arg(format!("--stop-address={}", address + 1)).arg(&file));
    let offset = listing.split("(File Offset: 0x").nth(1).unwrap().split(')').next().unwrap();

    let mut bytes = fs::read(&file).unwrap();
    bytes[usize::from_str_radix(offset, 16).unwrap()..][..code.len()].copy_from_slice(code);
    fs::write(&file, bytes).unwrap();
    file
}

#[test]
fn a_hypervisor_that_loses_a_guests_registers_fails_by_name() {
    let directory = scratch();
    let faulty = patched_hypervisor(["resident::Resident", "::save"], RET, directory.path());
    let (status, page) = self_test(Machine::Qemu, |tool| {
        tool.env("BULKHEAD_HYPERVISOR", faulty);
    });
    assert_eq!(status, 1);
    assert_eq!(page.checks("FAIL"), ["sharing", "worlds"]);
    assert!(
        page.checks("ok").starts_with(&["events", "rules", "mmio", "tasks", "devices", "apic"])
    );
    assert!(page.text("FAIL").starts_with("sharing on Core, CPU 1: bin/backend.rs:"));
    assert_eq!(page.text("Verdict"), "FAILED: sharing, worlds");
}

#[test]
fn a_check_that_hangs_is_named_and_the_next_still_runs() {
    // Its guest waits for the reboot for ever.
    let directory = scratch();
    let faulty = patched_hypervisor(REBOOT, RET, directory.path());
    let (status, page) = self_test(Machine::Bochs, |tool| {
        // With one CPU, Bochs lets the idle minute pass at once.
        tool.env("BULKHEAD_HYPERVISOR", faulty).arg("cpu: count=1");
    });
    assert_eq!(status, 1);
    assert_eq!(page.checks("HUNG"), ["worlds"]);
    assert_eq!(page.checks("ok").last(), Some(&"timing"));
    let after = "after a_world_is_started_once_and_saved_from_outside";
    assert_eq!(page.text("HUNG"), format!("worlds on Core, CPU 0: no end in 60 s, {after}"));
    assert_eq!(page.text("Verdict"), "FAILED: worlds");
}

/// A PC that boots the self-test's image, with QEMU's monitor on its standard input.
struct Pc(Run);

impl Pc {
    fn boot(directory: TempDir, parts: &str) -> Self {
        Self::boot_image_by(with_own_guests(tool()), directory, parts)
    }

    fn boot_image_by(mut write: Command, directory: TempDir, parts: &str) -> Self {
        output_of(write.args(["selftest", "-o", "selftest.iso"]).current_dir(directory.path()));
        let mut qemu = Command::new("setpriv");
        qemu.args("--pdeathsig=KILL qemu-system-x86_64 -nodefaults -display none".split(' '));
        qemu.args("-monitor stdio -machine q35 -m 512M -vga std".split(' '));
        qemu.args(parts.split_whitespace()).current_dir(directory.path());
        let run = Run::spawn(&mut qemu, directory);
        wait_for("the monitor", || run.output().contains("(qemu)").then_some(()));
        Self(run)
    }

    fn ask(&mut self, command: &str) -> String {
        let start = self.0.output().len();
        self.0.type_keys(&format!("{command}\n"));
        wait_for(command, || Some(self.0.output()[start..].split_once("(qemu)")?.0.to_owned()))
    }

    /// Looks at the screen until it shows `text`, and has stopped changing.
    fn await_page(&mut self, text: &str, dump: &str, read: fn(&[u8]) -> Page) -> Page {
        let mut last = None;
        wait_for(text, || {
            // A look takes the emulator's time, so leave it some to get on.
            std::thread::sleep(Duration::from_millis(300));
            self.ask(&format!("{dump} \"dump\""));
            let page = read(&fs::read(self.0.path("dump")).unwrap());
            let is_final = page.0.contains(text) && last.as_ref() == Some(&page);
            last.replace(page).filter(|_| is_final)
        })
    }

    fn await_text_page(&mut self, text: &str) -> Page {
        self.await_page(text, "pmemsave 0xb8000 4000", |cells| {
            let character = |cell: &[u8]| char::from(cell[0].max(b' '));
            Page::of(cells.chunks(160).map(|row| row.chunks(2).map(character).collect()))
        })
    }
}

/// Reads a screen dump by the hypervisor's font, at the size at which 80 by 25 characters fill it.
fn recognize(ppm: &[u8]) -> Page {
    let [_, size, _, pixels] = Vec::from_iter(ppm.splitn(4, |&byte| byte == b'\n'))[..] else {
        panic!("not a PPM file")
    };
    let size =
        Vec::from_iter(str::from_utf8(size).unwrap().split(' ').flat_map(str::parse::<usize>));
    let scale = (size[0] / 640).min(size[1] / 400);
    let character = |row: usize, column: usize| {
        let at = |x, y| 3 * scale * ((16 * row + 2 * y) * size[0] + 8 * column + x);
        let dot = |x, y| u8::from(pixels[at(x, y)] != 0) << x;
        let glyph: [u8; 8] = std::array::from_fn(|y| (0..8).map(|x| dot(x, y)).sum());
        (b' '..=b'~').find(|&byte| BASIC_LEGACY[usize::from(byte)] == glyph).map_or('?', char::from)
    };
    Page::of((0..25).map(|row| (0..80).map(|column| character(row, column)).collect()))
}

#[test]
fn a_uefi_pc_with_one_cpu_and_no_avx_or_serial_port_shows_its_pass_and_no_disk_is_written() {
    let directory = scratch();
    fs::write(directory.path().join("disk"), vec![0xd1; 1 << 20]).unwrap();
    let mut pc = Pc::boot(
        directory,
        "-cpu max,vendor=AuthenticAMD,-la57,-avx,-avx2 -bios /usr/share/ovmf/OVMF.fd
         -smbios type=0,vendor=Firmwright,version=7.1,date=02/03/2021
         -smbios type=2,manufacturer=Boardwright,product=B450
         -drive if=none,id=stick,format=raw,file=selftest.iso
         -device qemu-xhci -device usb-storage,drive=stick,bootindex=0
         -drive if=none,id=disk,format=raw,file=disk -device nvme,drive=disk,serial=1",
    );
    let page = pc.await_page("Verdict", "screendump", recognize);
    println!("{}", page.0);
    assert!(page.text("CPU").starts_with("1 x QEMU"));
    assert_eq!(page.text("Firmware"), "UEFI, Firmwright 7.1 02/03/2021");
    assert!(page.text("Board").contains("Boardwright B450"));
    assert!(page.text("Missing").contains("serial port"));
    assert_eq!(page.checks("skip"), ["apic", "real-time"]);
    assert_eq!(page.text("Verdict"), "PASSED: 8 checks hold, and 2 cannot run here");
    assert_eq!(pc.ask("info blockstats").matches(" wr_operations=0 ").count(), 2);
}

#[test]
fn a_bios_pc_that_cannot_run_guests_shows_why_and_its_serial_port_says_the_same() {
    let parts = "-cpu qemu64,-svm -cdrom selftest.iso";
    let page = Pc::boot(scratch(), parts).await_text_page("Verdict");
    assert!(page.text("Firmware").starts_with("BIOS, SeaBIOS"));
    assert!(page.text("Missing").contains("serial port"));
    assert!(page.text("Error").starts_with("this CPU shows no SVM: turn on \"SVM Mode\""));
    assert_eq!(page.text("Verdict"), "FAILED: Bulkhead cannot run guests on this machine");

    let mut pc = Pc::boot(scratch(), &format!("{parts} -serial file:serial"));
    let page = pc.await_text_page("Verdict");
    let serial = wait_for("the end of the run", || {
        let serial = String::from_utf8_lossy(&fs::read(pc.0.path("serial")).unwrap()).into_owned();
        Some(serial).filter(|serial| serial.contains("end of run, status 1"))
    });
    assert_eq!(Page::in_log(&serial), page);
}

#[test]
fn a_hypervisor_that_dies_leaves_the_name_of_the_check_on_the_screen() {
    let (directory, mut write) = (scratch(), with_own_guests(tool()));
    write.env("BULKHEAD_HYPERVISOR", patched_hypervisor(REBOOT, UD2, directory.path()));
    let parts = "-accel tcg,thread=single -cpu max,vendor=AuthenticAMD,-la57 -cdrom selftest.iso";
    let page = Pc::boot_image_by(write, directory, parts).await_text_page("end of run, status 1");
    // The text starts again at the top when it has reached the bottom.
    let rows = format!("{0}\n{0}", page.0);
    assert!(rows.contains("self-test: worlds on Core, CPU 0\n[bulkhead] error: "), "{}", page.0);
}

#[test]
fn a_pc_with_too_little_ram_gets_the_report_too() {
    let (status, page) = self_test(Machine::Qemu, |tool| {
        tool.args(["-object", "memory-backend-ram,id=small,size=64M"]);
        tool.args(["-machine", "memory-backend=small"]);
    });
    assert_eq!(status, 1);
    assert!(page.text("Error").contains("RAM"));
    assert_eq!(page.text("Verdict"), "FAILED: Bulkhead cannot run guests on this machine");
}

#[test]
fn an_image_is_not_for_an_emulator() {
    let directory = scratch();
    let mut command = tool();
    command.args(["selftest", "-o", "selftest.iso", "--on", "qemu"]);
    let output = command.current_dir(directory.path()).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot be used with"));
    assert!(!directory.path().join("selftest.iso").exists());
}

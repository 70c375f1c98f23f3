//! Changes what firmware and the boot loader hand over, in ways that no emulator has an option for.

use bulkhead_boot_tests::{Boot, Run, scratch, tool};

use crate::stub::{RBX, Stub};

/// In the Multiboot 1 information.
const MODULE_LIST: u64 = 24;
const MAP_LENGTH: u64 = 44;
const MAP_ADDRESS: u64 = 48;

/// Has the tool write the boot files, and returns their directory.
fn files(boot: &Boot) -> std::path::PathBuf {
    let (scenario, files) = (boot.path("scenario.toml"), boot.path("files"));
    let written = tool().arg("files").arg(scenario).arg("-o").arg(&files).output();
    assert!(written.unwrap().status.success());
    files
}

pub fn hypervisor(boot: &Boot) -> Vec<u8> {
    std::fs::read(files(boot).join("bulkhead.elf")).unwrap()
}

/// `bulkhead run` fits the scenario's console and ending to the emulator. This boots it as written.
pub fn as_written(boot: Boot) -> Boot {
    let files = files(&boot).display().to_string();
    let modules = format!("{files}/scenario.bin,{files}/hello.kernel");
    boot.emulator_options(["-initrd", &modules])
}

pub fn entry_offset(elf: &[u8]) -> u64 {
    u64::from_le_bytes(elf[24..32].try_into().unwrap())
}

/// Makes the hypervisor turn x2APIC mode on before its first real instruction.
pub fn enter_in_x2apic_mode(elf: &mut [u8]) {
    const IA32_APIC_BASE: u8 = 0x1b;
    // or eax, ENABLE | X2APIC
    change_msr_at_entry(elf, IA32_APIC_BASE, &[0x0d, 0x00, 0x0c, 0, 0]);
}

/// Makes the boot CPU's TSC jump ahead of the others' by 2^32 ticks.
pub fn enter_with_tsc_ahead(elf: &mut [u8]) {
    const IA32_TIME_STAMP_COUNTER: u8 = 0x10;
    // inc edx
    change_msr_at_entry(elf, IA32_TIME_STAMP_COUNTER, &[0x42]);
}

/// The code for that replaces the Multiboot 1 header, and the Multiboot 2 header is pointed at it.
fn change_msr_at_entry(elf: &mut [u8], msr: u8, change: &[u8]) {
    let find = |bytes: &[u8]| elf.windows(bytes.len()).position(|found| found == bytes).unwrap();
    let (start, entry_tag) =
        (find(&0x1bad_b002_u32.to_le_bytes()), find(&[3, 0, 0, 0, 12, 0, 0, 0]));
    let mut code = [
        &[0x89, 0xc6][..],     // mov esi, eax
        &[0xb9, msr, 0, 0, 0], // mov ecx, msr
        &[0x0f, 0x32],         // rdmsr
        change,
        &[0x0f, 0x30], // wrmsr
        &[0x89, 0xf0], // mov eax, esi
        &[0xe9],       // jmp
    ]
    .concat();
    code.extend((entry_offset(elf) as u32 - code.len() as u32 - 4).to_le_bytes());
    elf[start..][..code.len()].copy_from_slice(&code);
    elf[entry_tag + 8..][..4].copy_from_slice(&0x20_0000_u32.to_le_bytes());
}

/// Runs `boot` in Bochs as this model of CPU, with a hypervisor that `patch` has changed.
pub fn run_patched(boot: Boot, patch: fn(&mut [u8]), model: &str) -> Run {
    let mut elf = hypervisor(&boot);
    patch(&mut elf);
    let (directory, mut command) = (scratch(), tool());
    for name in ["scenario.toml", "guests"] {
        std::fs::rename(boot.path(name), directory.path().join(name)).unwrap();
    }
    std::fs::write(directory.path().join("patched"), elf).unwrap();
    command.current_dir(&directory).env("BULKHEAD_HYPERVISOR", "patched");
    command.args(["run", "scenario.toml", "--logs=logs", "--on=bochs", "--timeout=300", "--"]);
    Run::spawn(command.arg(format!("cpu: model={model}")), directory)
}

impl Stub {
    pub fn rsdp(&mut self) -> u64 {
        let bios = self.read(0xf_0000, 0x1_0000);
        let rsdp = bios.chunks(16).position(|row| row.starts_with(b"RSD PTR ")).unwrap();
        0xf_0000 + 16 * rsdp as u64
    }

    /// The address of an ACPI table.
    pub fn table(&mut self, signature: &[u8; 4]) -> u64 {
        let rsdp = self.rsdp();
        let rsdt = self.word(rsdp + 16);
        let entries = (rsdt + 36..rsdt + self.word(rsdt + 4)).step_by(4);
        let tables: Vec<_> = entries.map(|entry| self.word(entry)).collect();
        tables.into_iter().find(|&table| self.read(table, 4) == signature).unwrap()
    }

    /// The address of a CPU's entry in QEMU's MADT.
    pub fn cpu_entry(&mut self, index: u64) -> u64 {
        self.table(b"APIC") + 44 + 8 * index
    }

    /// Replaces the memory map with entries of start, length and type.
    pub fn set_memory_map(&mut self, entries: &[(u64, u64, u32)]) {
        const FREE: u64 = 0x2_0000;
        let encode = |&(start, length, kind): &(u64, u64, u32)| {
            [
                &20_u32.to_le_bytes()[..],
                &start.to_le_bytes(),
                &length.to_le_bytes(),
                &kind.to_le_bytes(),
            ]
            .concat()
        };
        let (map, info) = (Vec::from_iter(entries.iter().flat_map(encode)), self.register(RBX));
        self.write(FREE, &map);
        self.set_word(info + MAP_ADDRESS, FREE);
        self.set_word(info + MAP_LENGTH, map.len() as u64);
    }

    /// The address of a module's entry, which begins with its start and its end.
    pub fn module_entry(&mut self, index: u64) -> u64 {
        let info = self.register(RBX);
        self.word(info + MODULE_LIST) + 16 * index
    }

    pub fn move_module(&mut self, index: u64, address: u64) {
        let entry = self.module_entry(index);
        let (start, end) = (self.word(entry), self.word(entry + 4));
        let bytes = self.read(start, (end - start) as usize);
        self.write(start, &vec![0; bytes.len()]);
        self.write(address, &bytes);
        self.set_word(entry, address);
        self.set_word(entry + 4, address + end - start);
    }
}

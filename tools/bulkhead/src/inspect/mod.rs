//! `bulkhead inspect`: describes the board that it runs on.
//!
//! It needs only `/proc`, `/sys` and CPUID, and changes nothing. What it cannot read goes into the
//! board's `unread` list, and never stops the rest.

mod cpus;
mod devices;
mod lines;
mod memory;
mod pci;
mod power;
mod probe;
#[cfg(test)]
mod tests;
mod verdict;

use std::path::Path;

use bulkhead_config::board::Board;
use bulkhead_scenario::FILE_VERSION;

use probe::Probe;

pub struct Inspection {
    board: Board,
    /// What Bulkhead can do on the board, in lines for people.
    pub verdict: Vec<String>,
}

impl Inspection {
    pub fn of_this_machine() -> Self {
        Self::of(Probe::new(Path::new("/"), &probe::cpuid))
    }

    fn of(mut probe: Probe) -> Self {
        let names = ["board_vendor", "board_name", "sys_vendor", "product_name"];
        let names = names.map(|name| probe.text(format!("sys/class/dmi/id/{name}")));
        let names: Vec<_> = names.into_iter().flatten().take(2).collect();
        let mut board = Board {
            version: FILE_VERSION,
            name: names.join(" "),
            ram: memory::ram(&mut probe),
            pci: pci::functions(&mut probe),
            serial: devices::serial_ports(&mut probe),
            block: devices::disks(&mut probe),
            power: power::states(&mut probe),
            ..Board::default()
        };
        cpus::describe(&mut probe, &mut board);
        board.iommus = pci::iommus(&mut probe, &board.pci);
        let extension = cpus::extension(&probe);
        board.unread = probe.into_unread();
        let verdict = verdict::of(&board, extension);
        Self { board, verdict }
    }

    /// The board file, which ends with the verdict as a comment.
    pub fn file(&self) -> String {
        let comments = self.verdict.iter().map(|line| format!("# {line}\n"));
        format!("{}\n{}", self.board.to_toml(), comments.collect::<String>())
    }
}

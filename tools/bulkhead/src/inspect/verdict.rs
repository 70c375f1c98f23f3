//! What Bulkhead can do on a board, and for whatever it cannot, why.

use bulkhead_config::board::{Board, IommuKind};
use bulkhead_scenario::{MAX_CPUS, Size};

use super::cpus::Extension;

type Answer = Result<String, String>;

pub fn of(board: &Board, extension: Option<Extension>) -> Vec<String> {
    let is_unread = |what| board.unread.iter().any(|note| note.starts_with(what));
    let mut lines = Vec::new();
    for note in &board.unread {
        lines.push(format!("Could not read {note}."));
    }
    let ram = match board.ram_bytes() >> 20 {
        0 => "an unknown amount".into(),
        mib => format!("{mib} MiB"),
    };
    lines.push(format!("CPUs: {}, with {ram} of RAM.", board.cpus.len()));
    if board.cpus.len() > MAX_CPUS {
        lines.push(format!("Bulkhead uses the first {MAX_CPUS} CPUs."));
    }
    for (ability, source, answer) in [
        ("Serial console", "serial ports", console(board)),
        ("Real-time VMs", "CPUs", real_time(board)),
        ("Local APIC passthrough", "CPUs", apic_passthrough(board)),
        ("Device passthrough", "IOMMUs", device_passthrough(board)),
        ("Cache allocation", "caches", cache_allocation(board)),
        ("SGX enclaves", "CPUs", enclaves(board)),
    ] {
        lines.push(match answer {
            Ok(detail) => format!("{ability}: yes, {detail}."),
            Err(_) if is_unread(source) => format!("{ability}: unknown."),
            Err(reason) => format!("{ability}: no, {reason}."),
        });
    }
    lines.push(match virtualization(board, extension) {
        Ok(how) => format!("Verdict: Bulkhead can run on this board, with {how}."),
        Err(_) if is_unread("CPUs") => {
            "Verdict: none, since the CPU's features are unknown.".into()
        }
        Err(reason) => format!("Verdict: Bulkhead cannot run on this board as it is: {reason}."),
    });
    lines
}

fn virtualization(board: &Board, extension: Option<Extension>) -> Answer {
    let has = |feature| board.has(feature);
    Err(match extension {
        _ if has("vmx") && has("ept") => return Ok("VMX and EPT".into()),
        _ if has("svm") && has("npt") => return Ok("SVM and NPT".into()),
        _ if has("vmx") => "its VMX lacks EPT",
        _ if has("svm") => "its SVM lacks NPT",
        Some(Extension::Vmx) => "turn on \"Intel Virtualization Technology\" in the firmware",
        Some(Extension::Svm) => "turn on \"SVM Mode\" in the firmware",
        None if has("hypervisor") => "it is a virtual machine without nested virtualization",
        None => "its CPU has neither VMX nor SVM",
    }
    .into())
}

fn console(board: &Board) -> Answer {
    let port = board.serial.first().map(|port| format!("on {}", port.name));
    port.ok_or("none was found; the boot report and fatal errors go to the screen".into())
}

fn real_time(board: &Board) -> Answer {
    let shared: Vec<_> = board.siblings(0).chain([0]).collect();
    match board.cpus.len().saturating_sub(shared.len()) {
        0 => Err("they need a core other than that of CPU 0".into()),
        count => Ok(format!("on up to {count} of the CPUs")),
    }
}

fn apic_passthrough(board: &Board) -> Answer {
    if board.has("x2apic") {
        Ok("through x2APIC".into())
    } else {
        Err("the CPU shows no x2APIC".into())
    }
}

fn device_passthrough(board: &Board) -> Answer {
    match board.iommus.first().map(|unit| unit.kind) {
        Some(IommuKind::VtD) => Ok("with DMA confined by VT-d".into()),
        Some(IommuKind::AmdVi) => Ok("with DMA confined by AMD-Vi".into()),
        None => Err("no IOMMU was found; look for VT-d or AMD-Vi in the firmware".into()),
    }
}

fn cache_allocation(board: &Board) -> Answer {
    let divisible = board.caches.iter().filter(|cache| cache.mask_bits > 0);
    match divisible.max_by_key(|cache| cache.level) {
        Some(cache) => Ok(format!("L{} in {} parts", cache.level, cache.mask_bits)),
        None => Err("the CPU cannot divide its caches".into()),
    }
}

fn enclaves(board: &Board) -> Answer {
    match board.epc_bytes() {
        0 => Err("the CPU has no SGX, or the firmware has not turned it on".into()),
        bytes => Ok(format!("with {} of EPC to divide", Size(bytes))),
    }
}

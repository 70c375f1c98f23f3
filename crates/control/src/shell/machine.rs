//! The commands about the physical machine and the hypervisor itself.

use alloc::{boxed::Box, format, string::String};

use bulkhead_abi::trace::TraceEvent;
use bulkhead_hal::{COUNTER_VECTOR, KICK_VECTOR, MemoryUse, TIMER_VECTOR};
use bulkhead_types::HostPhys;
use bulkhead_vmm::vcpu_shared::REASONS;
use x86::irq::{MACHINE_CHECK_VECTOR, NONMASKABLE_INTERRUPT_VECTOR};

use super::answer::{Outcome, hex_dump, ioapic_table, later, lines, table};
use super::arguments::{Arguments, Error};
use crate::diagnostics::{LogSinks, Sink};

pub fn interrupts(arguments: &mut Arguments) -> Outcome {
    let (machine, cpus) = (arguments.vmm.maintenance, 0..arguments.vmm.cpus.count());
    let heading: String = cpus.clone().map(|cpu| format!("{:>11}", format!("CPU{cpu}"))).collect();
    let counts = |vector| cpus.clone().map(move |cpu| machine.interrupt_count(cpu, vector));
    let row = |vector| {
        let source = match vector {
            NONMASKABLE_INTERRUPT_VECTOR => "NMI",
            MACHINE_CHECK_VECTOR => "machine check",
            TIMER_VECTOR => "timer",
            KICK_VECTOR => "kick",
            COUNTER_VECTOR => "counter",
            u8::MAX => "spurious",
            _ => "device",
        };
        let counts: String = counts(vector).map(|count| format!("{count:>11}")).collect();
        format!("{vector:#04x} {source:13}{counts}")
    };
    let used = (0..=u8::MAX).filter(|&vector| counts(vector).any(|count| count != 0));
    Ok(table(&format!("{:18}{heading}", "VECTOR"), used.map(row)))
}

pub fn passthrough(arguments: &mut Arguments) -> Outcome {
    let mut text = String::new();
    _ = arguments.vmm.pci.passthrough.describe_interrupts(&mut text);
    if text.is_empty() {
        text.push_str("no interrupt is passed through");
    }
    Ok(lines(text.lines().map(String::from)))
}

pub fn pci(arguments: &mut Arguments) -> Outcome {
    let mut text = String::new();
    _ = arguments.vmm.pci.describe(&mut text);
    Ok(lines(text.lines().map(String::from)))
}

pub fn ioapic(arguments: &mut Arguments) -> Outcome {
    Ok(ioapic_table(arguments.vmm.maintenance.ioapic_entries()))
}

pub fn memory_use(arguments: &mut Arguments) -> Outcome {
    let MemoryUse { kept, heap, free } = arguments.vmm.maintenance.memory_use();
    let (kept, free) = (kept / 1024, free / 1024);
    Ok(lines([format!("kept {kept} KiB, heap in use {heap} bytes, free {free} KiB")]))
}

pub fn log_levels(arguments: &mut Arguments) -> Outcome {
    const SINKS: [Sink; 3] = [Sink::Console, Sink::Rings, Sink::TraceHub];
    let log = &arguments.vmm.diagnostics.log;
    let mut levels = SINKS.map(|sink| log.threshold(sink));
    for level in &mut levels {
        *level = arguments.optional(Arguments::number)?.unwrap_or(*level);
        if *level > LogSinks::MOST_DETAIL {
            return Err(Error::Number(format!("{level}")));
        }
    }
    SINKS.into_iter().zip(levels).for_each(|(sink, level)| log.set_threshold(sink, level));
    let [console, rings, hub] = levels;
    Ok(lines([format!(
        "console {console}, rings {rings}, hub {hub} (3 errors, 4 warnings, 5 information, 6 and 7 details)"
    )]))
}

/// `bulkhead trace` reads this format.
pub fn trace(arguments: &mut Arguments) -> Outcome {
    let vmm = arguments.vmm;
    if !vmm.scenario.hypervisor.tracing {
        return Err(Error::Forbidden("tracing"));
    }
    let row = |event| {
        let TraceEvent { tsc, id: [reason, vcpu, vm, ..], cpu, values: [cost, detail], .. } = event;
        let (vm, reason) = (&vmm.scenario.vms[usize::from(vm)].name, REASONS[usize::from(reason)]);
        format!("trace {cpu} {tsc} {cost} {vm} {vcpu} {reason} {detail:#x}\n")
    };
    let rows = vmm.diagnostics.tracers.iter().flat_map(|tracer| tracer.events()).map(row);
    let begin = lines([format!("trace begin {}", vmm.host.ticks_per_second())]);
    Ok(Box::new(begin.chain(rows).chain(lines(["trace end".into()]))))
}

pub fn cpuid(arguments: &mut Arguments) -> Outcome {
    let (leaf, subleaf) = (arguments.hex()?, arguments.optional(Arguments::hex)?);
    let [eax, ebx, ecx, edx] = arguments.vmm.host.cpuid(leaf, subleaf.unwrap_or(0));
    Ok(lines([format!("eax {eax:08x}  ebx {ebx:08x}  ecx {ecx:08x}  edx {edx:08x}")]))
}

pub fn read_memory(arguments: &mut Arguments) -> Outcome {
    let access = arguments.need_host_access()?;
    let (address, length) = (arguments.hex()?, arguments.optional(Arguments::number)?);
    Ok(hex_dump(address, length, move |address, row| {
        access.read_memory(HostPhys::new(address), row)
    }))
}

pub fn write_memory(arguments: &mut Arguments) -> Outcome {
    let access = arguments.need_host_access()?;
    let (address, value) = (arguments.hex()?, arguments.hex::<u64>()?);
    let size: usize = arguments.optional(Arguments::number)?.unwrap_or(4);
    let bytes = value.to_le_bytes();
    let (bytes, excess) =
        bytes.split_at_checked(size).filter(|_| size.is_power_of_two()).ok_or(Error::Usage)?;
    if excess.iter().any(|&byte| byte != 0) {
        return Err(Error::Number(format!("{value:#x}")));
    }
    let written = access.write_memory(HostPhys::new(address), bytes);
    written.map(|()| lines([])).ok_or(Error::Unmapped(address))
}

pub fn read_msr(arguments: &mut Arguments) -> Outcome {
    arguments.need_host_access()?;
    let (cpu, msr) = (arguments.cpu()?, arguments.hex()?);
    let host = arguments.vmm.host;
    access_msr(arguments, cpu, msr, move || host.read_msr(msr))
}

pub fn write_msr(arguments: &mut Arguments) -> Outcome {
    let access = arguments.need_host_access()?;
    let (cpu, msr, value) = (arguments.cpu()?, arguments.hex()?, arguments.hex()?);
    access_msr(arguments, cpu, msr, move || access.write_msr(msr, value).map(|()| value))
}

fn access_msr(
    arguments: &Arguments,
    cpu: usize,
    msr: u32,
    access: impl FnOnce() -> Option<u64> + Send + 'static,
) -> Outcome {
    let call = arguments.vmm.cpus.call(cpu, move || match access() {
        Some(value) => format!("CPU {cpu}: MSR {msr:#x} = {value:#x}"),
        None => format!("error: CPU {cpu} refuses that access to MSR {msr:#x}"),
    });
    Ok(later(move || call.result().map(|line| lines([line.clone()]))))
}

pub fn reboot(arguments: &mut Arguments) -> Outcome {
    arguments.vmm.maintenance.reboot()
}

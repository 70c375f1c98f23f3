//! The commands about the physical machine and the hypervisor itself.

use alloc::{boxed::Box, format, vec::Vec};

use bulkhead_abi::trace::TraceEvent;
use bulkhead_hal::{COUNTER_VECTOR, KICK_VECTOR, MemoryUse, TIMER_VECTOR};
use bulkhead_types::{HostPhys, PAGE_SIZE, task::yield_now};
use bulkhead_vmm::{sched::Activity, vcpu_shared::REASONS};
use x86::irq::{MACHINE_CHECK_VECTOR, NONMASKABLE_INTERRUPT_VECTOR};

use super::answer::{Answer, Outcome, hex_dump, ioapic_table, later, lines, row_of_cells, table};
use super::arguments::{Arguments, Error};
use crate::diagnostics::{LogSinks, Sink};

pub fn interrupts(arguments: &mut Arguments) -> Outcome {
    let (machine, cpus) = (arguments.vmm.maintenance, arguments.vmm.cpus.count());
    let heading = row_of_cells(format!("{:18}", "VECTOR"), cpus, |cpu| {
        format!("{:>11}", format!("CPU{cpu}"))
    });
    let row = move |vector: u8| {
        let source = match vector {
            NONMASKABLE_INTERRUPT_VECTOR => "NMI",
            MACHINE_CHECK_VECTOR => "machine check",
            TIMER_VECTOR => "timer",
            KICK_VECTOR => "kick",
            COUNTER_VECTOR => "counter",
            u8::MAX => "spurious",
            _ => "device",
        };
        let count = move |cpu| format!("{:>11}", machine.interrupt_count(cpu, vector));
        row_of_cells(format!("{vector:#04x} {source:13}"), cpus, count)
    };
    Ok(later(async move {
        let mut used = Vec::new();
        for vector in 0..=u8::MAX {
            if (0..cpus).any(|cpu| machine.interrupt_count(cpu, vector) != 0) {
                used.push(vector);
            }
            yield_now().await;
        }
        Answer::Text(Box::new(heading.chain(used.into_iter().flat_map(row))))
    }))
}

pub fn passthrough(arguments: &mut Arguments) -> Outcome {
    let mut rows = arguments.vmm.pci.passthrough.describe_interrupts();
    let first = rows.next().unwrap_or_else(|| "no interrupt is passed through".into());
    Ok(lines([first].into_iter().chain(rows)))
}

pub fn pci(arguments: &mut Arguments) -> Outcome {
    Ok(lines(arguments.vmm.pci.describe()))
}

pub fn ioapic(arguments: &mut Arguments) -> Outcome {
    Ok(ioapic_table(arguments.vmm.maintenance.ioapic_entries()))
}

pub fn quotas(arguments: &mut Arguments) -> Outcome {
    let vmm = arguments.vmm;
    let rows = vmm.scenario.vms.iter().enumerate().map(|(id, vm)| {
        let quota = vmm.memory.quota(id);
        let [used, limit] = [quota.used(), quota.limit()].map(|frames| frames * PAGE_SIZE / 1024);
        format!("{:16} {used:>10} {limit:>10}", vm.name)
    });
    Ok(table("VM                 USED KIB  LIMIT KIB", rows))
}

pub fn stretches(arguments: &mut Arguments) -> Outcome {
    let vmm = arguments.vmm;
    if !vmm.scenario.hypervisor.tracing {
        return Err(Error::Forbidden("tracing"));
    }
    let name = |vm: usize| &vmm.scenario.vms[vm].name;
    let gauges = vmm.diagnostics.tracers.iter().filter_map(|tracer| tracer.stretches.as_ref());
    let rows = gauges.enumerate().map(move |(cpu, gauge)| {
        let (ticks, activity) = gauge.take_longest();
        let doing = match activity {
            Activity::Loop => "its loop".into(),
            Activity::Housekeeping => "housekeeping".into(),
            Activity::Devices(vm) => format!("{}: timers", name(vm)),
            Activity::Chore(vm) => format!("{}: long work", name(vm)),
            Activity::Exit(vm, reason) => format!("{}: {}", name(vm), REASONS[reason]),
        };
        format!("{cpu:>3} {ticks:>8}  {doing}")
    });
    Ok(table("CPU  LONGEST  DOING", rows))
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
        format!("trace {cpu} {tsc} {cost} {vm} {vcpu} {reason} {detail:#x}")
    };
    Ok(later(async move {
        let mut of_cpus = Vec::new();
        for tracer in vmm.diagnostics.tracers.iter() {
            of_cpus.push(tracer.events().await);
        }
        let rows = of_cpus.into_iter().flat_map(|events| events.into_iter().rev()).map(row);
        let begin = format!("trace begin {}", vmm.host.ticks_per_second());
        lines([begin].into_iter().chain(rows).chain(["trace end".into()]))
    }))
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
    Ok(later(async move { lines([call.wait().await.clone()]) }))
}

pub fn reboot(arguments: &mut Arguments) -> Outcome {
    arguments.vmm.maintenance.reboot()
}

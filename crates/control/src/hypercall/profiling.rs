//! The commands of the profiling call.

use alloc::{boxed::Box, vec::Vec};

use bulkhead_abi::{Errno, pad_text, profiling::*};
use bulkhead_hal::Host;
use bulkhead_types::{GuestPhys, ensure, task::yield_now};
use bulkhead_vmm::vm::Vm;
use zerocopy::IntoBytes;

use super::call::{Call, Failure, Outcome};
use crate::diagnostics::{Profiler, Programme, check_operations};
use crate::table::VmTable;

pub fn command(
    call: &mut Call,
    profiler: &'static Profiler,
    vms: &VmTable,
    host: &dyn Host,
) -> Outcome {
    ensure(vms.scenario.hypervisor.profiling, Errno::NotPermitted)?;
    let address = call.address(1);
    let outcome = match Command::try_from(call.parameters[0]).map_err(|_| Errno::NotPermitted)? {
        Command::RunMsrOperations => run_batches(call, address, profiler),
        Command::ListVms => list_vms(call, address, vms),
        Command::GetVersion => version(call, address),
        Command::GetSwitches => get_switches(call, address, profiler),
        Command::SetSwitches => set_switches(call, address, profiler),
        Command::ConfigureSampling => configure_sampling(call, address, profiler),
        Command::ConfigureSwitchTracing => configure_switch_tracing(call, address, profiler),
        Command::HostCpuid => cpuid(call, address, host),
        Command::GetStatus => call.copy_to_guest(address, profiler.statuses().as_slice()),
    };
    // This call alone reports a bad pointer as it does a bad field.
    match outcome {
        Err(Failure::Refused(Errno::Fault)) => Err(Errno::Invalid.into()),
        outcome => outcome,
    }
}

fn run_batches(call: &mut Call, address: GuestPhys, profiler: &'static Profiler) -> Outcome {
    const SIZE: usize = size_of::<MsrBatch>();
    let count = profiler.cpu_count();
    ensure(call.caller.ram().is_writable(address, count * SIZE), Errno::Fault)?;
    let ram = Box::new(call.caller.vm().ram());
    call.answer_later(async move {
        let mut requested = Vec::with_capacity(count);
        for cpu in 0..count {
            let batch: MsrBatch = ram.copy_from_guest(address + cpu * SIZE)?;
            if batch.state == BatchState::Requested as u32 {
                let operations = batch.operations.get(..batch.count as usize);
                check_operations(operations.ok_or(Errno::Invalid)?)?;
                requested.push((cpu, batch));
            }
            yield_now().await;
        }
        for (cpu, batch) in &mut requested {
            profiler.run_batch(*cpu, batch).await;
            ram.copy_to_guest(address + *cpu * SIZE, batch)?;
            yield_now().await;
        }
        Ok(())
    })
}

fn list_vms(call: &Call, address: GuestPhys, vms: &VmTable) -> Outcome {
    let describe = |vm: &Vm| {
        let mut entry = VmEntry {
            vm_id: vms.relative_id(vm.config.id)?,
            name: pad_text(vm.name()).unwrap_or_default(),
            ..VmEntry::default()
        };
        for (slot, vcpu) in entry.vcpus.iter_mut().zip(vm.vcpus.iter()) {
            *slot =
                VcpuEntry { vcpu: vcpu.index as u16, cpu: vcpu.cpu as u16, apic_id: vcpu.apic_id };
            entry.vcpu_count += 1;
        }
        Some(entry)
    };
    let public = vms.iter().filter(|vm| !vm.config.is_private());
    let entries: Vec<_> = public.filter_map(|vm| describe(&vm)).collect();
    let count = entries.len() as u32;
    call.copy_to_guest(address, [count.as_bytes(), entries.as_bytes()].concat().as_slice())
}

fn version(call: &Call, address: GuestPhys) -> Outcome {
    let features = Programme::FEATURES.bits();
    call.copy_to_guest(address, &Version { major: 1, minor: 0, features, reserved: 0 })
}

fn get_switches(call: &Call, address: GuestPhys, profiler: &Profiler) -> Outcome {
    let switches = call.copy_from_guest::<Switches>(address)?;
    let collector = Collector::try_from(switches.collector)? as usize;
    let features = profiler.programme.lock().features[collector].bits();
    call.copy_to_guest(address, &Switches { features, ..switches })
}

fn set_switches(call: &mut Call, address: GuestPhys, profiler: &'static Profiler) -> Outcome {
    let switches = call.copy_from_guest::<Switches>(address)?;
    let collector = Collector::try_from(switches.collector)?;
    let features = Features::from_bits_retain(switches.features);
    let offered = match collector {
        Collector::Sampling => Programme::FEATURES,
        Collector::Power => Features::SWITCH_TRACING,
    };
    ensure(offered.contains(features), Errno::Invalid)?;
    profiler.programme.lock().features[collector as usize] = features;
    call.answer_later(async move {
        for deployment in profiler.deploy() {
            deployment.wait().await;
        }
        Ok(())
    })
}

/// Like switch tracing, it takes effect when the switches are next set.
fn configure_sampling(call: &Call, address: GuestPhys, profiler: &Profiler) -> Outcome {
    let setup = call.copy_from_guest::<SamplingSetup>(address)?;
    ensure(setup.groups == 1, Errno::Invalid)?;
    let lists = [setup.initial, setup.start, setup.stop, setup.entry, setup.exit];
    check_operations(lists.as_flattened())?;
    profiler.programme.lock().sampling = setup;
    Ok(())
}

fn configure_switch_tracing(call: &Call, address: GuestPhys, profiler: &Profiler) -> Outcome {
    let setup = call.copy_from_guest::<SwitchTracingSetup>(address)?;
    let collector = Collector::try_from(setup.collector)? as usize;
    check_operations([setup.initial, setup.entry, setup.exit].as_flattened())?;
    profiler.programme.lock().switch_tracing[collector] = setup;
    Ok(())
}

fn cpuid(call: &Call, address: GuestPhys, host: &dyn Host) -> Outcome {
    let query = call.copy_from_guest::<CpuidQuery>(address)?;
    let registers = host.cpuid(query.leaf, query.subleaf);
    call.copy_to_guest(address, &CpuidQuery { registers, ..query })
}

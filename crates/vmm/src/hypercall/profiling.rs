//! The commands of the profiling call.
//!
//! Its row is exclusive, so while it waits for another CPU none can be waiting for this one.

use alloc::vec::Vec;

use bulkhead_abi::{Errno, pad_text, profiling::*};
use zerocopy::IntoBytes;

use super::{Call, ensure, relative_id};
use crate::{
    cpu::Errand,
    diagnostics::{Profiler, check_operations, perform, public_cpus},
    vcpu::Vcpu,
    vm::Vm,
};

pub fn command(vcpu: &mut Vcpu, call: &Call) -> Result<(), Errno> {
    let (vmm, [command, address]) = (vcpu.vm.vmm, call.parameters);
    ensure(vmm.scenario.hypervisor.profiling, Errno::NotPermitted)?;
    let handler = match Command::try_from(command).map_err(|_| Errno::NotPermitted)? {
        Command::RunMsrOperations => run_batches,
        Command::ListVms => list_vms,
        Command::GetVersion => version,
        Command::GetSwitches => get_switches,
        Command::SetSwitches => set_switches,
        Command::ConfigureSampling => configure_sampling,
        Command::ConfigureSwitchTracing => configure_switch_tracing,
        Command::HostCpuid => cpuid,
        Command::GetStatus => status,
    };
    // This call alone reports a bad pointer as it does a bad field.
    match handler(vcpu, address) {
        Err(Errno::Fault) => Err(Errno::Invalid),
        result => result,
    }
}

/// The batch of a CPU that may not be profiled is left as it is.
fn run_batches(vcpu: &Vcpu, address: u64) -> Result<(), Errno> {
    let vmm = vcpu.vm.vmm;
    let mut batches = alloc::vec![MsrBatch::default(); vmm.cpus.len()];
    ensure(vcpu.ram.is_writable(address, batches.as_bytes().len()), Errno::Fault)?;
    vcpu.ram.read(address, batches.as_mut_bytes()).ok_or(Errno::Fault)?;
    let is_requested = |batch: &MsrBatch| batch.state == BatchState::Requested as u32;
    for batch in batches.iter().filter(|batch| is_requested(batch)) {
        check_operations(batch.operations.get(..batch.count as usize).ok_or(Errno::Invalid)?)?;
    }
    for cpu in public_cpus(vmm) {
        let mut batch = batches[cpu];
        if is_requested(&batch) {
            let job = move || {
                perform(vmm.host, &mut batch.operations[..batch.count as usize]);
                MsrBatch { state: BatchState::Handled as u32, ..batch }
            };
            batches[cpu] = *Errand::send(vmm, cpu, job).wait(vmm);
        }
    }
    vcpu.store(address, batches.as_slice())
}

fn list_vms(vcpu: &Vcpu, address: u64) -> Result<(), Errno> {
    let vmm = vcpu.vm.vmm;
    let describe = |vm: &Vm| {
        let mut entry = VmEntry {
            vm_id: relative_id(vmm, vm.id)?,
            name: pad_text(vm.name()).unwrap_or_default(),
            ..VmEntry::default()
        };
        for (slot, vcpu) in entry.vcpus.iter_mut().zip(&vm.vcpus) {
            *slot =
                VcpuEntry { vcpu: vcpu.index as u16, cpu: vcpu.cpu as u16, apic_id: vcpu.apic_id };
            entry.vcpu_count += 1;
        }
        Some(entry)
    };
    let public = vmm.vms().filter(|vm| !vm.is_private());
    let entries: Vec<_> = public.filter_map(|vm| describe(&vm)).collect();
    let count = entries.len() as u32;
    vcpu.store(address, [count.as_bytes(), entries.as_bytes()].concat().as_slice())
}

fn version(vcpu: &Vcpu, address: u64) -> Result<(), Errno> {
    let features = Profiler::FEATURES.bits();
    vcpu.store(address, &Version { major: 1, minor: 0, features, reserved: 0 })
}

fn get_switches(vcpu: &Vcpu, address: u64) -> Result<(), Errno> {
    let switches = vcpu.fetch::<Switches>(address)?;
    let collector = Collector::try_from(switches.collector)? as usize;
    let features = vcpu.vm.vmm.diagnostics.profiler.lock().features[collector].bits();
    vcpu.store(address, &Switches { features, ..switches })
}

fn set_switches(vcpu: &Vcpu, address: u64) -> Result<(), Errno> {
    let (vmm, switches) = (vcpu.vm.vmm, vcpu.fetch::<Switches>(address)?);
    let collector = Collector::try_from(switches.collector)?;
    let features = Features::from_bits_retain(switches.features);
    let offered = match collector {
        Collector::Sampling => Profiler::FEATURES,
        Collector::Power => Features::SWITCH_TRACING,
    };
    ensure(offered.contains(features), Errno::Invalid)?;
    let mut profiler = vmm.diagnostics.profiler.lock();
    profiler.features[collector as usize] = features;
    let errands = profiler.deploy(vmm);
    drop(profiler);
    errands.iter().for_each(|errand| *errand.wait(vmm));
    Ok(())
}

/// Like switch tracing, it takes effect when the switches are next set.
fn configure_sampling(vcpu: &Vcpu, address: u64) -> Result<(), Errno> {
    let setup = vcpu.fetch::<SamplingSetup>(address)?;
    ensure(setup.groups == 1, Errno::Invalid)?;
    let lists = [setup.initial, setup.start, setup.stop, setup.entry, setup.exit];
    check_operations(lists.as_flattened())?;
    vcpu.vm.vmm.diagnostics.profiler.lock().sampling = setup;
    Ok(())
}

fn configure_switch_tracing(vcpu: &Vcpu, address: u64) -> Result<(), Errno> {
    let setup = vcpu.fetch::<SwitchTracingSetup>(address)?;
    let collector = Collector::try_from(setup.collector)? as usize;
    check_operations([setup.initial, setup.entry, setup.exit].as_flattened())?;
    vcpu.vm.vmm.diagnostics.profiler.lock().switch_tracing[collector] = setup;
    Ok(())
}

fn cpuid(vcpu: &Vcpu, address: u64) -> Result<(), Errno> {
    let query = vcpu.fetch::<CpuidQuery>(address)?;
    let registers = vcpu.host.cpuid(query.leaf, query.subleaf);
    vcpu.store(address, &CpuidQuery { registers, ..query })
}

fn status(vcpu: &Vcpu, address: u64) -> Result<(), Errno> {
    let cpus = vcpu.vm.vmm.diagnostics.cpus.iter();
    vcpu.store(address, Vec::from_iter(cpus.map(|cpu| cpu.probe.status())).as_slice())
}

//! Every public item that the library crates had in release 2c6ac8f, under its path of that time.
//!
//! This stops compiling if one is removed, or moves and leaves no re-export.

#![allow(unused_imports)]

mod abi {
    use bulkhead_abi::{
        ApiVersion, CPUID_SIGNATURE, DEFAULT_UPCALL_VECTOR, DescriptorTable, Errno, GuestFlags,
        HardwareInfo, INVALID_VM_ID, Id, InterruptKind, InterruptMonitor, IrqLine, LineOperation,
        MAX_VCPUS, MemoryRegion, MmioDevice, MmioResource, MonitorCommand, Msi,
        PassthroughInterrupt, PciDevice, PlatformInfo, RegionAttributes, RegionBatch,
        RegionOperation, Translation, VcpuRegs, VirtualDevice, VirtualDeviceKind, VmCreation,
        WriteProtection, pad_text, padded_text,
    };
}

mod abi_failure {
    use bulkhead_abi::failure::{Kind, RECORDS, Record, offset};
}

mod abi_io {
    use bulkhead_abi::io::{Direction, IoKind, IoRequest, IoState};
}

mod abi_power {
    use bulkhead_abi::power::{CState, PState, Query, QueryKind};
}

mod abi_profiling {
    use bulkhead_abi::profiling::{
        BatchState, Collector, Command, CpuidQuery, Features, MsrAction, MsrBatch, MsrList,
        MsrOperation, RecordHeader, Sample, SamplingSetup, Status, SwitchRecord,
        SwitchTracingSetup, Switches, VcpuEntry, Version, VmEntry,
    };
}

mod abi_secure {
    use bulkhead_abi::secure::{
        KeyInfo, SECURE_MEMORY_BASE, SECURE_MEMORY_SIZE, SecureBoot, SecureStartup, Seed,
    };
}

mod abi_trace {
    use bulkhead_abi::trace::{
        BufferFlags, BufferHeader, BufferKind, BufferSetup, LOG_ELEMENT_SIZE, NpkCommand,
        NpkResult, NpkSetup, TraceEvent,
    };
}

mod devices {
    use bulkhead_devices::{
        AcpiPm, Board, Bus, BusError, ByteQueue, Decode, Device, Exit, InterruptControllers,
        IoApic, IrqTest, MAX_WAKES_PER_SECOND, Msi, Pic, Pit, PowerRequest, RedirectionEntry,
        ResetPorts, Rtc, Space, TIMER_LINE, Uart, Watchdog, Width, Window,
    };
}

mod devices_chardev {
    use bulkhead_devices::chardev::{Attributes, CharDevice, Mapped, Null, Zero, by_name};
}

mod devices_pci {
    use bulkhead_devices::pci::{
        Bar, BarAllocator, BarKind, Command, ConfigSpace, Doorbells, Identity, Inert, Ivshmem,
        MsiCapability, Msix, NoRoom, Occupied, PciBus, PciFunction, PciUart,
    };
}

mod devices_pci_registers {
    use bulkhead_devices::pci::registers::{
        ADDRESS_ENABLE, ADDRESS_PORT, BAR_COUNT, CAPABILITIES, COMMAND, Command, DATA_PORT,
        ECAM_SHIFT, EXTENDED_SIZE, HAS_CAPABILITIES, HEADER_SIZE, HEADER_TYPE, INTERRUPT_LINE,
        INTERRUPT_PIN, LEGACY_SIZE, MULTI_FUNCTION, REVISION, STATUS, SUBSYSTEM, VENDOR, bar,
    };
}

mod devices_pci_registers_capability {
    use bulkhead_devices::pci::registers::capability::{
        ADVANCED_FEATURES, EXPRESS, MSI, MSIX, POWER_MANAGEMENT, VENDOR_SPECIFIC,
    };
}

mod devices_rtc {
    use bulkhead_devices::rtc::{DateTime, Format, Rtc};
}

mod devices_rtc_registers {
    use bulkhead_devices::rtc::registers::{
        BATTERY, BATTERY_GOOD, CENTURY, CONTROL, Control, DATA_PORT, DAY, DIVIDER, DIVIDER_32_KHZ,
        DIVIDER_RATE, DIVIDER_TIME_BASE, EVENTS, Events, HOURS, HOURS_ALARM, INDEX_PORT, IRQ,
        MINUTES, MINUTES_ALARM, MONTH, NMI_MASK, SECONDS, SECONDS_ALARM, UPDATE_IN_PROGRESS,
        WEEKDAY, YEAR,
    };
}

mod emulator {
    use bulkhead_emulator::{
        GateEvent, Machine, Page, Paging, Pending, Ram, Stop, Suspended, TaskSwitchCause,
        Unsupported, code_address, emulate, emulate_mmio, hypercall_length, instruction_length,
        read_page, retire, software_interrupt, switch_task, warm_up, write_page,
    };
}

mod emulator_state {
    use bulkhead_emulator::state::{
        CpuState, Exception, Register, Segment, SegmentRegister, SegmentRights, TaskSwitchCause,
    };
}

mod emulator_state_gpr {
    use bulkhead_emulator::state::gpr::{R8, RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP};
}

mod loader {
    use bulkhead_loader::{
        Chunk, Cpu, Ecam, Error, Format, Image, IntxRoute, MemoryMap, Module, PciRoot, Plan,
        Platform, Raw, Region, RegionKind, SerialPort, plan,
    };
}

mod loader_layout {
    use bulkhead_loader::layout::{
        ECAM_BASE, FIRMWARE, HIGH_RAM_START, LEGACY_HOLE, LOW_RAM_END, PAGE_SIZE, PCI_HIGH_MEMORY,
        PCI_MEMORY, PCI_PORTS,
    };
}

mod platform {
    use bulkhead_platform::{FirmwareMemory, GIB, MIB, PAGE};
}

mod platform_acpi {
    use bulkhead_platform::acpi::{
        Acpi, Defect, Ecam, Error, Fadt, IoApic, IsaLine, Madt, PmTimer, Register, Signature,
        Tables, find_rsdp,
    };
}

mod platform_acpi_dmar {
    use bulkhead_platform::acpi::dmar::{BusesBehind, Dmar, ReservedMemory, Scope, Unit};
}

mod platform_clocks {
    use bulkhead_platform::clocks::{Calibration, Counter, NoClock, Problem, calibrate};
}

mod platform_frames {
    use bulkhead_platform::frames::{FramePool, MAX_SPLITS};
}

mod platform_memory_map {
    use bulkhead_platform::memory_map::{ADDRESS_LIMIT, Kind, MemoryMap, Region};
}

mod platform_multiboot {
    use bulkhead_platform::multiboot::{BootInfo, Error, MAGIC_V1, MAGIC_V2, Module};
}

mod platform_ranges {
    use bulkhead_platform::ranges::{RangeSet, round_in, round_out};
}

mod platform_rtc {
    use bulkhead_platform::rtc::{Clock, Cmos, Error};
}

mod platform_screen {
    use bulkhead_platform::screen::{Display, Screen};
}

mod platform_serial {
    use bulkhead_platform::serial::Location;
}

mod platform_virtualization {
    use bulkhead_platform::virtualization::{Cpu, Extension, Feature, Missing};
}

mod platform_virtualization_mitigations {
    use bulkhead_platform::virtualization::mitigations::{
        Defences, Mitigations, Weaknesses, has_spec_ctrl,
    };
}

mod platform_virtualization_svm {
    use bulkhead_platform::virtualization::svm::Capabilities;
}

mod platform_virtualization_vmx {
    use bulkhead_platform::virtualization::vmx::{
        Allowed, Capabilities, FeatureControl, FixedBits, OnEntry, OnExit, Paging, Pin, Primary,
        Secondary,
    };
}

mod scenario {
    use bulkhead_scenario::{
        Bdf, COM_PORTS, CState, CacheAllocation, ClassOfService, Console, ConsoleBackend,
        DecodeError, Device, DeviceKind, ENCODING_VERSION, EmulatedDevice, EmulatedKind, Emulator,
        ErrorHandler, FILE_VERSION, FarEnd, Flag, Gdb, Hypervisor, Image, InterruptPassthrough,
        LinkEnd, LogLevel, MAGIC, MAX_CPUS, MAX_ENCODED_BYTES, MAX_VMS, Machine, Mitigations,
        MmioPassthrough, Module, OnCrash, PState, Passthrough, PciFunction, PciPassthrough, Peer,
        PortPassthrough, Power, Problem, Report, SECURE_WORLD_MEMORY, Scenario, SeedSource,
        SerialLink, Severity, SharedMemory, Size, Space, Uart, Uuid, ValueError, Virtio,
        VirtioKind, Vm, VmKind, WhenStopped, Window, decode, encode, module_has_tag, placed, seal,
        validate,
    };
}

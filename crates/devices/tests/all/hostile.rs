//! A guest that does to the devices whatever a string of bytes says. The fuzzer runs it too.

use bulkhead_devices::{Board, MAX_WAKES_PER_SECOND, Space, Width};

use crate::machine::{MILLISECOND, Machine, SECOND};

/// The PIT, the RTC, two watchdogs, the ACPI timer, and two deadlines in each of four UARTs.
const TIMERS: u64 = 13;

/// Panics if a device does, or if the devices ask for a storm of wake-ups.
pub fn play(script: &[u8]) {
    let machine = &Machine::new();
    let windows: Vec<_> = machine.bus.windows().map(|(_, window)| window).collect();
    for &[action, device, offset, low, high, shift] in script.as_chunks().0 {
        let window = windows[usize::from(device) % windows.len()];
        // One address on each side, for accesses that straddle an edge.
        let address = window.base + u64::from(offset) % (window.size + 2) - 1;
        let narrowest = if window.space == Space::Port {
            Width::Byte
        } else {
            Width::Dword
        };
        let width = Width::from_bytes(usize::from(action >> 4)).unwrap_or(narrowest);
        let value =
            u64::from(u16::from_le_bytes([low, high])).rotate_left(u32::from(shift / 64) * 8);
        match action % 16 {
            0..7 => {
                _ = machine
                    .bus
                    .write(machine, window.space, address, width, value)
            }
            7..10 => {
                let value = machine.bus.read(machine, window.space, address, width);
                assert!(value.is_none_or(|value| value <= width.mask()));
            }
            10 => {
                let wakes = machine.pass(MILLISECOND);
                assert!(
                    wakes <= TIMERS + MAX_WAKES_PER_SECOND * 2 * MILLISECOND / SECOND,
                    "{wakes} wake-ups"
                );
            }
            11 => {
                machine.now.set(
                    machine
                        .now()
                        .saturating_add(u64::from(low) << (shift % 52))
                        .min(1 << 63),
                );
                machine.tick();
            }
            12 => {
                let cable = &machine.cables[usize::from(device % 2)];
                cable.to_guest.push(&[low; 255][..offset.into()]);
                cable.from_guest.pop(&mut [0; 255][..high.into()]);
                machine.tick();
            }
            13 => _ = machine.controllers.pic.acknowledge(machine),
            14 => _ = machine.controllers.ioapic.end_of_interrupt(machine, low),
            _ if low == 0 => machine.bus.reset(machine),
            _ => machine.acpi.press_power_button(machine),
        }
        assert_eq!(machine.heard.borrow().intr, machine.controllers.pic.intr());
    }
}

//! From a segment and an offset to bytes, in RAM or in a device.
//!
//! Locating an operand makes every check that can fault, so loading or storing it cannot.

use core::ops::Range;

use x86_64::registers::{control::Cr0Flags, debug::BreakpointCondition, rflags::RFlags};

use crate::{
    Machine, Pending, Stop, Unsupported,
    alu::{bits, mask},
    context::{EmulationContext, wrap},
    paging::{Access, Actor},
    ram::{WORD, page_offset, page_room, read_page, write_page},
    state::{CpuState, Exception, SegmentRegister, SegmentRights},
};

/// Where an operand lies in guest-physical memory.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Place {
    pub size: usize,
    first: u64,
    /// The page after `first`, if the operand reaches it.
    second: u64,
}

impl Place {
    /// Each page's share: its address, and which bytes of the operand it holds.
    fn pieces(self) -> impl Iterator<Item = (u64, Range<usize>)> {
        let split = self.size.min(page_room(self.first));
        [(self.first, 0..split), (self.second, split..self.size)]
            .into_iter()
            .filter(|(_, bytes)| !bytes.is_empty())
    }
}

/// Cuts a piece into accesses of the sizes that devices know, the largest first.
fn device_accesses(address: u64, bytes: Range<usize>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let mut start = bytes.start;
    core::iter::from_fn(move || {
        let size = 1 << (bytes.end - start).min(WORD).checked_ilog2()?;
        let access = (address + (start - bytes.start) as u64, start..start + size);
        start += size;
        Some(access)
    })
}

impl<M: Machine> EmulationContext<'_, M> {
    /// The linear address of `size` bytes, if their segment allows the access.
    pub fn linear(
        &self,
        register: SegmentRegister,
        offset: u64,
        size: usize,
        access: Access,
    ) -> Result<u64, Exception> {
        let fault = match register {
            SegmentRegister::Ss => Exception::with_code(Exception::STACK_FAULT, 0),
            _ => Exception::GENERAL_PROTECTION,
        };
        let extent = size as u64 - 1;
        if self.bitness == 64 {
            let linear = offset.wrapping_add(match register {
                SegmentRegister::Fs | SegmentRegister::Gs => self.cpu().segment(register).base,
                _ => 0,
            });
            let canonical = self.paging.is_canonical(linear)
                && self.paging.is_canonical(linear.wrapping_add(extent));
            return canonical.then_some(linear).ok_or(fault);
        }
        let segment = self.cpu().segment(register);
        let (rights, limit) = (segment.rights, u64::from(segment.limit));
        let permitted = !rights.contains(SegmentRights::UNUSABLE)
            && match access {
                Access::Read => rights.is_readable(),
                Access::Write => rights.is_writable(),
                Access::Fetch => true,
            };
        let direction = rights & (SegmentRights::CODE | SegmentRights::EXPAND_DOWN);
        let last = offset.saturating_add(extent);
        let inside = if direction == SegmentRights::EXPAND_DOWN {
            let top = if rights.contains(SegmentRights::DEFAULT_32) {
                u64::from(u32::MAX)
            } else {
                u64::from(u16::MAX)
            };
            offset > limit && last <= top
        } else {
            // A flat segment lets an operand wrap around.
            last <= limit || segment.limit == u32::MAX
        };
        if !inside || (!permitted && self.is_protected()) {
            return Err(fault);
        }
        Ok(self.wrap(segment.base.wrapping_add(offset)))
    }

    /// Locates an operand of at most 16 bytes.
    pub fn locate(
        &mut self,
        register: SegmentRegister,
        offset: u64,
        size: usize,
        access: Access,
    ) -> Result<Place, Exception> {
        let linear = self.linear(register, offset, size, access)?;
        let checks_alignment = self.privilege == 3
            && self.paging.cr0.contains(Cr0Flags::ALIGNMENT_MASK)
            && self.flags.contains(RFlags::ALIGNMENT_CHECK);
        if checks_alignment && size <= WORD && !linear.is_multiple_of(size as u64) {
            return Err(Exception::ALIGNMENT_CHECK);
        }
        use BreakpointCondition::{DataReadsWrites, DataWrites};
        match access {
            Access::Write => self.watch(linear, size, &[DataReadsWrites, DataWrites]),
            _ => self.watch(linear, size, &[DataReadsWrites]),
        }
        if let Some(place) = self.cache.places.get((linear, size, access)) {
            return Ok(place);
        }
        let place = self.place(linear, self.bitness, size, access, self.actor())?;
        Ok(self.cache.places.keep((linear, size, access), place))
    }

    /// Locates part of a descriptor table or TSS, which the CPU reaches as the supervisor. These
    /// must be in RAM, so that no device can leave a task switch half done.
    pub fn locate_system(
        &self,
        base: u64,
        offset: u64,
        size: usize,
        access: Access,
    ) -> Result<Place, Stop> {
        let bitness = if self.paging.is_long_mode() { 64 } else { 32 };
        let linear = base.wrapping_add(offset);
        self.in_ram(self.place(linear, bitness, size, access, Actor::Supervisor)?, access)
    }

    pub fn in_ram(&self, place: Place, access: Access) -> Result<Place, Stop> {
        match self.device_address(place, access) {
            Some(address) => Err(Unsupported::TableOutsideRam(address).into()),
            None => Ok(place),
        }
    }

    pub fn read_system(&self, base: u64, offset: u64, size: usize) -> Result<u64, Stop> {
        let place = self.locate_system(base, offset, size, Access::Read)?;
        Ok(self.value_in_ram(place) as u64)
    }

    fn place(
        &self,
        linear: u64,
        bitness: u32,
        size: usize,
        access: Access,
        actor: Actor,
    ) -> Result<Place, Exception> {
        let translate = |at| self.paging.translate(self.machine, wrap(at, bitness), access, actor);
        let first = translate(linear)?;
        let second = if size > page_room(linear) {
            translate(linear.wrapping_add(page_room(linear) as u64))?
        } else {
            first
        };
        Ok(Place { size, first, second })
    }

    pub fn actor(&self) -> Actor {
        if self.privilege == 3 {
            Actor::User
        } else if self.flags.contains(RFlags::ALIGNMENT_CHECK) {
            Actor::SupervisorForUser
        } else {
            Actor::Supervisor
        }
    }

    /// The first address in `place` at which the access would reach a device.
    pub fn device_address(&self, place: Place, access: Access) -> Option<u64> {
        let mut addresses = place.pieces().map(|(address, _)| address);
        addresses.find(|&address| match access {
            Access::Write => self.machine.writable_page(address).is_none(),
            _ => self.machine.page(address).is_none(),
        })
    }

    pub fn load(&mut self, place: Place) -> Result<u128, Pending> {
        let mut value = match self.cache.contents.get(place) {
            Some(value) => value,
            None => self.cache.contents.keep(place, self.value_in_ram(place)),
        };
        for (address, piece) in place.pieces() {
            if self.machine.page(address).is_none() {
                for (address, part) in device_accesses(address, piece) {
                    let read = self.machine.read_mmio(address, part.len() as u8)?;
                    value |= u128::from(read & mask(part.len())) << bits(part.start);
                }
            }
        }
        Ok(value)
    }

    pub fn store(&mut self, place: Place, value: u128) -> Result<(), Pending> {
        // Devices go first, so that RAM is untouched if an access has to wait for the device model.
        for (address, piece) in place.pieces() {
            if self.machine.writable_page(address).is_none() {
                for (address, part) in device_accesses(address, piece) {
                    let written = (value >> bits(part.start)) as u64 & mask(part.len());
                    self.machine.write_mmio(address, part.len() as u8, written)?;
                }
            }
        }
        self.write_ram(place, &value.to_le_bytes());
        Ok(())
    }

    /// Bytes that lie outside RAM are zero.
    pub fn value_in_ram(&self, place: Place) -> u128 {
        let mut bytes = [0; size_of::<u128>()];
        self.read_ram(place, &mut bytes);
        u128::from_le_bytes(bytes)
    }

    pub fn read_ram(&self, place: Place, bytes: &mut [u8]) {
        for (address, piece) in place.pieces() {
            if let Some(page) = self.machine.page(address) {
                read_page(page, page_offset(address), &mut bytes[piece]);
            }
        }
    }

    pub fn write_ram(&self, place: Place, bytes: &[u8]) {
        for (address, piece) in place.pieces() {
            if let Some(page) = self.machine.writable_page(address) {
                write_page(page, page_offset(address), &bytes[piece]);
            }
        }
    }
}

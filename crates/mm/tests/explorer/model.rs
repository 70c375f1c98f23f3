//! The operations, and the rights that each gives and takes. Nothing here asks `mm`.

use std::ops::Range;

use bulkhead_abi::secure::{SECURE_MEMORY_BASE, SECURE_MEMORY_SIZE};
use bulkhead_mm::Walker;

use crate::reach::{Reach, Span};

pub const PAGE: u64 = 4096;
pub const LARGE: u64 = 2 << 20;

pub const LENDER: usize = 0;
pub const BORROWER: usize = 1;
/// A borrower with a secure world.
pub const TRUSTING: usize = 2;
/// It has RAM of its own, and a secure world.
pub const PARTITION: usize = 3;
pub const VMS: usize = 4;

const fn span(start: u64, size: u64, target: u64) -> Span {
    Span { start, size, target, writable: true }
}

/// The lender and the partition alone have RAM, which is two large pages at address 0.
pub fn own_ram(vm: usize) -> Option<Span> {
    [LENDER, PARTITION].contains(&vm).then(|| span(0, 2 * LARGE, (vm as u64 + 1) << 28))
}

pub fn secure_ram(vm: usize) -> Option<Span> {
    let ram = span(SECURE_MEMORY_BASE, SECURE_MEMORY_SIZE, (vm as u64 + 8) << 28);
    [TRUSTING, PARTITION].contains(&vm).then_some(ram)
}

/// The lender has mapped this, but it is shared with the partition and with no borrower.
pub const SHARED: Span = span(2 * LARGE, PAGE, 0x6000_0000);
pub const REGISTERS: u64 = 0xfe00_0000;

#[derive(Clone, Copy, Debug)]
pub enum Loan {
    Lend { start: u64, size: u64, source: u64 },
    Revoke { start: u64, size: u64 },
}

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Create,
    /// Takes its device, clears its address space and drops it.
    Destroy,
    /// Builds its DMA table, and lets a device use it.
    Attach,
    Batch(&'static [Loan]),
    SetWritable(u64, bool),
    /// The device goes to this VM.
    TakeDevice,
    /// Any VM may try, whether or not it has the device.
    MoveBar(u64),
    MapShared(u64),
    OpenSecureRam,
    /// Seals a new trusted OS of one page at this address.
    Seal(u64),
    /// Seals a saved one again.
    Restore(u64),
    Unseal,
    Scrub,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Secure {
    /// Its RAM may hold anything, and nobody has it.
    #[default]
    Shut,
    Open,
    Sealed,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Vm {
    pub exists: bool,
    pub is_attached: bool,
    /// Its own, or lent. It includes the pages that a sealed image came from.
    pub ram: Reach,
    /// The address of such a page, until another loan takes its place.
    pub hidden: Option<u64>,
    /// What was there when it was sealed. `mm` remembers that, so it tells two states apart.
    image: Vec<Span>,
    pub bar: Option<Span>,
    pub shared: Option<Span>,
    pub secure: Secure,
    /// Opening ran out of frames, and has left a part of the secure world's RAM open.
    pub is_ajar: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Model {
    pub vms: [Vm; VMS],
    pub device_owner: Option<usize>,
}

pub fn page_at(start: u64) -> Range<u64> {
    start..start + PAGE
}

impl Model {
    /// Whether the layers above `mm` can ask for this now.
    pub fn is_possible(&self, id: usize, operation: Operation) -> bool {
        let vm = &self.vms[id];
        let has_image =
            |start| start == SECURE_MEMORY_BASE || !vm.ram.within(page_at(start)).is_empty();
        match operation {
            Operation::Create => !vm.exists,
            _ if !vm.exists => false,
            Operation::Attach => !vm.is_attached,
            Operation::TakeDevice => self.device_owner != Some(id),
            Operation::OpenSecureRam | Operation::Scrub => vm.secure != Secure::Sealed,
            Operation::Seal(start) => vm.secure == Secure::Open && has_image(start),
            Operation::Restore(_) => vm.secure == Secure::Shut,
            Operation::Unseal => vm.secure == Secure::Sealed,
            _ => true,
        }
    }

    /// Each state that an operation passes through if it is granted.
    pub fn steps(&self, id: usize, operation: Operation) -> Vec<Self> {
        let mut next = self.clone();
        let vm = &mut next.vms[id];
        match operation {
            Operation::Create => {
                vm.exists = true;
                vm.ram = Reach(own_ram(id).into_iter().collect());
            }
            Operation::Destroy => {
                *vm = Vm::default();
                next.device_owner.take_if(|owner| *owner == id);
            }
            Operation::Attach => vm.is_attached = true,
            Operation::Batch(loans) => {
                let step = |&loan: &Loan| {
                    next.vms[id].change_loan(loan);
                    next.clone()
                };
                return loans.iter().map(step).collect();
            }
            Operation::SetWritable(page, writable) => {
                let lent = vm.ram.within(page_at(page));
                lent.into_iter().for_each(|span| vm.ram.insert(Span { writable, ..span }));
            }
            Operation::TakeDevice => {
                next.vms.iter_mut().for_each(|vm| vm.bar = None);
                next.device_owner = Some(id);
            }
            Operation::MoveBar(start) => {
                vm.bar = (self.device_owner == Some(id)).then_some(span(start, PAGE, REGISTERS));
            }
            Operation::MapShared(start) => {
                vm.shared = [LENDER, PARTITION].contains(&id).then_some(Span { start, ..SHARED });
            }
            Operation::OpenSecureRam => {
                // Whatever was lent in its place makes way.
                vm.ram.remove(SECURE_MEMORY_BASE..SECURE_MEMORY_BASE + SECURE_MEMORY_SIZE);
                (vm.secure, vm.is_ajar) = (Secure::Open, false);
            }
            Operation::Seal(start) | Operation::Restore(start) => {
                vm.ram.remove(SECURE_MEMORY_BASE..SECURE_MEMORY_BASE + SECURE_MEMORY_SIZE);
                (vm.secure, vm.is_ajar) = (Secure::Sealed, false);
                vm.image = vm.ram.within(page_at(start));
                vm.hidden = vm.image.first().map(|image| image.start);
            }
            Operation::Unseal => vm.shut(),
            Operation::Scrub => {}
        }
        vec![next]
    }

    /// The state after an operation that failed. That of a loan changes nothing.
    pub fn refused(&self, id: usize, operation: Operation) -> Self {
        let mut next = match operation {
            Operation::Create
            | Operation::Attach
            | Operation::Batch(_)
            | Operation::SetWritable(..) => {
                return self.clone();
            }
            _ => self.steps(id, operation).remove(0),
        };
        let vm = &mut next.vms[id];
        match operation {
            Operation::MoveBar(_) => vm.bar = None,
            Operation::MapShared(_) => vm.shared = None,
            _ => {
                vm.shut();
                vm.is_ajar = matches!(operation, Operation::OpenSecureRam);
            }
        }
        next
    }

    pub fn rights(&self, id: usize, walker: Walker) -> Vec<Span> {
        let vm = &self.vms[id];
        let mut ram = vm.ram.clone();
        if let Some(image) = vm.hidden {
            ram.remove(page_at(image));
        }
        let mut rights = ram.0;
        let has_secure_ram = match (walker, vm.secure) {
            (Walker::Devices, _) => return rights,
            (Walker::NormalWorld, secure) => secure == Secure::Open || vm.is_ajar,
            (Walker::SecureWorld, Secure::Sealed) => true,
            (Walker::SecureWorld, _) => return Vec::new(),
        };
        rights.extend(
            [vm.bar, vm.shared, secure_ram(id).filter(|_| has_secure_ram)].iter().flatten(),
        );
        rights
    }
}

impl Vm {
    fn shut(&mut self) {
        (self.secure, self.hidden, self.image) = (Secure::Shut, None, Vec::new());
    }

    fn change_loan(&mut self, loan: Loan) {
        let (Loan::Lend { start, size, .. } | Loan::Revoke { start, size }) = loan;
        self.ram.remove(start..start + size);
        self.hidden.take_if(|page| (start..start + size).contains(page));
        if let Loan::Lend { source, .. } = loan
            && let Some(own) = own_ram(LENDER).unwrap().within(source..source + size)
        {
            self.ram.insert(Span { start, ..own });
        }
    }
}

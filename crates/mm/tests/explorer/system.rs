//! Does each operation on the real address spaces, with the calls that the VMM makes for it.

use std::sync::Arc;

use bulkhead_hal::{IoRegion, PageSize, Permissions, TableFormat, TableLayout};
use bulkhead_mm::*;
use bulkhead_types::{GuestPhys, HostPhys, IoRange, PAGE_SIZE, VmSet};

use crate::machine::{Board, Iotlb, MACHINE, Tables, Tlbs};
use crate::model::{self, LENDER, Loan, Operation, PAGE, PARTITION, REGISTERS, SHARED, VMS};
use crate::reach::Span;

pub struct System {
    pub memory: &'static Memory,
    iommu: &'static Iotlb,
    dma_levels: u8,
    own_ram: [Option<&'static Ram>; VMS],
    secure_ram: [Option<&'static Ram>; VMS],
    shared: &'static Ram,
    device: &'static DeviceRange,
    spaces: [Option<Arc<AddressSpace>>; VMS],
}

fn layout(format: TableFormat) -> TableLayout {
    TableLayout { format, largest_page: PageSize::Size2M, largest_code_page: PageSize::Size2M }
}

fn change_of(loan: Loan) -> LoanChange {
    match loan {
        Loan::Lend { start, size, source } => LoanChange::Lend {
            start: GuestPhys::new(start),
            size: size as usize,
            source: GuestPhys::new(source),
            permissions: Permissions::all(),
        },
        Loan::Revoke { start, size } => {
            LoanChange::Revoke { start: GuestPhys::new(start), size: size as usize }
        }
    }
}

async fn place(
    space: &AddressSpace,
    kind: MmioKind,
    source: MmioSource,
    start: u64,
) -> Result<(), MapError> {
    let wanted = [MmioMapping { start: GuestPhys::new(start), size: PAGE_SIZE, source, offset: 0 }];
    space.retain_mmio(kind, &wanted).await;
    let added = space.add_mmio(&wanted).await;
    space.flushed().await;
    added?;
    space.has_mmio(&wanted[0]).then_some(()).ok_or(MapError::NotOwned)
}

impl System {
    pub fn new(nested: TableFormat, dma_levels: u8) -> Self {
        let memory = Memory::new::<Tables>(&Board, layout(nested));
        let claim = |owner, span: Span| {
            memory.claim(owner, span.size as usize, Some(HostPhys::new(span.target))).unwrap()
        };
        let dma = TableFormat::Vtd { levels: dma_levels, snoop: dma_levels == 4 };
        // SAFETY: the registers are not real.
        let registers = unsafe { IoRegion::new(IoRange::mmio(REGISTERS, PAGE), &Board) };
        Self {
            memory,
            iommu: Box::leak(Box::new(Iotlb(layout(dma)))),
            dma_levels,
            own_ram: std::array::from_fn(|vm| Some(claim(Owner::Vm(vm), model::own_ram(vm)?))),
            secure_ram: std::array::from_fn(|vm| {
                Some(claim(Owner::SecureWorld(vm), model::secure_ram(vm)?))
            }),
            shared: claim(Owner::Shared(VmSet::from_iter([LENDER, PARTITION])), SHARED),
            device: memory.record_device(registers),
            spaces: Default::default(),
        }
    }

    /// Drops every address space as it is.
    pub fn reset(&mut self) {
        MACHINE.with_borrow_mut(|machine| machine.users.clear());
        self.spaces = Default::default();
        self.device.set_owner(None);
    }

    pub async fn perform(&mut self, vm: usize, operation: Operation) -> Result<(), MapError> {
        let Some(space) = self.spaces[vm].clone() else { return self.create(vm) };
        match operation {
            Operation::Create => unreachable!("the VM exists"),
            Operation::Destroy => {
                if self.device.owner() == Some(vm) {
                    self.release_device().await;
                }
                // Its walkers stay until the end, which asks more than the VMM does.
                space.clear().await;
                MACHINE.with_borrow_mut(|machine| {
                    for user in machine.users.extract_if(.., |user| user.vm == vm) {
                        assert!(
                            user.cache.spans.is_empty(),
                            "a cleared VM still reaches something"
                        );
                    }
                });
                self.spaces[vm] = None;
            }
            Operation::Attach => {
                space.build_dma_table(DmaDomain { iommu: self.iommu, id: vm as u16 + 1 }).await?;
                let root = space.dma_root().unwrap().address();
                MACHINE
                    .with_borrow_mut(|it| it.add_user(vm, Walker::Devices, root, self.dma_levels));
            }
            Operation::Batch(loans) => {
                let read = |index| Ok::<_, MapError>(change_of(loans[index]));
                space
                    .change_loans(self.spaces[LENDER].as_ref().unwrap(), loans.len(), read)
                    .await?;
            }
            Operation::SetWritable(page, writable) => {
                space.set_writable(GuestPhys::new(page), writable).await?;
            }
            Operation::TakeDevice => {
                self.release_device().await;
                self.device.set_owner(Some(vm));
            }
            Operation::MoveBar(start) => {
                place(&space, MmioKind::Device, MmioSource::Device(self.device), start).await?;
            }
            Operation::MapShared(start) => {
                place(&space, MmioKind::Shared, MmioSource::Shared(self.shared), start).await?;
            }
            Operation::OpenSecureRam => {
                let opened = space.open_secure_ram().await;
                space.flushed().await;
                opened?;
            }
            Operation::Seal(start) | Operation::Restore(start) => {
                let start = GuestPhys::new(start);
                let is_new = matches!(operation, Operation::Seal(_));
                if is_new {
                    space
                        .page(World::Normal, start, Permissions::WRITE)
                        .ok_or(MapError::NotOwned)?;
                }
                space.seal(start..start + PAGE_SIZE).await?;
                if is_new && start != SECURE_RAM.start {
                    space.move_secure_image(start).await?;
                }
            }
            Operation::Unseal => space.unseal().await?,
            Operation::Scrub => space.scrub().await,
        }
        Ok(())
    }

    fn create(&mut self, vm: usize) -> Result<(), MapError> {
        let space = AddressSpace::new(self.memory, vm, self.secure_ram[vm], Arc::new(Tlbs(vm)))?;
        if let Some(ram) = self.own_ram[vm] {
            space.add_ram(GuestPhys::new(0), ram, ram.frames().range())?;
        }
        for (world, walker) in
            [(World::Normal, Walker::NormalWorld), (World::Secure, Walker::SecureWorld)]
        {
            if let Some(root) = space.nested_root(world) {
                MACHINE.with_borrow_mut(|machine| machine.add_user(vm, walker, root.address(), 4));
            }
        }
        self.spaces[vm] = Some(space);
        Ok(())
    }

    async fn release_device(&self) {
        if let Some(space) = self.device.owner().and_then(|vm| self.spaces[vm].as_ref()) {
            space.retain_mmio(MmioKind::Device, &[]).await;
            space.flushed().await;
        }
        self.device.set_owner(None);
    }
}

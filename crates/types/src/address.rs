//! Addresses that carry their address space in their type. Neither kind gives any access.

pub const PAGE_SIZE: usize = memory_addr::PAGE_SIZE_4K;

memory_addr::def_usize_addr! {
    /// An address in the machine's own physical address space.
    pub type HostPhys;

    /// An address in one VM's physical address space.
    pub type GuestPhys;
}

memory_addr::def_usize_addr_formatter! {
    HostPhys = "HPA:{}";
    GuestPhys = "GPA:{}";
}

macro_rules! as_in_a_register {
    ($address:ident) => {
        impl $address {
            #[inline]
            pub const fn new(address: u64) -> Self {
                Self::from_usize(address as usize)
            }

            #[inline]
            pub const fn as_u64(self) -> u64 {
                self.as_usize() as u64
            }
        }
    };
}

as_in_a_register!(HostPhys);
as_in_a_register!(GuestPhys);

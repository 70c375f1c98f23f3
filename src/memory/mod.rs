//! Physical memory: the hypervisor's own image, heap and page tables, and the pool for guests.

mod boot;
mod epc;
pub mod frames;
pub mod guest_ram;
pub mod heap;
pub mod image;
pub mod kept;
pub mod modules;
pub mod paging;
pub mod table_frames;

pub use boot::BootMemory;

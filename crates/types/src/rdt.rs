//! Resource Director Technology (RDT): allocation of caches and memory bandwidth.

/// A CLOS: what a vCPU may use of the caches and the memory bus. `None` is everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClassOfService {
    pub l2_mask: Option<u32>,
    pub l3_mask: Option<u32>,
    /// In percent.
    pub bandwidth: Option<u8>,
}

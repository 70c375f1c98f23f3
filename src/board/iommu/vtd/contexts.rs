//! Reads root and context tables as a unit does, for the audit (VT-d specification, sections 9.1
//! and 9.3). It shares no decoding with the code that writes them.

use alloc::{collections::BTreeMap, vec::Vec};
use core::sync::atomic::Ordering::SeqCst;

use bulkhead_hal::DmaContext;
use bulkhead_types::HostPhys;

use crate::board::iommu::memory::Frame;

const P: u64 = 1 << 0;
const POINTER: u64 = !0xfff;
/// TT. Any type but 0 lets the device pass, or lets it present addresses as already translated.
const TRANSLATION_TYPE: u64 = 0b11 << 2;
/// AW and DID, in the upper word.
const ADDRESS_WIDTH: u64 = 0b111;
const DOMAIN_SHIFT: u32 = 8;

/// The entries that are present for a bus. `known` has the context tables that exist.
pub fn of_bus(root: &Frame, known: &BTreeMap<u8, Frame>, bus: u8) -> Vec<DmaContext> {
    let root_entry = root.words()[2 * usize::from(bus)].load(SeqCst);
    if root_entry & P == 0 {
        return Vec::new();
    }
    let is_pointed_at = |table: &&Frame| table.address().as_u64() == root_entry & POINTER;
    let Some(table) = known.get(&bus).filter(is_pointed_at) else {
        return [DmaContext::Unknown].into();
    };
    let mut contexts = Vec::new();
    for (function, [low, high]) in table.words().as_chunks().0.iter().enumerate() {
        let low = low.load(SeqCst);
        if low & P == 0 {
            continue;
        }
        let (high, requester) = (high.load(SeqCst), u16::from_be_bytes([bus, function as u8]));
        contexts.push(match low & TRANSLATION_TYPE {
            0 => DmaContext::Translated {
                requester,
                domain: (high >> DOMAIN_SHIFT) as u16,
                root: HostPhys::new(low & POINTER),
                levels: (high & ADDRESS_WIDTH) as u8 + 2,
            },
            _ => DmaContext::Untranslated { requester },
        });
    }
    contexts
}

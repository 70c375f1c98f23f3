//! Reads a device table entry as a unit does, for the audit (AMD I/O Virtualization Technology
//! specification, section 2.2.2). It shares no decoding with the code that writes them.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bulkhead_hal::DmaContext;
use bulkhead_types::HostPhys;

const V: u64 = 1 << 0;
const TV: u64 = 1 << 1;
const MODE_SHIFT: u32 = 9;
const ROOT: u64 = (1 << 52) - (1 << 12);
const IR_OR_IW: u64 = 0b11 << 61;
/// In the second word: the device may present addresses as already translated.
const IOTLB_ENABLE: u64 = 1 << 32;

/// `None` if the requester's DMA is blocked.
pub fn of(requester: u16, entry: &[AtomicU64; 4]) -> Option<DmaContext> {
    let (first, second) = (entry[0].load(SeqCst), entry[1].load(SeqCst));
    let levels = (first >> MODE_SHIFT) as u8 & 0b111;
    if first & (V | TV) != V | TV || second & IOTLB_ENABLE != 0 {
        return Some(DmaContext::Untranslated { requester });
    }
    match levels {
        _ if first & IR_OR_IW == 0 => None,
        0 => Some(DmaContext::Untranslated { requester }),
        _ => {
            let (domain, root) = (second as u16, HostPhys::new(first & ROOT));
            Some(DmaContext::Translated { requester, domain, root, levels })
        }
    }
}

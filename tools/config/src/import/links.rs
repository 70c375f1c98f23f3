//! Consoles, serial links and shared memory, which ACRN describes from both ends.

use bulkhead_scenario::{
    COM_PORTS, Device, DeviceKind, FarEnd, LinkEnd, Peer, SerialLink, SharedMemory, Size,
};

use super::{
    Draft,
    xml::{Element, number},
};

const LEGACY_UARTS: &str = "vuart|legacy_vuart";
/// The lines that ACRN's macros give to COM1 to COM4.
const COM_IRQS: [u8; 4] = [4, 3, 6, 7];

/// The index of the COM port in `COM2_BASE`, `SOS_COM2_IRQ` or `COM Port 2`.
fn com(text: &str) -> Option<usize> {
    let digit = text.split_once("COM")?.1.trim_start_matches(" Port ").chars().next()?;
    "1234".find(digit)
}

fn name_of(drafts: &[Draft], acrn_name: &str) -> Option<String> {
    drafts.iter().find(|draft| draft.acrn_name == acrn_name).map(|draft| draft.vm.name.clone())
}

/// Moves the console of a VM that does not have it on COM1.
pub fn console(draft: &mut Draft) {
    let xml = draft.sources[0];
    let first = xml.all(LEGACY_UARTS).into_iter().find(|uart| uart.id() == Some(0));
    let index = xml.get("console_vuart", com).or_else(|| {
        let index = first?.get("base", com)?;
        first?.dismiss();
        Some(index)
    });
    if let Some(index @ 1..) = index {
        let (com, irq) = (Some(index as u8 + 1), Some(COM_IRQS[index]));
        draft.vm.devices.push(Device {
            kind: DeviceKind::Uart,
            com,
            irq,
            far_end: Some(FarEnd::Console),
            ..Device::default()
        });
    }
    for uart in xml.all(&format!("{LEGACY_UARTS}|console_vuart|communication_vuart")) {
        if uart.get("base", |base| base.starts_with("INVALID_").then_some(())).is_some() {
            uart.dismiss();
        }
    }
}

/// Before v3, each UART names the VM and the UART at the other end.
pub fn old_serial_links(drafts: &mut [Draft]) -> Vec<SerialLink> {
    struct Half {
        this: (usize, usize, bool),
        target: Option<(usize, usize, bool)>,
        end: LinkEnd,
    }
    let mut halves = Vec::new();
    for draft in drafts.iter() {
        for uart in draft.sources[0].all(&format!("{LEGACY_UARTS}|communication_vuart")) {
            let Some(id @ 1..) = uart.id() else { continue };
            let port = uart.get("base", |base| {
                com(base).map(|index| COM_PORTS[index].0).or_else(|| number(base))
            });
            let is_pci = uart.choice("base", &[("PCI_VUART", ())]).is_some();
            if port.is_some() || is_pci {
                let irq = uart.get("irq", |irq| {
                    com(irq).map(|index| COM_IRQS[index]).or_else(|| number(irq))
                });
                let mut end = LinkEnd { vm: draft.vm.name.clone(), port, ..LinkEnd::default() };
                end.irq = irq.filter(|&irq| end.legacy().is_some_and(|(_, usual)| usual != irq));
                let target = uart.number("target_vm_id").zip(uart.number("target_uart_id"));
                halves.push(Half {
                    this: (draft.id, id, is_pci),
                    target: target.map(|(vm, uart)| (vm, uart, is_pci)),
                    end,
                });
                uart.dismiss();
            }
        }
    }
    let mut links = Vec::new();
    for half in &halves {
        match halves.iter().find(|other| {
            half.target == Some(other.this)
                && other.target == Some(half.this)
                && other.this.0 != half.this.0
        }) {
            Some(other) if half.this < other.this => {
                links.push(SerialLink { ends: vec![half.end.clone(), other.end.clone()] })
            }
            Some(_) => {}
            None => {
                let place = half.end.port.map_or("on PCI".into(), |port| format!("at {port:#x}"));
                let target = half.target.map_or("nowhere".into(), |(vm, uart, _)| {
                    format!("to UART {uart} of VM {vm}, which does not lead back")
                });
                let draft = drafts.iter_mut().find(|draft| draft.id == half.this.0);
                draft.into_iter().for_each(|draft| {
                    draft.note(format!("its UART {place} is left out: it leads {target}"))
                });
            }
        }
    }
    links
}

pub fn serial_links(hv: &Element, drafts: &[Draft]) -> Vec<SerialLink> {
    let link = |xml: &Element| {
        let is_pci = xml.choice("type", &[("pci", true), ("legacy", false)]).unwrap_or(false);
        let end = |end: &Element| LinkEnd {
            vm: end.get("vm_name", |name| name_of(drafts, name)).unwrap_or_default(),
            port: if is_pci { None } else { end.number("io_port").or(Some(COM_PORTS[1].0)) },
            slot: if is_pci { end.get("vbdf", |slot| slot.parse().ok()) } else { None },
            irq: None,
        };
        xml.text("name");
        SerialLink { ends: xml.all("endpoint").into_iter().map(end).collect() }
    };
    // A link to a VM that does not exist stays unused, and so is listed.
    let is_whole = |xml: &&Element| {
        xml.peek("endpoint/vm_name").filter_map(|name| name_of(drafts, name)).count() == 2
    };
    hv.all("vuart_connections/vuart_connection").into_iter().filter(is_whole).map(link).collect()
}

pub fn shared_memory(hv: &Element, drafts: &[Draft]) -> Vec<SharedMemory> {
    let mut regions = Vec::new();
    if !hv.has("FEATURES/IVSHMEM/IVSHMEM_ENABLED") || hv.is_on("FEATURES/IVSHMEM/IVSHMEM_ENABLED") {
        let convert = |xml: &Element| {
            xml.convert(|text| old_region(text, drafts)).or_else(|| region(xml, drafts))
        };
        regions.extend(hv.all("FEATURES/IVSHMEM/IVSHMEM_REGION").into_iter().filter_map(convert));
    }
    // A launch file repeats the hypervisor's regions, and may add the device model's.
    for draft in drafts {
        for wanted in draft
            .sources
            .iter()
            .take(2)
            .flat_map(|xml| xml.each("shm_regions/shm_region", |text| old_region(text, drafts)))
        {
            let known = regions.iter().position(|region| region.name == wanted.name);
            let region = match known {
                Some(index) => &mut regions[index],
                None => regions.push_mut(wanted),
            };
            if region.peers.iter().all(|peer| peer.vm != draft.vm.name) {
                region.peers.push(Peer { vm: draft.vm.name.clone(), slot: None });
            }
        }
    }
    regions
}

/// `hv:/NAME, MIB[, ID:ID...]`
fn old_region(text: &str, drafts: &[Draft]) -> Option<SharedMemory> {
    let mut fields = text.split(',').map(str::trim);
    let (name, size) =
        (fields.next()?.rsplit('/').next()?.into(), Size::mib(number(fields.next()?)?));
    let peer = |id| {
        Some(Peer {
            vm: drafts.iter().find(|draft| Some(draft.id) == number(id))?.vm.name.clone(),
            slot: None,
        })
    };
    Some(SharedMemory {
        name,
        size,
        peers: fields.flat_map(|ids| ids.split(':')).map(peer).collect::<Option<_>>()?,
    })
}

fn region(xml: &Element, drafts: &[Draft]) -> Option<SharedMemory> {
    let size = Size::mib(xml.number("IVSHMEM_SIZE")?);
    // The hypervisor provides every region, and a guest cannot tell.
    xml.text("PROVIDED_BY");
    let peer = |xml: &Element| {
        Some(Peer {
            vm: xml.get("VM_NAME", |name| name_of(drafts, name))?,
            slot: xml.get("VBDF", |slot| slot.parse().ok()),
        })
    };
    let peers = xml.all("IVSHMEM_VMS/IVSHMEM_VM").into_iter().filter_map(peer).collect();
    Some(SharedMemory { name: xml.text("NAME").unwrap_or_default().into(), size, peers })
}

<!-- An invented board, in ACRN's format. -->
<acrn-config board="eb4">
  <BIOS_INFO>Vendor: Example</BIOS_INFO>
  <BASE_BOARD_INFO>
    Manufacturer: Example Boards
    Product Name: EB-4
  </BASE_BOARD_INFO>
  <PCI_DEVICE>
    00:00.0 Host bridge: Example root complex
    00:09.0 Ethernet controller: Example gigabit port
    Region 0: Memory at 91000000 (32-bit, non-prefetchable) [size=128K]
    00:1c.0 PCI bridge: Example root port
    01:00.0 Non-Volatile memory controller: Example disk
    Region 0: Memory at 92000000 (64-bit, non-prefetchable) [size=16K]
  </PCI_DEVICE>
  <PCI_VID_PID>
    00:00.0 0600: 1234:0001
    00:09.0 0200: 1234:0002 (rev 01)
    00:1c.0 0604: 1234:0003
    01:00.0 0108: 1234:0004
  </PCI_VID_PID>
  <DRHD_INFO>
    #define DRHD_COUNT 1U
    #define DRHD0_FLAGS 0x1U
    #define DRHD0_REG_BASE 0xFED91000UL
  </DRHD_INFO>
  <CPU_BRAND>"Example CPU 400"</CPU_BRAND>
  <CX_INFO>{{SPACE_SYSTEM_IO, 0x08U, 0x00U, 0x00U, 0x414UL}, 0x02U, 0x32U, 0x0AU}, /* C2 */</CX_INFO>
  <PX_INFO>{0x7D0UL, 0x00UL, 0x0AUL, 0x0BUL, 0x001400UL, 0x001401UL}, /* P0 */</PX_INFO>
  <CLOS_INFO>
    rdt resources supported: L2, MBA
    rdt resource clos max: 4, 8
    rdt resource mask max: '0xff', '0x5a'
  </CLOS_INFO>
  <IOMEM_INFO>
    00100000-7fffffff : System RAM
      01000000-01ffffff : Kernel code
    fec00000-fec003ff : IOAPIC 0
    100000000-27fffffff : System RAM
  </IOMEM_INFO>
  <BLOCK_DEVICE_INFO>/dev/nvme0n1p2: TYPE="ext4"</BLOCK_DEVICE_INFO>
  <TTYS_INFO>
    seri:/dev/ttyS0 type:portio base:0x3F8 irq:4
    seri:/dev/ttyS1 type:mmio base:0x93000000 irq:33
  </TTYS_INFO>
  <CPU_PROCESSOR_INFO>0, 1, 2, 3</CPU_PROCESSOR_INFO>
  <processors>
    <die id="0">
      <core id="0x0"><thread><cpu_id>0</cpu_id><apic_id>0x0</apic_id></thread></core>
      <core id="0x1"><thread><cpu_id>2</cpu_id><apic_id>0x2</apic_id></thread></core>
      <core id="0x2"><thread><cpu_id>1</cpu_id><apic_id>0x4</apic_id></thread></core>
      <core id="0x3"><thread><cpu_id>3</cpu_id><apic_id>0x6</apic_id></thread></core>
    </die>
  </processors>
  <caches>
    <cache level="3">
      <cache_size>4194304</cache_size>
      <ways>8</ways>
      <processors><processor>0x0</processor><processor>0x2</processor><processor>0x4</processor><processor>0x6</processor></processors>
      <capability id="CAT"><capacity_mask_length>8</capacity_mask_length><clos_number>4</clos_number></capability>
    </cache>
  </caches>
  <devices>
    <bus type="system">
      <device id="INT0E0C"><resource type="memory" min="0x88200000" len="0x5d00000"/></device>
      <device id="INT0E0C"><resource type="memory" min="0x0" len="0x1"/></device>
    </bus>
    <bus type="pci" address="0x0">
      <device address="0x1c0000">
        <class>0x060400</class>
        <bus type="pci" address="0x1">
          <device address="0x0">
            <class>0x010802</class>
            <resource type="interrupt_pin" pin="INTA#" source="18"/>
            <resource type="memory" min="0x92000000" len="0x4000" id="bar0"/>
            <capability id="MSI-X"/>
          </device>
        </bus>
      </device>
    </bus>
  </devices>
</acrn-config>

<!-- An invented scenario, in the format of ACRN v3. -->
<acrn-config>
  <hv>
    <FEATURES>
      <RDT><RDT_ENABLED>y</RDT_ENABLED></RDT>
      <IVSHMEM><IVSHMEM_REGION>
        <NAME>ring</NAME><IVSHMEM_SIZE>8</IVSHMEM_SIZE>
        <IVSHMEM_VMS>
          <IVSHMEM_VM><VM_NAME>motion</VM_NAME><VBDF>00:05.0</VBDF></IVSHMEM_VM>
          <IVSHMEM_VM><VM_NAME>panel</VM_NAME><VBDF>00:06.0</VBDF></IVSHMEM_VM>
        </IVSHMEM_VMS>
      </IVSHMEM_REGION></IVSHMEM>
    </FEATURES>
    <CACHE_REGION><CACHE_ALLOCATION>
      <CACHE_ID>0x0</CACHE_ID><CACHE_LEVEL>3</CACHE_LEVEL>
      <POLICY><VM>motion</VM><VCPU>1</VCPU><TYPE>Unified</TYPE><CLOS_MASK>0xc0</CLOS_MASK></POLICY>
    </CACHE_ALLOCATION></CACHE_REGION>
    <vuart_connections>
      <vuart_connection>
        <type>legacy</type>
        <endpoint><vm_name>motion</vm_name><io_port>0x3E8</io_port></endpoint>
        <endpoint><vm_name>host</vm_name><io_port>0x9000</io_port></endpoint>
      </vuart_connection>
      <vuart_connection><endpoint><vm_name>host</vm_name></endpoint><endpoint><vm_name>retired</vm_name></endpoint></vuart_connection>
    </vuart_connections>
  </hv>
  <vm id="0">
    <load_order>PRE_LAUNCHED_VM</load_order><vm_type>RTVM</vm_type><name>motion</name>
    <lapic_passthrough>y</lapic_passthrough>
    <cpu_affinity><pcpu><pcpu_id>2</pcpu_id></pcpu><pcpu><pcpu_id>3</pcpu_id></pcpu></cpu_affinity>
    <memory><hpa_region><start_hpa>0x100000000</start_hpa><size_hpa>64</size_hpa></hpa_region><hpa_region><start_hpa>0x104000000</start_hpa><size_hpa>32</size_hpa></hpa_region></memory>
    <os_config><kern_type>KERNEL_ELF</kern_type><kern_mod>motion_elf</kern_mod><bootargs>period=250 &amp; "fast"</bootargs></os_config>
    <console_vuart>COM Port 2</console_vuart>
    <pci_devs><pci_dev>00:09.0 Ethernet controller: Example gigabit port</pci_dev></pci_devs>
    <mmio_resources><TPM2>y</TPM2></mmio_resources>
    <pt_intx>(20, 10), (21, 11)</pt_intx>
  </vm>
  <vm id="1">
    <load_order>SERVICE_VM</load_order><vm_type>STANDARD_VM</vm_type><name>host</name>
    <os_config><kern_mod>linux</kern_mod></os_config>
  </vm>
  <vm id="2">
    <load_order>POST_LAUNCHED_VM</load_order><vm_type>STANDARD_VM</vm_type><name>panel</name>
    <cpu_affinity><pcpu><pcpu_id>1</pcpu_id></pcpu></cpu_affinity>
    <memory><size>1024</size></memory>
    <priority>PRIO_HIGH</priority><bvt_weight>4</bvt_weight>
    <secure_world_support>y</secure_world_support>
    <vbootloader>y</vbootloader>
    <invented_later><depth>two
[[vm]]</depth></invented_later>
    <virtio_devices>
      <block>panel.img,ro</block>
      <network><interface_name>tap7</interface_name></network>
      <console><backend_type>sock server</backend_type><sock_file_path>/run/panel</sock_file_path></console>
      <vsock>5</vsock>
    </virtio_devices>
  </vm>
</acrn-config>

<!-- An invented scenario, in the format of ACRN v2.5. -->
<acrn-config board="eb4" scenario="line">
  <hv>
    <DEBUG_OPTIONS><RELEASE>y</RELEASE><SERIAL_CONSOLE>/dev/ttyS1</SERIAL_CONSOLE></DEBUG_OPTIONS>
    <FEATURES>
      <RDT><RDT_ENABLED>y</RDT_ENABLED><CLOS_MASK>0x0f</CLOS_MASK><CLOS_MASK>0xf0</CLOS_MASK><MBA_DELAY>30</MBA_DELAY><MBA_DELAY>0</MBA_DELAY></RDT>
      <IVSHMEM><IVSHMEM_ENABLED>y</IVSHMEM_ENABLED><IVSHMEM_REGION>hv:/samples, 4, 0:2</IVSHMEM_REGION></IVSHMEM>
    </FEATURES>
  </hv>
  <vm id="0">
    <vm_type>SOS_VM</vm_type>
    <cpu_affinity><pcpu_id>0</pcpu_id><pcpu_id>1</pcpu_id><pcpu_id>2</pcpu_id></cpu_affinity>
    <clos><vcpu_clos>0</vcpu_clos><vcpu_clos>0</vcpu_clos></clos>
    <os_config><kern_mod>linux</kern_mod><ramdisk_mod>initramfs</ramdisk_mod></os_config>
    <communication_vuart id="1"><base>PCI_VUART</base><target_vm_id>1</target_vm_id><target_uart_id>1</target_uart_id></communication_vuart>
  </vm>
  <vm id="1">
    <vm_type>POST_STD_VM</vm_type>
    <cpu_affinity><pcpu_id>1</pcpu_id></cpu_affinity>
    <epc_section><base>0x80000000</base><size>0x400000</size></epc_section>
    <communication_vuart id="1"><base>PCI_VUART</base><target_vm_id>0</target_vm_id><target_uart_id>1</target_uart_id></communication_vuart>
    <legacy_vuart id="1"><base>COM2_BASE</base><target_vm_id>2</target_vm_id><target_uart_id>1</target_uart_id></legacy_vuart>
  </vm>
  <vm id="2">
    <vm_type>POST_RT_VM</vm_type>
    <cpu_affinity><pcpu_id>2</pcpu_id></cpu_affinity>
    <clos><vcpu_clos>1</vcpu_clos></clos>
  </vm>
</acrn-config>

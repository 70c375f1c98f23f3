<!-- An invented scenario, in the format of ACRN v1.6. -->
<acrn-config board="eb4" scenario="press">
  <vm id="0">
    <load_order>PRE_LAUNCHED_VM</load_order>
    <name>The press's guard monitor</name>
    <severity>SEVERITY_SAFETY_VM</severity>
    <guest_flags><guest_flag>GUEST_FLAG_HIDE_MTRR</guest_flag></guest_flags>
    <vcpu_affinity><pcpu_id> 3 </pcpu_id></vcpu_affinity>
    <clos>2</clos>
    <memory><start_hpa>0x100000000</start_hpa><size>0x1000000</size><start_hpa2>0x180000000</start_hpa2><size_hpa2>0x1000000</size_hpa2></memory>
    <os_config><kern_type>KERNEL_ZEPHYR</kern_type><kern_mod>guard</kern_mod><kern_load_addr>0x200000</kern_load_addr><kern_entry_addr>0x200040</kern_entry_addr></os_config>
    <vuart id="0"><base>COM1_BASE</base></vuart>
    <vuart id="1"><base>COM3_BASE</base><irq>COM3_IRQ</irq><target_vm_id>1</target_vm_id><target_uart_id>1</target_uart_id></vuart>
  </vm>
  <vm id="1">
    <load_order>SOS_VM</load_order>
    <severity>SEVERITY_SOS</severity>
    <memory><size>CONFIG_SOS_RAM_SIZE</size></memory>
    <os_config><kern_mod>linux</kern_mod><bootargs>SOS_VM_BOOTARGS</bootargs></os_config>
    <vuart id="1"><base>SOS_COM2_BASE</base><irq>SOS_COM2_IRQ</irq><target_vm_id>0</target_vm_id><target_uart_id>1</target_uart_id></vuart>
    <board_private><rootfs>/dev/nvme0n1p2</rootfs><console>/dev/ttyS1</console><bootargs>
      rw
      quiet</bootargs></board_private>
  </vm>
</acrn-config>

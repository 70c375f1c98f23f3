<!-- Invented launch settings for v2.xml. -->
<acrn-config board="eb4" scenario="line" uos_launcher="2">
  <uos id="1">
    <rtos_type>no</rtos_type>
    <mem_size>768</mem_size>
    <vbootloader>ovmf</vbootloader>
    <gvt_args>64 448 8</gvt_args>
    <usb_xhci>1-2:2-4</usb_xhci>
    <virtio_devices>
      <network>lan,mac=52:54:00:00:00:01</network>
      <block>/dev/sda1:panel.img</block>
      <console>@file:log=/var/log/panel</console>
    </virtio_devices>
  </uos>
  <uos id="2">
    <rtos_type>Hard RT</rtos_type>
    <mem_size>256</mem_size>
    <shm_regions><shm_region>hv:/samples,4</shm_region></shm_regions>
    <passthrough_devices><nvme>01:00.0 Non-Volatile memory controller: Example disk</nvme><sata/></passthrough_devices>
  </uos>
</acrn-config>

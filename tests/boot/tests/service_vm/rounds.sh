#!/bin/sh
# rounds COUNT: launches a VM, waits until it has rebooted, and kills its device model; so many
# times, in turn on the Service VM's own CPU and on the other.
for round in $(seq "$1"); do
    : >/tmp/log
    bulkhead-dm --cpu_affinity $((round % 2)) -l com1,file:/tmp/log -s 3,virtio-rnd -s 4,virtio-net,tap=tap0 small &
    until grep -q rebooted /tmp/log; do
        kill -0 $! || exit 1
        usleep 20000
    done
    kill -KILL $!
    wait $! 2>/dev/null
    [ $? = 137 ] || exit 1
done

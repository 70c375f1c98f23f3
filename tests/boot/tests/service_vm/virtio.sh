#!/bin/sh
# In the Service VM, answers on tap0. In its guest, tries the disk, the entropy source and the card.
# Given a number, it prints so many megabytes instead.
set -e
megabytes() { for number in $(seq "$1"); do printf '%8d' "$number" && cat /tmp/noise; done; }
[ $# = 0 ] || { megabytes "$1" && exit; }
head -c 999992 /dev/urandom >/tmp/noise

if [ -e /dev/acrn_hsm ]; then
    megabytes 5 >/tmp/download
    echo "offered: $(md5sum </tmp/download)"
    {
        until ip address add 192.0.2.1/24 dev tap0 2>/dev/null; do sleep 1; done
        httpd -h /tmp
        nc -l -p 5000 -e sh -c 'echo "received: $(md5sum)" >&2'
    } &
elif ! mount -t ext4 /dev/vda /mnt 2>/dev/null; then
    mke2fs /dev/vda >/dev/null && mount -t ext4 /dev/vda /mnt
    megabytes 3 >/mnt/file
    echo "written: $(md5sum </mnt/file)"
    umount /mnt && stty onlcr && reboot -f
else
    echo "read back: $(md5sum </mnt/file)"
    echo "random bytes: $(head -c 64 /dev/hwrng | wc -c)"
    ip address add 192.0.2.2/24 dev eth0 && ip link set eth0 up
    echo "downloaded: $(wget -q -O - http://192.0.2.1/download | md5sum)"
    echo "sent: $("$0" 100 | md5sum)"
    nc 192.0.2.1 5000 -e "$0" 100
    while netstat -tn | grep -q FIN_WAIT; do sleep 1; done
    echo "bytes through the card: $(cat /sys/class/net/eth0/statistics/tx_bytes)"
fi

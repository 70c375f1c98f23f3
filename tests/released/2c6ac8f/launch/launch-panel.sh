#!/bin/sh
# Written by `bulkhead configure`, which replaces this file while this line stays.
# Copy it to the Service VM, with the compiled scenario and the VM's files.
exec bulkhead-dm --scenario "$(dirname "$0")"/'every-key.bin' "$@" 'panel'

/*
 * The Multiboot 1 and 2 headers. Both give addresses instead of leaving the loader to read the
 * ELF file, because QEMU refuses a 64-bit one.
 */
.set LOAD_ADDRESS, 0x200000

.set V1_MAGIC, 0x1badb002
.set V1_ALIGN_MODULES, 1 << 0
.set V1_WANT_MEMORY_MAP, 1 << 1
.set V1_HAS_ADDRESSES, 1 << 16
.set V1_FLAGS, V1_ALIGN_MODULES | V1_WANT_MEMORY_MAP | V1_HAS_ADDRESSES

.set V2_MAGIC, 0xe85250d6
.set V2_LENGTH, .Lv2_end - .Lv2
.set V2_END, 0
.set V2_ADDRESSES, 2
.set V2_ENTRY, 3
.set V2_ALIGN_MODULES, 6
.set V2_RELOCATABLE, 10
.set V2_OPTIONAL, 1
.set V2_PREFER_HIGH, 2

.macro loaded_at symbol
    .long \symbol - .Lv1 + LOAD_ADDRESS
.endm

.macro load_addresses header
    loaded_at \header
    loaded_at .Lv1
    loaded_at __file_end
    loaded_at __image_end
.endm

.macro tag type, size, flags=0
    .balign 8, 0
    .short \type, \flags
    .long \size
.endm

.pushsection .multiboot, "ax"
.Lv1:
    .long V1_MAGIC, V1_FLAGS, -(V1_MAGIC + V1_FLAGS)
    load_addresses .Lv1
    loaded_at boot_entry

    .balign 8, 0
.Lv2:
    .long V2_MAGIC, 0, V2_LENGTH, 0x100000000 - (V2_MAGIC + V2_LENGTH)
    tag V2_ADDRESSES, 24
    load_addresses .Lv2
    tag V2_ENTRY, 12
    loaded_at boot_entry
    tag V2_ALIGN_MODULES, 8
    tag V2_RELOCATABLE, 24, V2_OPTIONAL
    .long LOAD_ADDRESS, 0xffffffff, LOAD_ADDRESS, V2_PREFER_HIGH
    tag V2_END, 8
.Lv2_end:
.popsection

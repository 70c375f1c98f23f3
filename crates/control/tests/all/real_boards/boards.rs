//! The PCI trees of real boards: the Intel ones from the dumps that Project ACRN publishes, and the
//! AMD one from linux-hardware.org's.
//!
//! Port BARs and prefetchable windows are left out. Linux had placed the BARs of Intel's I2C, SPI
//! and UART controllers, so here they are at 0, where firmware leaves them.

use super::shape::Shape;

/// Intel's NUC11TNBi5.
pub const TIGER_LAKE_NUC: Shape = Shape {
    low_ram_end: 0x4180_0000,
    ecam: 0xc000_0000,
    network_card: "58:00.0",
    functions: "
        00:02.0 8086:9a49 030000 bar0=603c000000+16M bar2=4000000000+256M pin=A msi
        00:06.0 8086:9a09 060400 root=1 window=6a400000+1M acs
        01:00.0 8086:f1a6 010802 bar0=6a400000+16K pin=A msi
        00:07.0 8086:9a25 060400 root=2 window=5e000000+194M acs
        00:07.2 8086:9a27 060400 root=2d window=50000000+194M acs
        00:08.0 8086:9a11 088000 bar0=603d1b3000+4K pin=A msi
        00:0d.0 8086:9a13 0c0330 bar0=603d190000+64K msi
        00:0d.2 8086:9a1b 0c0340 bar0=603d140000+256K bar2=603d1b2000+4K pin=A msi
        00:0d.3 8086:9a1d 0c0340 bar0=603d100000+256K bar2=603d1b1000+4K pin=A msi
        00:14.0 8086:a0ed 0c0330 bar0=603d180000+64K pin=A msi
        00:14.2 8086:a0ef 050000 bar0=603d1a8000+16K bar2=603d1b0000+4K
        00:14.3 8086:a0f0 028000 bar0=603d1a4000+16K pin=D msi
        00:15.0 8086:a0e8 0c8000 bar0=0+4K pin=A gsi=27
        00:15.1 8086:a0e9 0c8000 bar0=0+4K pin=B gsi=40
        00:16.0 8086:a0e0 078000 bar0=603d1ad000+4K pin=A msi
        00:17.0 8086:a0d3 010601 bar0=6a500000+8K bar1=6a503000+256 bar5=6a502000+2K pin=A msi
        00:1d.0 8086:a0b1 060400 root=58 window=6a200000+2M acs
        58:00.0 8086:15f2 020000 bar0=6a200000+1M bar3=6a300000+16K pin=A msi
        00:1f.0 8086:a082 060100
        00:1f.3 8086:a0c8 040300 bar0=603d1a0000+16K bar4=603d000000+1M pin=A msi
        00:1f.4 8086:a0a3 0c0500 bar0=603d1ac000+256 pin=A gsi=16
        00:1f.5 8086:a0a4 0c8000 bar0=4f800000+4K",
};

/// It has four I210s behind a switch, and an I219 in the chipset.
pub const COFFEE_LAKE_ONLOGIC: Shape = Shape {
    low_ram_end: 0x8bc0_f000,
    ecam: 0xe000_0000,
    network_card: "05:00.0",
    functions: "
        00:02.0 8086:3e98 030000 bar0=a0000000+16M bar2=90000000+256M pin=A msi
        00:08.0 8086:1911 088000 bar0=a1838000+4K pin=A msi
        00:12.0 8086:a379 118000 bar0=a1839000+4K pin=A msi
        00:14.0 8086:a36d 0c0330 bar0=a1820000+64K pin=A msi
        00:14.2 8086:a36f 050000 bar0=a1834000+8K bar2=a183a000+4K
        00:15.0 8086:a368 0c8000 bar0=0+4K pin=A gsi=16
        00:15.1 8086:a369 0c8000 bar0=0+4K pin=B gsi=17
        00:17.0 8086:a352 010601 bar0=a1836000+8K bar1=a1842000+256 bar5=a1841000+2K pin=A msi
        00:1b.0 8086:a340 060400 root=1 window=a1700000+1M acs
        01:00.0 126f:2263 010802 bar0=a1700000+16K pin=A msi
        00:1b.6 8086:a32e 060400 root=2 window=a1300000+4M acs
        02:00.0 12d8:2608 060400 upstream=3 window=a1300000+4M
        03:01.0 12d8:2608 060400 downstream=4 window=a1600000+1M acs
        04:00.0 8086:1533 020000 bar0=a1600000+512K bar3=a1680000+16K pin=A msi
        03:02.0 12d8:2608 060400 downstream=5 window=a1500000+1M acs
        05:00.0 8086:1533 020000 bar0=a1500000+512K bar3=a1580000+16K pin=A msi
        03:03.0 12d8:2608 060400 downstream=6 window=a1400000+1M acs
        06:00.0 8086:1533 020000 bar0=a1400000+512K bar3=a1480000+16K pin=A msi
        03:04.0 12d8:2608 060400 downstream=7 window=a1300000+1M acs
        07:00.0 8086:1533 020000 bar0=a1300000+512K bar3=a1380000+16K pin=A msi
        03:05.0 12d8:2608 060400 downstream=8 acs
        00:1c.0 8086:a33e 060400 root=9 window=a1200000+1M acs
        09:00.0 8086:1533 020000 bar0=a1200000+512K bar3=a1280000+16K pin=A msi
        00:1c.7 8086:a33f 060400 root=a window=a1100000+1M acs
        0a:00.0 8086:1533 020000 bar0=a1100000+512K bar3=a1180000+16K pin=A msi
        00:1e.0 8086:a328 078000 bar0=0+4K pin=A gsi=20
        00:1f.0 8086:a309 060100
        00:1f.3 8086:a348 040380 bar0=a1830000+16K bar4=a1000000+1M pin=A msi
        00:1f.4 8086:a323 0c0500 bar0=a183f000+256 pin=A gsi=16
        00:1f.5 8086:a324 0c8000 bar0=fe010000+4K
        00:1f.6 8086:15bb 020000 bar0=a1800000+128K pin=A msi",
};

/// The SPC-7100, whose I219 shares its slot with the ISA bridge.
pub const TIGER_LAKE_VECOW: Shape = Shape {
    low_ram_end: 0x43f0_0000,
    ecam: 0xc000_0000,
    network_card: "00:1f.6",
    functions: "
        00:02.0 8086:9a49 030000 bar0=6000000000+16M bar2=4000000000+256M pin=A msi
        00:0d.0 8086:9a13 0c0330 bar0=6001110000+64K msi
        00:10.0 8086:a0d8 0c8000 bar0=0+4K pin=C gsi=18
        00:10.5 8086:a0af 060000
        00:14.0 8086:a0ed 0c0330 bar0=6001100000+64K pin=A msi
        00:14.2 8086:a0ef 050000 bar0=6001124000+16K bar2=600112b000+4K
        00:15.0 8086:a0e8 0c8000 bar0=0+4K pin=A gsi=27
        00:16.0 8086:a0e0 078000 bar0=6001129000+4K pin=A msi
        00:16.3 8086:a0e3 070002 bar1=50824000+4K pin=D msi
        00:17.0 8086:a0d3 010601 bar0=50820000+8K bar1=50823000+256 bar5=50822000+2K pin=A msi
        00:1c.0 8086:a0b8 060400 root=1 window=50700000+1M acs
        01:00.0 1bc0:1002 010802 bar0=50700000+16K msi
        00:1c.7 8086:a0bf 060400 root=2 window=50400000+3M acs
        02:00.0 8086:15f2 020000 bar0=50500000+1M bar3=50600000+16K pin=A msi
        00:1f.0 8086:a088 060100
        00:1f.3 8086:a0c8 040300 bar0=6001120000+16K bar4=6001000000+1M pin=A msi
        00:1f.4 8086:a0a3 0c0500 bar0=6001128000+256 pin=A gsi=16
        00:1f.5 8086:a0a4 0c8000 bar0=50825000+4K
        00:1f.6 8086:15fb 020000 bar0=50800000+128K pin=A msi",
};

/// Its dump has no interrupt lines.
pub const ALDER_LAKE_ASROCK: Shape = Shape {
    low_ram_end: 0x7600_0000,
    ecam: 0xc000_0000,
    network_card: "04:00.0",
    functions: "
        00:02.0 8086:4680 030000 bar0=6000000000+16M bar2=4000000000+256M pin=A msi
        00:06.0 8086:464d 060400 root=1 window=81200000+1M acs
        01:00.0 2646:500d 010802 bar0=81200000+16K pin=A msi
        00:14.0 8086:7ae0 0c0330 bar0=6001100000+64K pin=A msi
        00:14.2 8086:7aa7 050000 bar0=6001114000+16K bar2=600111c000+4K
        00:16.0 8086:7ae8 078000 bar0=600111b000+4K pin=A msi
        00:16.3 8086:7aeb 070002 bar1=81304000+4K pin=D msi
        00:17.0 8086:7ae2 010601 bar0=81300000+8K bar1=81303000+256 bar5=81302000+2K pin=A msi
        00:1c.0 8086:7ab8 060400 root=2 acs
        00:1c.2 8086:7aba 060400 root=3 window=81000000+2M acs
        03:00.0 8086:15f2 020000 bar0=81000000+1M bar3=81100000+16K pin=A msi
        00:1c.3 8086:7abb 060400 root=4 window=80e00000+2M acs
        04:00.0 8086:15f2 020000 bar0=80e00000+1M bar3=80f00000+16K pin=A msi
        00:1c.4 8086:7abc 060400 root=5 window=80c00000+2M acs
        05:00.0 8086:15f2 020000 bar0=80c00000+1M bar3=80d00000+16K pin=A msi
        00:1c.7 8086:7abf 060400 root=6 window=80a00000+2M acs
        06:00.0 8086:15f2 020000 bar0=80a00000+1M bar3=80b00000+16K pin=A msi
        00:1d.0 8086:7ab0 060400 root=7 acs
        00:1d.6 8086:7ab6 060400 root=8 window=80800000+2M acs
        08:00.0 8086:15f2 020000 bar0=80800000+1M bar3=80900000+16K pin=A msi
        00:1e.0 8086:7aa8 078000 bar0=0+4K pin=A
        00:1e.3 8086:7aab 0c8000 bar0=0+4K pin=D
        00:1f.0 8086:7a90 060100
        00:1f.3 8086:7ad0 040300 bar0=6001110000+16K bar4=6001000000+1M pin=B msi
        00:1f.4 8086:7aa3 0c0500 bar0=6001118000+256 pin=C
        00:1f.5 8086:7aa4 0c8000 bar0=81305000+4K",
};

/// A part of the GTR mini PC. Its dump has no memory map, so RAM and ECAM are assumed.
pub const CEZANNE_AZW: Shape = Shape {
    low_ram_end: 0xb000_0000,
    ecam: 0xf000_0000,
    network_card: "02:00.0",
    functions: "
        00:00.0 1022:1630 060000
        00:00.2 1022:1631 080600 pin=A msi
        00:01.0 1022:1632 060000
        00:01.3 1022:1634 060400 root=1 window=fcf00000+1M acs
        01:00.0 10ec:8125 020000 bar2=fcf00000+64K bar4=fcf10000+16K pin=A msi
        00:02.0 1022:1632 060000
        00:02.1 1022:1634 060400 root=2 window=fce00000+1M acs
        02:00.0 10ec:8125 020000 bar2=fce00000+64K bar4=fce10000+16K pin=A msi
        00:02.3 1022:1634 060400 root=4 window=fcd00000+1M acs
        04:00.0 2646:500f 010802 bar0=fcd00000+16K pin=A msi
        00:08.0 1022:1632 060000
        00:08.1 1022:1635 060400 root=5 window=fc800000+4M
        05:00.0 1002:1638 030000 bar0=d0000000+256M bar2=e0000000+2M bar5=fcb00000+512K pin=A msi
        00:14.0 1022:790b 0c0500
        00:14.3 1022:790e 060100
        00:18.0 1022:166a 060000",
};

//! `struct screen_info`, with which Linux's zero page begins.

use bulkhead_types::screen::{Framebuffer, VideoMode};

use crate::fields::write;

const ORIG_Y: usize = 0x01;
const ORIG_VIDEO_MODE: usize = 0x06;
const ORIG_VIDEO_COLS: usize = 0x07;
const ORIG_VIDEO_LINES: usize = 0x0e;
const ORIG_VIDEO_IS_VGA: usize = 0x0f;
const ORIG_VIDEO_POINTS: usize = 0x10;
const LFB_WIDTH: usize = 0x12;
const LFB_HEIGHT: usize = 0x14;
const LFB_DEPTH: usize = 0x16;
const LFB_BASE: usize = 0x18;
const LFB_SIZE: usize = 0x1c;
const LFB_LINELENGTH: usize = 0x24;
/// The size and the position of red, green and blue.
const COLORS: usize = 0x26;
const CAPABILITIES: usize = 0x36;
const EXT_LFB_BASE: usize = 0x3a;

const COLOR_TEXT_MODE: u8 = 3;
const SCAN_LINES: u16 = 400;
const IS_VGA: u8 = 1;
const VIDEO_TYPE_EFI: u8 = 0x70;
/// The figures come from firmware itself, and the address has 64 bits.
const SKIP_QUIRKS: u32 = 1 << 0;
const BASE_64BIT: u32 = 1 << 1;

pub fn describe(mode: VideoMode, params: &mut [u8]) {
    match mode {
        VideoMode::VgaText { columns, rows } => {
            write(params, ORIG_VIDEO_MODE, COLOR_TEXT_MODE);
            write(params, ORIG_VIDEO_COLS, columns);
            write(params, ORIG_VIDEO_LINES, rows);
            write(params, ORIG_VIDEO_IS_VGA, IS_VGA);
            write(params, ORIG_VIDEO_POINTS, SCAN_LINES / u16::from(rows.max(1)));
            // From the last row it scrolls the boot report away, and does not write over it.
            write(params, ORIG_Y, rows.saturating_sub(1));
        }
        VideoMode::Framebuffer(framebuffer) => describe_framebuffer(framebuffer, params),
    }
}

fn describe_framebuffer(framebuffer: Framebuffer, params: &mut [u8]) {
    write(params, ORIG_VIDEO_IS_VGA, VIDEO_TYPE_EFI);
    write(params, LFB_WIDTH, framebuffer.width);
    write(params, LFB_HEIGHT, framebuffer.height);
    write(params, LFB_DEPTH, u16::from(framebuffer.bits_per_pixel));
    write(params, LFB_BASE, framebuffer.address as u32);
    write(params, EXT_LFB_BASE, (framebuffer.address >> 32) as u32);
    write(params, LFB_SIZE, framebuffer.memory().size as u32);
    write(params, LFB_LINELENGTH, framebuffer.pitch);
    write(params, COLORS, framebuffer.colors.map(|color| [color.size, color.position]));
    write(params, CAPABILITIES, SKIP_QUIRKS | BASE_64BIT);
}

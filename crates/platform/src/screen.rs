//! Text on the screen that the boot loader left: VGA text mode, or a framebuffer.
//!
//! Reading video memory is very slow, so the text does not scroll. It starts again at the top,
//! and a blank row follows the newest one.

use core::ops::Range;

use bulkhead_types::screen::{ColorField, Framebuffer, VideoMode};
use font8x8::legacy::BASIC_LEGACY;

use crate::bytes::Fields;

const GLYPH_WIDTH: usize = 8;
/// The font's eight rows are each drawn twice.
const GLYPH_HEIGHT: usize = 16;
const GREY_ON_BLACK: u8 = 0x07;
const MULTIBOOT_RGB: u8 = 1;
const MULTIBOOT_TEXT_MODE: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Display {
    pub address: u64,
    /// Bytes from one row to the next.
    pub pitch: usize,
    /// In characters in text mode, else in pixels.
    pub width: usize,
    pub height: usize,
    /// `None` in text mode.
    pub bytes_per_pixel: Option<usize>,
}

impl Display {
    /// What a BIOS leaves.
    pub const VGA_TEXT: Self =
        Self { address: 0xb8000, pitch: 160, width: 80, height: 25, bytes_per_pixel: None };

    /// Both versions of Multiboot lay these fields out alike.
    pub(crate) fn from_multiboot(fields: &[u8]) -> Self {
        let is_text = fields.u8_at(21) == MULTIBOOT_TEXT_MODE;
        Self {
            address: fields.u64_at(0),
            pitch: fields.u32_at(8) as usize,
            width: fields.u32_at(12) as usize,
            height: fields.u32_at(16) as usize,
            bytes_per_pixel: (!is_text).then(|| usize::from(fields.u8_at(20)).div_ceil(8)),
        }
    }

    pub fn memory(&self) -> Range<u64> {
        let bytes = self.pitch.saturating_mul(self.height);
        self.address..self.address.saturating_add(bytes as u64)
    }

    /// A character's width in bytes, and its height in rows of video memory.
    fn cell(&self) -> (usize, usize) {
        let glyph = |bytes| (bytes * GLYPH_WIDTH, GLYPH_HEIGHT);
        self.bytes_per_pixel.map_or((2, 1), glyph)
    }
}

/// From the same fields as a [`Display`]. `None` for a mode that a guest could not go on with.
pub(crate) fn mode_from_multiboot(fields: &[u8]) -> Option<VideoMode> {
    /// The specifications say 22 and 23. GRUB, whose reading counts, aligns them.
    const COLORS: usize = 24;
    let Display { address, pitch, width, height, .. } = Display::from_multiboot(fields);
    let color = |at| ColorField { position: fields.u8_at(at), size: fields.u8_at(at + 1) };
    match fields.u8_at(21) {
        MULTIBOOT_TEXT_MODE => Some(VideoMode::VgaText {
            columns: width.try_into().ok()?,
            rows: height.try_into().ok()?,
        }),
        MULTIBOOT_RGB => Some(VideoMode::Framebuffer(Framebuffer {
            address,
            pitch: pitch.try_into().ok()?,
            width: width.try_into().ok()?,
            height: height.try_into().ok()?,
            bits_per_pixel: fields.u8_at(20),
            colors: [COLORS, COLORS + 2, COLORS + 4].map(color),
        })),
        _ => None,
    }
}

pub struct Screen<'a> {
    display: Display,
    memory: &'a mut [u8],
    columns: usize,
    rows: usize,
    column: usize,
    row: usize,
    /// How many pixels wide and high each dot of a glyph is.
    scale: usize,
}

impl<'a> Screen<'a> {
    /// `None` if `display` cannot show two rows of text in `memory`.
    pub fn new(display: Display, memory: &'a mut [u8]) -> Option<Self> {
        let (cell_bytes, cell_rows) = display.cell();
        let row_bytes = display.width * display.bytes_per_pixel.unwrap_or(cell_bytes);
        let columns = row_bytes.min(display.pitch).checked_div(cell_bytes)?;
        let rows = display.height.min(memory.len().checked_div(display.pitch)?) / cell_rows;
        // A whole framebuffer takes long to clear, so there each row is cleared in its turn.
        let cleared = display.bytes_per_pixel.map_or(rows, |_| rows.min(2));
        memory[..cleared * cell_rows * display.pitch].fill(0);
        (columns > 0 && rows > 1).then_some(Self {
            display,
            memory,
            columns,
            rows,
            column: 0,
            row: 0,
            scale: 1,
        })
    }

    pub fn write(&mut self, text: &[u8]) {
        for &byte in text {
            if byte == b'\n' {
                self.next_row();
            } else if !byte.is_ascii_control() {
                if self.column == self.columns {
                    self.next_row();
                }
                self.draw(if byte.is_ascii() { byte } else { b'?' });
                self.column += 1;
            }
        }
    }

    /// Replaces all that is shown with a page, as large as a framebuffer has room for. What does not
    /// fit is left out.
    pub fn show_page(mut self, page: &str) {
        let text_mode = Display::VGA_TEXT;
        self.memory[..self.rows * self.display.cell().1 * self.display.pitch].fill(0);
        if self.display.bytes_per_pixel.is_some() {
            self.scale = (self.columns / text_mode.width).min(self.rows / text_mode.height).max(1);
        }
        for (row, line) in page.lines().take(self.rows / self.scale).enumerate() {
            for (column, byte) in line.bytes().take(self.columns / self.scale).enumerate() {
                (self.row, self.column) = (row, column);
                self.draw(if byte.is_ascii() { byte } else { b'?' });
            }
        }
    }

    fn next_row(&mut self) {
        self.column = 0;
        self.row += 1;
        let bytes = self.display.cell().1 * self.display.pitch;
        let start = (self.row + 1) % self.rows * bytes;
        self.memory[start..start + bytes].fill(0);
    }

    fn draw(&mut self, character: u8) {
        let (cell_bytes, cell_rows) = self.display.cell();
        let (cell_bytes, cell_rows) = (cell_bytes * self.scale, cell_rows * self.scale);
        for y in 0..cell_rows {
            let line = self.row % self.rows * cell_rows + y;
            let start = line * self.display.pitch + self.column * cell_bytes;
            let cell = &mut self.memory[start..start + cell_bytes];
            let Some(bytes_per_pixel) = self.display.bytes_per_pixel else {
                return cell.copy_from_slice(&[character, GREY_ON_BLACK]);
            };
            let dot_bytes = bytes_per_pixel * self.scale;
            let mut dots = BASIC_LEGACY[usize::from(character)][y / (2 * self.scale)];
            while dots != 0 {
                // All ones are white whatever the order of the colours.
                let x = dots.trailing_zeros() as usize;
                cell[x * dot_bytes..][..dot_bytes].fill(0xff);
                dots &= dots - 1;
            }
        }
    }
}

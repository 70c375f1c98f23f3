use bulkhead_platform::screen::{Display, Screen};
use proptest::prelude::*;

#[test]
fn text_wraps_to_the_top_with_a_blank_row_after_the_newest() {
    let display = Display { pitch: 8, width: 4, height: 3, ..Display::VGA_TEXT };
    let mut memory = [b'#'; 24];
    Screen::new(display, &mut memory).unwrap().write(b"one\r\ntwo\nthree");
    let text: Vec<_> = memory.iter().step_by(2).copied().collect();
    assert_eq!(text, b"e\0\0\0\0\0\0\0thre");
}

proptest! {
    #[test]
    fn drawing_stays_inside_any_display_that_a_loader_describes(
        (pitch, width, height) in (0..200_usize, 0..80_usize, 0..80_usize),
        bytes_per_pixel in prop::option::of(0..5_usize),
        text: Vec<u8>,
    ) {
        let display = Display { address: 0, pitch, width, height, bytes_per_pixel };
        let mut memory = vec![0x55; 200 * 80];
        if let Some(mut screen) = Screen::new(display, &mut memory) {
            screen.write(&text);
        }
        prop_assert!(memory[pitch * height..].iter().all(|&byte| byte == 0x55));
    }
}

use alloc::{string::String, sync::Arc, vec::Vec};

use bulkhead_devices::chardev::CharDevice;

use super::{Channel, Console, wire::Wire};

struct Rig {
    channels: [Arc<Channel>; 2],
    wire: Wire,
}

impl Rig {
    fn new() -> Self {
        Self { channels: ["a", "b"].map(Channel::new).map(Arc::new), wire: Wire::new(2) }
    }

    /// What goes on the wire once the channels have written these texts.
    fn after(&mut self, texts: [&str; 2]) -> String {
        for (channel, text) in self.channels.iter().zip(texts) {
            assert_eq!(channel.write_at(0, text.as_bytes()), text.len());
        }
        let mut budget = usize::MAX;
        while self.wire.take_turn(&self.channels, false, &mut budget) {}
        self.wire.bytes.drain(..).map(char::from).collect()
    }
}

#[test]
fn channels_take_turns_by_whole_lines() {
    let mut rig = Rig::new();
    assert_eq!(rig.after(["1\n2\r\n3", "x\n"]), "[a] 1\r\n[b] x\r\n[a] 2\r\n");
    assert_eq!(rig.after(["4\n", ""]), "[a] 34\r\n");
}

#[test]
fn a_prompt_is_sent_once_it_stands_still_and_is_cut_for_a_neighbour() {
    let mut rig = Rig::new();
    assert_eq!(rig.after(["# ", ""]), "");
    rig.wire.age();
    rig.wire.age();
    assert_eq!(rig.after(["", ""]), "[a] # ");
    assert_eq!(rig.after(["l", ""]), "l");
    assert_eq!(rig.after(["", "x\n"]), "\x1f\r\n[b] x\r\n");
    assert_eq!(rig.after(["s\n", ""]), "[a] s\r\n");
}

#[test]
fn an_endless_line_does_not_keep_a_neighbour_waiting() {
    let output = Rig::new().after([&"y".repeat(5000), "x\n"]);
    assert!(output.find("[b] x").is_some_and(|position| position < 300));
    assert_eq!(output.matches('y').count(), 5000);
}

#[test]
fn a_full_log_drops_whole_messages_and_then_says_how_many() {
    let console = Console::new(core::iter::empty(), false);
    let log = &console.channels[1];
    let text = "x".repeat(log.room() / 2);
    (0..3).for_each(|_| console.log(format_args!("{text}")));
    let read = || {
        let mut bytes: Vec<u8> = alloc::vec![0; log.output.len()];
        log.output.pop(&mut bytes);
        String::from_utf8(bytes).unwrap()
    };
    assert_eq!(read(), text + "\n");
    console.log(format_args!("next"));
    assert_eq!(read(), "2 messages did not fit the log\nnext\n");
}

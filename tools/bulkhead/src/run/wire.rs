//! Takes apart the one serial line that carries every console.
//!
//! A line is `[NAME] text` CR LF. One that the hypervisor cut short ends in [`CUT`] CR LF, and goes
//! on after that VM's next tag. A guest's own [`CUT`] byte comes doubled.

#[cfg(test)]
mod tests;

pub const HYPERVISOR: &str = "bulkhead";
const CUT: u8 = 0x1f;
const MAX_NAME: usize = 15;

#[derive(Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    /// A byte of the named console.
    Console(&'a str, u8),
    /// A byte from the firmware or the boot loader.
    Stray(u8),
}

#[derive(Default)]
enum State {
    /// Between lines, or in text that has no tag.
    #[default]
    Outside,
    Name,
    AfterName,
    Text,
    AfterCut,
    /// In the line end that follows a cut.
    Cutting,
}

#[derive(Default)]
pub struct Decoder {
    state: State,
    name: String,
    /// Before the hypervisor speaks, whatever else looks like a tag is the firmware's.
    hypervisor_spoke: bool,
}

impl Decoder {
    pub fn hypervisor_spoke(&self) -> bool {
        self.hypervisor_spoke
    }

    pub fn feed(&mut self, byte: u8, emit: &mut impl FnMut(Piece)) {
        let in_name = byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        self.state = match (&self.state, byte) {
            (State::Outside, b'[') => {
                self.name.clear();
                State::Name
            }
            (State::Outside, _) => {
                emit(Piece::Stray(byte));
                State::Outside
            }
            (State::Name, _) if in_name && self.name.len() < MAX_NAME => {
                self.name.push(byte.into());
                State::Name
            }
            (State::Name, b']') if self.is_console() => State::AfterName,
            (State::AfterName, b' ') => {
                self.hypervisor_spoke = true;
                State::Text
            }
            (State::Name | State::AfterName, _) => return self.not_a_tag(byte, emit),
            (State::Text, CUT) => State::AfterCut,
            (State::AfterCut, b'\r') => State::Cutting,
            (State::Cutting, _) => State::Outside,
            (State::Text | State::AfterCut, _) => {
                emit(Piece::Console(&self.name, byte));
                match byte {
                    b'\n' => State::Outside,
                    _ => State::Text,
                }
            }
        };
    }

    fn is_console(&self) -> bool {
        self.name == HYPERVISOR || self.hypervisor_spoke && !self.name.is_empty()
    }

    fn not_a_tag(&mut self, byte: u8, emit: &mut impl FnMut(Piece)) {
        let closed = matches!(self.state, State::AfterName).then_some(b']');
        for held in [b'['].into_iter().chain(self.name.bytes()).chain(closed) {
            emit(Piece::Stray(held));
        }
        self.state = State::Outside;
        self.feed(byte, emit);
    }
}

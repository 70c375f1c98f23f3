//! The conversation with GDB over the serial port.

use alloc::{collections::VecDeque, vec::Vec};
use core::convert::Infallible;

use bulkhead_hal::{Host, SerialPort};
use bulkhead_vmm::vm::ShutdownReason;
use gdbstub::{
    conn::Connection,
    stub::{
        DisconnectReason, GdbStub, GdbStubError, MultiThreadStopReason as Reason,
        state_machine::GdbStubStateMachine,
    },
};

use super::target::Debuggee;

/// Often enough that a 16-byte FIFO cannot overflow at 115,200 baud.
const POLLS_PER_SECOND: u64 = 1000;
/// The most input that one poll takes, so that it cannot hold the CPU.
const BYTES_PER_POLL: usize = 256;
const PACKET_START: u8 = b'$';

/// Replies on their way to the port. No more input is taken while any are left.
#[derive(Default)]
struct Replies(Vec<u8>);

impl Connection for Replies {
    type Error = Infallible;

    fn write(&mut self, byte: u8) -> Result<(), Infallible> {
        self.0.push(byte);
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

type Session = GdbStubStateMachine<'static, Debuggee, Replies>;
type Outcome = Result<Session, GdbStubError<Infallible, Infallible>>;

pub struct Stub {
    pub debuggee: Debuggee,
    /// `None` between one GDB and the next.
    session: Option<Session>,
    /// A byte that waits for the VM to stop.
    input: Option<u8>,
    output: VecDeque<u8>,
}

impl Stub {
    pub fn new(debuggee: Debuggee) -> Self {
        Self { debuggee, session: None, input: None, output: VecDeque::new() }
    }

    /// Does what can be done without waiting, and says when to come back.
    pub fn poll(&mut self, host: &dyn Host) -> u64 {
        self.debuggee.follow_vm(host.current_cpu());
        self.session = match self.session.take() {
            Some(Session::Running(running)) => match self.debuggee.stop_reason() {
                Some(reason) => {
                    let outcome = running.report_stop(&mut self.debuggee, reason);
                    self.settle(outcome)
                }
                None => Some(running.into()),
            },
            session => session,
        };
        for _ in 0..BYTES_PER_POLL {
            if !self.send(host) || !self.receive(host) {
                break;
            }
        }
        host.now() + host.ticks_per_second() / POLLS_PER_SECOND
    }

    /// Tells GDB how the VM ended, before the machine stops.
    pub fn report_exit(&mut self, host: &dyn Host) {
        let deadline = host.now() + host.ticks_per_second();
        self.poll(host);
        while !self.send(host) && host.now() < deadline {}
    }

    /// Returns whether all output has gone.
    fn send(&mut self, host: &dyn Host) -> bool {
        if !self.output.is_empty() {
            let sent = host.serial_write(SerialPort::Debugger, self.output.make_contiguous());
            self.output.drain(..sent);
        }
        self.output.is_empty()
    }

    /// Returns whether a byte was taken.
    fn receive(&mut self, host: &dyn Host) -> bool {
        let next = self.input.take();
        let Some(byte) = next.or_else(|| host.serial_read(SerialPort::Debugger)) else {
            return false;
        };
        let debuggee = &mut self.debuggee;
        let outcome = match self.session.take() {
            Some(Session::Idle(idle)) => idle.incoming_data(debuggee, byte),
            Some(Session::Running(running)) if byte != PACKET_START => {
                running.incoming_data(debuggee, byte)
            }
            _ if byte != PACKET_START => return true,
            // GDB sends no packet to a target that runs, so this is another GDB.
            _ => {
                self.input = Some(byte);
                if !debuggee.attach() {
                    return false;
                }
                GdbStub::new(Replies::default()).run_state_machine(debuggee)
            }
        };
        self.session = self.settle(outcome);
        true
    }

    /// Collects the replies, and moves on from the states in which a session cannot rest.
    fn settle(&mut self, outcome: Outcome) -> Option<Session> {
        // After a packet that makes no sense the VM stays as it is, for the next session.
        let mut session = outcome.ok()?;
        let replies = match &mut session {
            Session::Idle(state) => state.borrow_conn(),
            Session::Running(state) => state.borrow_conn(),
            Session::CtrlCInterrupt(state) => state.borrow_conn(),
            Session::Disconnected(state) => state.borrow_conn(),
        };
        self.output.extend(replies.0.drain(..));
        match session {
            Session::CtrlCInterrupt(interrupted) => {
                self.debuggee.interrupt();
                let outcome =
                    interrupted.interrupt_handled(&mut self.debuggee, None::<Reason<u64>>);
                self.settle(outcome)
            }
            Session::Disconnected(ended) => {
                let killed = matches!(ended.get_reason(), DisconnectReason::Kill);
                self.debuggee.detach(killed.then_some(ShutdownReason::Stopped));
                None
            }
            session => Some(session),
        }
    }
}

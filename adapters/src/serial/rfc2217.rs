//! The client's side of Telnet with the com port option (RFC 854 and RFC 2217), without I/O.

use tokio_serial::{FlowControl, Parity};

use super::link::ControlLine;
use super::settings::Settings;

const IAC: u8 = 255;
const DONT: u8 = 254;
const DO: u8 = 253;
const WONT: u8 = 252;
const WILL: u8 = 251;
const BEGIN: u8 = 250;
const END: u8 = 240;

const BINARY: u8 = 0;
const SUPPRESS_GO_AHEAD: u8 = 3;
const COM_PORT: u8 = 44;

const SET_BAUD: u8 = 1;
const SET_DATA_BITS: u8 = 2;
const SET_PARITY: u8 = 3;
const SET_STOP_BITS: u8 = 4;
const SET_CONTROL: u8 = 5;

#[derive(Clone, Copy)]
enum State {
    Data,
    Command,
    Option { verb: u8 },
    Parameters,
    ParametersCommand,
}

pub(super) struct Telnet {
    state: State,
    /// What waits to be sent to the server.
    pub(super) outbox: Vec<u8>,
    /// Whether the server takes the com port option, once it has said.
    pub(super) has_com_port: Option<bool>,
}

impl Telnet {
    pub(super) fn new() -> Self {
        let both_ways = [BINARY, SUPPRESS_GO_AHEAD].map(|option| [IAC, WILL, option, IAC, DO, option]);
        let outbox = [both_ways.as_flattened(), &[IAC, WILL, COM_PORT]].concat();
        Self { state: State::Data, outbox, has_com_port: None }
    }

    pub(super) fn send(&mut self, data: &[u8]) {
        for &byte in data {
            self.outbox.extend(std::iter::repeat_n(byte, if byte == IAC { 2 } else { 1 }));
        }
    }

    pub(super) fn configure(&mut self, settings: Settings) {
        let parity = match settings.parity {
            Parity::None => 1,
            Parity::Odd => 2,
            Parity::Even => 3,
        };
        let flow_control = match settings.flow_control {
            FlowControl::None => 1,
            FlowControl::Software => 2,
            FlowControl::Hardware => 3,
        };
        self.command(SET_BAUD, &settings.baud.to_be_bytes());
        self.command(SET_DATA_BITS, &[settings.data_bits.into()]);
        self.command(SET_PARITY, &[parity]);
        self.command(SET_STOP_BITS, &[settings.stop_bits.into()]);
        self.command(SET_CONTROL, &[flow_control]);
    }

    pub(super) fn set(&mut self, line: ControlLine, asserted: bool) {
        let on = match line {
            ControlLine::Dtr => 8,
            ControlLine::Rts => 11,
        };
        self.command(SET_CONTROL, &[if asserted { on } else { on + 1 }]);
    }

    fn command(&mut self, command: u8, value: &[u8]) {
        self.outbox.extend([IAC, BEGIN, COM_PORT, command]);
        self.send(value);
        self.outbox.extend([IAC, END]);
    }

    /// Moves the board's own bytes to the front of `bytes`, and counts them.
    pub(super) fn receive(&mut self, bytes: &mut [u8]) -> usize {
        let mut kept = 0;
        for index in 0..bytes.len() {
            let byte = bytes[index];
            self.state = match (self.state, byte) {
                (State::Data, IAC) => State::Command,
                (State::Data, _) | (State::Command, IAC) => {
                    bytes[kept] = byte;
                    kept += 1;
                    State::Data
                }
                (State::Command, WILL..=DONT) => State::Option { verb: byte },
                (State::Command, BEGIN) => State::Parameters,
                (State::Command, _) | (State::ParametersCommand, END) => State::Data,
                (State::Option { verb }, option) => {
                    self.negotiate(verb, option);
                    State::Data
                }
                (State::Parameters, IAC) => State::ParametersCommand,
                (State::Parameters | State::ParametersCommand, _) => State::Parameters,
            };
        }
        kept
    }

    /// The options that we want were all offered at the start, so only refusals are left to send.
    fn negotiate(&mut self, verb: u8, option: u8) {
        match (verb, option) {
            (DO | DONT, COM_PORT) => self.has_com_port = Some(verb == DO),
            (_, BINARY | SUPPRESS_GO_AHEAD | COM_PORT) => {}
            (DO, _) => self.outbox.extend([IAC, WONT, option]),
            (WILL, _) => self.outbox.extend([IAC, DONT, option]),
            _ => {}
        }
    }
}

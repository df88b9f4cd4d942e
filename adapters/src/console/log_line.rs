//! A second line of a device, which is only listened to.

use std::io;

use crate::link::{Endpoint, Link};
use crate::target::{Fault, FaultKind};
use crate::text::framer::Framer;
use crate::text::terminal::{Effect, Terminal};

const READ_BYTES: usize = 4096;

pub(super) struct LogLine {
    pub(super) link: Option<Box<dyn Link>>,
    pub(super) endpoint: Box<dyn Endpoint>,
    terminal: Terminal,
    buffer: Box<[u8]>,
}

impl LogLine {
    pub(super) fn new(endpoint: Box<dyn Endpoint>) -> Self {
        Self { link: None, endpoint, terminal: Terminal::default(), buffer: vec![0; READ_BYTES].into() }
    }

    /// Waits for bytes, and gives the result for [`Self::process`]. The future may be dropped.
    pub(super) async fn read(&mut self) -> io::Result<usize> {
        self.link.as_mut().ok_or(io::ErrorKind::NotConnected)?.read(&mut self.buffer).await
    }

    /// The same without waiting. `None` if nothing has come.
    pub(super) fn try_read(&mut self) -> Option<io::Result<usize>> {
        match &mut self.link {
            Some(link) => link.try_read(&mut self.buffer).transpose(),
            None => Some(Err(io::ErrorKind::NotConnected.into())),
        }
    }

    /// Hands the lines that `read` has finished to `framer`. Returns its bytes.
    pub(super) fn process(&mut self, read: io::Result<usize>, framer: &mut Framer) -> Result<&[u8], Fault> {
        let count = read.map_err(|error| {
            self.link = None;
            self.endpoint.note_error(&error);
            self.flush(framer);
            let (address, remedy) = (&self.endpoint, self.endpoint.facts().loss_remedy);
            Fault::new(FaultKind::Gone, format!("lost the `log` {address} ({error}); {remedy}"))
        })?;
        for &byte in &self.buffer[..count] {
            if let Effect::LineEnded = self.terminal.push(byte) {
                self.terminal.take_overwritten().iter().for_each(|state| framer.take_log_line(state.trim()));
                framer.take_log_line(self.terminal.take_line().trim());
            }
        }
        Ok(&self.buffer[..count])
    }

    /// Hands the unfinished line over too, as a device that has crashed may never end it.
    pub(super) fn flush(&mut self, framer: &mut Framer) {
        framer.take_log_line(self.terminal.take_line().trim());
    }
}

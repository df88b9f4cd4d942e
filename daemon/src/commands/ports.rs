//! `probbbc ports`: the serial ports of this host.

use probbbc_adapters::{SerialPort, serial_ports};
use probbbc_engine::printable;

use crate::error::{Error, Exit, Result};
use crate::terminal;

const EXAMPLES: &str = "\
Examples:
  probbbc ports           each port, with the line for a spec's [target]
  probbbc ports --json    a list of objects with `path`, `port` and `description`";

const NO_PORTS: &str = "\
No serial port was found. Check that the board has power and that its cable carries data; `sudo dmesg`
shows whether the system saw it. A pty is not listed, but its path works as `port`.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Arguments {
    /// Print the list as JSON
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub(super) fn execute(self) -> Result<Exit> {
        let ports = serial_ports().map_err(|cause| {
            Error::failure(format!("cannot list the serial ports: {cause}; a path still works as `port`"))
        })?;
        if self.json {
            terminal::show_json(&ports)?;
        } else if ports.is_empty() {
            terminal::note(NO_PORTS);
        } else {
            terminal::show(&ports.iter().map(describe).collect::<String>())?;
        }
        Ok(Exit::Success)
    }
}

fn describe(port: &SerialPort) -> String {
    let title = format!("{}  {}", port.path.display(), port.description);
    // A device chooses its own serial number, so it is quoted as TOML needs it.
    let value = toml::Value::from(printable(&port.port).as_ref());
    format!("{}\n    port = {value}\n", printable(title.trim_end()))
}

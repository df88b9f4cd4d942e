//! The `console` target: a [console](crate::console) that is a program on a pseudo-terminal.

use std::path::Path;

use crate::adapter::{Adapter, MAX_INSTANCES};
use crate::child::Program;
use crate::console::{ActionList, Site, console_spec};
use crate::fault_policy::FaultPolicy;
use crate::kinds::{Kind, template};
use crate::link::{Pty, Settings};
use crate::spec_error::SpecError;

console_spec! {
    struct Spec {
        command: Vec<String>,
        instances: Option<usize>,
    }
}

impl Kind for Spec {
    const NAME: &str = "console";
    const ABOUT: &str = "A program on a terminal, such as QEMU, ssh or a native build";
    const TEMPLATE: &[(&str, &str)] = template!("console.toml");
    const KEYS_TO_SET: &[&str] = &["command", "prompt", "inputs", "replies"];

    fn prepare(&self, fault_policy: &FaultPolicy, folder: &Path) -> Result<Adapter, SpecError> {
        let program = Program::new("command", &self.command, folder)?;
        let instances = self.instances.unwrap_or(1);
        if !(1..=MAX_INSTANCES).contains(&instances) {
            return Err(SpecError::new("instances", format!("must be from 1 to {MAX_INSTANCES}")));
        }
        let site = |program: Program| {
            let mut site = Site::new(move |instance| Box::new(Pty::new(program.clone(), instance)));
            site.has_program = true;
            site
        };
        let sites = std::iter::repeat_n(program, instances).map(site).collect();
        let mut keys = self.console_keys();
        keys.reset.get_or_insert_with(ActionList::restart);
        // A terminal echoes unless its program says otherwise.
        keys.echo.get_or_insert(!self.binary);
        keys.prepare(sites, Settings::default(), fault_policy, folder)
    }
}

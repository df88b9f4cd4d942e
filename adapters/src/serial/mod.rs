//! The `serial` target: a [console](crate::console) on a serial line, here, behind a serial server or in a farm.

mod console;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

pub use console::{ConsoleEcho, SerialConsole};
use serde::Deserialize;
use tokio_serial::FlowControl;

use crate::adapter::{Adapter, MAX_INSTANCES};
use crate::console::{ActionList, Power, Site, console_spec};
use crate::fault_policy::FaultPolicy;
use crate::form::Form;
use crate::kinds::{Kind, template};
use crate::labgrid;
use crate::link::{Address, Place, Settings};
use crate::spec_error::SpecError;

console_spec! {
    struct Spec {
        port: Option<Form>,
        boards: Option<Vec<BoardSpec>>,
        labgrid: Option<labgrid::Keys>,
        baud: Option<u32>,
        framing: Option<String>,
        flow_control: Option<String>,
        dtr: Option<bool>,
        rts: Option<bool>,
    }
}

/// What may differ between the boards of one run.
#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct BoardSpec {
    port: String,
    reset: Option<ActionList>,
    hard_reset: Option<ActionList>,
    power_cycle: Option<Vec<String>>,
}

impl Kind for Spec {
    const NAME: &str = "serial";
    const ABOUT: &str = "A board on a serial port";
    const TEMPLATE: &[(&str, &str)] = template!("serial.toml");
    const KEYS_TO_SET: &[&str] = &["port", "inputs", "never"];

    fn prepare(&self, fault_policy: &FaultPolicy, folder: &Path) -> Result<Adapter, SpecError> {
        let settings = self.settings()?;
        self.console_keys().prepare(self.sites(settings, folder)?, settings, fault_policy, folder)
    }
}

impl Spec {
    fn settings(&self) -> Result<Settings, SpecError> {
        let mut settings = Settings::new(self.baud, self.framing.as_deref(), self.flow_control.as_deref())?;
        if self.rts.is_some() && settings.flow_control == FlowControl::Hardware {
            return Err(SpecError::new(
                "rts",
                "hardware flow control drives RTS; remove one of the two keys",
            ));
        }
        (settings.dtr, settings.rts) = (self.dtr, self.rts);
        Ok(if self.binary { settings.for_binary_data() } else { settings })
    }

    fn sites(&self, settings: Settings, folder: &Path) -> Result<Vec<Site>, SpecError> {
        let at = |port: &String| BoardSpec { port: port.clone(), ..BoardSpec::default() };
        let (key, boards) = match (&self.port, &self.boards, &self.labgrid) {
            (Some(port), None, None) => ("port", port.texts("port")?.iter().map(at).collect()),
            (None, Some(boards), None) => ("boards", boards.clone()),
            (None, None, Some(keys)) => {
                return Ok(keys.requests()?.into_iter().map(|it| self.place(it, settings)).collect());
            }
            (None, None, None) => {
                return Err(SpecError::new("port", "`port` is missing; `probbbc ports` lists the choices"));
            }
            (.., None) => return Err(SpecError::new("port", "write `port` or `boards`, not both")),
            (.., Some(_)) => {
                return Err(SpecError::new("labgrid", "takes the place of `port` and `boards`; remove one"));
            }
        };
        if !(1..=MAX_INSTANCES).contains(&boards.len()) {
            return Err(SpecError::new(key, format!("must name from 1 to {MAX_INSTANCES} boards")));
        }
        let (mut sites, mut seen) = (Vec::new(), BTreeSet::new());
        for BoardSpec { port, reset, hard_reset, power_cycle } in boards {
            let address = Address::parse(&port, folder).map_err(|message| SpecError::new(key, message))?;
            // Compared as paths, `a` and `./a` are the same.
            if !seen.insert(PathBuf::from(address.to_string())) {
                return Err(SpecError::new(key, format!("{port:?} is listed twice; remove one")));
            }
            let refusal = (!address.has_control_lines())
                .then(|| format!("{address} has no control lines; use rfc2217://"));
            let mut site = Site::new(move |_| address.endpoint(settings));
            site.without_control_lines = refusal;
            (site.reset, site.hard_reset, site.power_cycle) = (reset, hard_reset, power_cycle);
            if let Some(key) = self.dtr.map(|_| "dtr").or(self.rts.map(|_| "rts")) {
                site.check_control_lines(key)?;
            }
            sites.push(site);
        }
        Ok(sites)
    }

    fn place(&self, request: labgrid::Request, settings: Settings) -> Site {
        let needs_switch = request.uses_power && self.power_cycle.is_none();
        let power = Power { is_cycled_at_first: request.uses_power, needs_switch };
        let mut site =
            Site::new(move |instance| Box::new(Place::new(request.clone(), settings, &instance.log)));
        (site.power, site.without_control_lines) = (power, None);
        // labgrid's drivers for power switches run in its client, and not in the coordinator.
        site.power_cycle = needs_switch.then(|| ["labgrid-client", "power", "cycle"].map(Into::into).into());
        site
    }
}

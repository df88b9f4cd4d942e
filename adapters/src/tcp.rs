//! The `tcp` target: a [console](crate::console) on a TCP port, whose server the run may start.

use std::collections::BTreeSet;
use std::path::Path;

use crate::adapter::{Adapter, MAX_INSTANCES};
use crate::child::{PORT_PLACEHOLDER, Program};
use crate::console::{ActionList, Site, console_spec};
use crate::fault_policy::FaultPolicy;
use crate::form::Form;
use crate::kinds::{Kind, template};
use crate::link::{Service, Settings};
use crate::spec_error::SpecError;
use crate::text::pattern::pattern;

console_spec! {
    struct Spec {
        address: Form,
        command: Option<Vec<String>>,
        command_ready: Option<String>,
    }
}

impl Kind for Spec {
    const NAME: &str = "tcp";
    const ABOUT: &str = "A device or a server that takes commands on a TCP port";
    const TEMPLATE: &[(&str, &str)] = template!("tcp.toml");
    const KEYS_TO_SET: &[&str] = &["address", "inputs", "replies"];

    fn prepare(&self, fault_policy: &FaultPolicy, folder: &Path) -> Result<Adapter, SpecError> {
        let program = self.program(folder)?;
        let site = |(host, port): (String, u16)| {
            let (has_program, program) = (program.is_some(), program.clone());
            let mut site =
                Site::new(move |it| Box::new(Service::new(host.clone(), port, program.clone(), it)));
            site.has_program = has_program;
            site
        };
        let sites = self.addresses(program.as_ref())?.into_iter().map(site).collect();
        let mut keys = self.console_keys();
        keys.reset.get_or_insert_with(ActionList::reconnect);
        let adapter = keys.prepare(sites, Settings::default(), fault_policy, folder)?;
        Ok(Adapter { stays_through_resets: self.reset.is_none() && program.is_some(), ..adapter })
    }
}

impl Spec {
    fn program(&self, folder: &Path) -> Result<Option<Program>, SpecError> {
        let program = self.command.as_ref().map(|it| Program::new("command", it, folder)).transpose()?;
        match (program, &self.command_ready) {
            (program, None) => Ok(program),
            (Some(program), Some(text)) => Ok(Some(program.ready_at(&pattern("command_ready", text)?))),
            (None, Some(_)) => {
                Err(SpecError::new("command_ready", "needs `command`; add that, or remove this"))
            }
        }
    }

    fn addresses(&self, program: Option<&Program>) -> Result<Vec<(String, u16)>, SpecError> {
        let refuse = |message: String| SpecError::new("address", message);
        let texts = self.address.texts("address")?;
        if !(1..=MAX_INSTANCES).contains(&texts.len()) {
            return Err(refuse(format!("name from 1 to {MAX_INSTANCES} devices")));
        }
        let mut seen = BTreeSet::new();
        let address = |text: &String| match parse(text) {
            None => {
                Err(refuse(format!(r#"{text:?} is no address; write "HOST:PORT", like "127.0.0.1:5025""#)))
            }
            Some((_, 0)) if !program.is_some_and(|it| it.holds(PORT_PLACEHOLDER)) => Err(refuse(format!(
                "port 0 picks a free port, so it needs a `command` that holds {PORT_PLACEHOLDER}"
            ))),
            Some(address) if address.1 != 0 && !seen.insert(address.clone()) => {
                Err(refuse(format!("{text:?} is listed twice; remove one")))
            }
            Some(address) => Ok(address),
        };
        texts.iter().map(address).collect()
    }
}

fn parse(text: &str) -> Option<(String, u16)> {
    let (host, port) = text.trim().trim_start_matches("tcp://").rsplit_once(':')?;
    let host = match url::Host::parse(host).ok()? {
        url::Host::Ipv6(address) => address.to_string(),
        host => host.to_string(),
    };
    Some((host, port.parse().ok()?))
}

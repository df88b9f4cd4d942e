//! Finds the console and the power switch among the resources of an acquired place.

use regex::Regex;

use super::messages::{Place, Resource, ResourceMatch};
use super::session::Session;

const CONSOLE_CLASS: &str = "NetworkSerialPort";
const SSH_SWITCHES: [&str; 4] =
    ["NetworkUSBPowerPort", "NetworkSiSPMPowerPort", "NetworkYKUSHPowerPort", "NetworkSysfsGPIO"];
/// The resource that labgrid itself takes when a place has several and none is named.
const DEFAULT_NAME: &str = "default";

/// How to reach the serial server of a place.
#[derive(Clone, PartialEq)]
pub(crate) struct Console {
    /// `HOST:PORT`.
    pub(crate) server: String,
    /// Whether the server speaks plain TCP, and not RFC 2217.
    pub(crate) is_raw: bool,
    pub(crate) baud: Option<u32>,
}

/// The resources that were acquired with `place`, and whose exporter is connected.
fn of_place<'a>(session: &'a Session, place: &'a Place) -> impl Iterator<Item = &'a Resource> {
    session.resources.values().filter(|Resource { path, class, .. }| {
        place.acquired_resources.contains(&format!("{}/{}/{class}/{}", path.exporter, path.group, path.name))
    })
}

/// A power switch of a place.
#[derive(Clone)]
pub(crate) struct Switch {
    pub(crate) name: String,
    /// Whether labgrid works it by running a program on the exporter's host.
    pub(crate) needs_ssh: bool,
}

/// The switch of `place` with the `wanted` name, or its only one. `None` if it has none. Left to itself,
/// `labgrid-client power` would take the first that it can use, even a GPIO that may be any pin.
pub(super) fn find_switch(
    session: &Session,
    place: &Place,
    wanted: Option<&str>,
) -> Option<Result<Switch, String>> {
    let is_switch = |resource: &&Resource| {
        let is_wanted_pin = resource.class == "NetworkSysfsGPIO" && wanted == Some(name_in(place, resource));
        resource.class.ends_with("PowerPort") || resource.class == "PDUDaemonPort" || is_wanted_pin
    };
    let switches: Vec<_> = of_place(session, place).filter(is_switch).collect();
    let names: Vec<_> = switches.iter().map(|switch| name_in(place, switch)).collect();
    let is_chosen = |name: &str| wanted.map_or(names.len() == 1 || name == DEFAULT_NAME, |it| it == name);
    let chosen: Vec<_> = switches.iter().zip(&names).filter(|(_, name)| is_chosen(name)).collect();
    let (place, listed) = (&place.name, names.join(", "));
    Some(match (&chosen[..], wanted) {
        ([(switch, name)], _) => {
            Ok(Switch { name: name.to_string(), needs_ssh: SSH_SWITCHES.contains(&switch.class.as_str()) })
        }
        ([], None) if names.is_empty() => return None,
        ([], Some(name)) => Err(format!(
            "the labgrid place {place} has no switch {name:?}; `labgrid-client -p {place} show` lists the names for `labgrid.power`"
        )),
        ([], None) => Err(format!(
            "the labgrid place {place} has the switches {listed}; name one of them in `labgrid.power`"
        )),
        _ => Err(format!(
            "the labgrid place {place} has the switches {listed}; tell them apart with `labgrid-client add-named-match`"
        )),
    })
}

/// Whether every resource of `place` is exported, and acquired for it. After an exporter has restarted, the
/// coordinator takes up to 15 s to acquire them again.
pub(super) fn is_whole(session: &Session, place: &Place) -> bool {
    of_place(session, place).filter(|it| it.acquired == place.name).count() >= place.acquired_resources.len()
}

/// The console of `place` with the `wanted` name, or its only one. An error gives the cause and the remedy.
pub(super) fn find_console<'a>(
    session: &'a Session,
    place: &'a Place,
    wanted: Option<&str>,
) -> Result<&'a Resource, String> {
    let consoles: Vec<_> =
        of_place(session, place).filter(|resource| resource.class == CONSOLE_CLASS).collect();
    let names: Vec<_> = consoles.iter().map(|console| name_in(place, console)).collect();
    let is_chosen = |name: &str| wanted.map_or(names.len() == 1 || name == DEFAULT_NAME, |it| it == name);
    let chosen: Vec<_> = consoles.iter().zip(&names).filter(|(_, name)| is_chosen(name)).collect();
    let (place, names) = (&place.name, names.join(", "));
    match chosen[..] {
        [(console, _)] if console.extra.get("proxy_required").is_some_and(|it| it.flag == Some(true)) => {
            Err(format!(
                "the exporter of the labgrid place {place} is isolated, and probbbc opens no SSH tunnels; start the exporter without --isolated"
            ))
        }
        [(console, _)] => Ok(console),
        _ if consoles.is_empty() => Err(format!(
            "the labgrid place {place} has no console; check that its exporter runs, and that `labgrid-client -p {place} show` lists a {CONSOLE_CLASS}"
        )),
        [] => Err(format!(
            "the labgrid place {place} has the consoles {names}; name one of them in `labgrid.console`"
        )),
        _ => Err(format!(
            "the labgrid place {place} has the consoles {names}; tell them apart with `labgrid-client add-named-match`"
        )),
    }
}

/// Where `console` is served now. An exporter serves a USB port only while it is plugged in, each time on
/// another TCP port.
pub(super) fn locate(console: &Resource) -> Option<Console> {
    let text = |key: &str| console.parameters.get(key)?.text.as_deref();
    let number = |key: &str| console.parameters.get(key)?.number;
    let (host, port) = (text("host")?, number("port").filter(|_| console.is_available)?);
    let is_bare_ipv6 = host.contains(':') && !host.starts_with('[');
    Some(Console {
        server: if is_bare_ipv6 { format!("[{host}]:{port}") } else { format!("{host}:{port}") },
        is_raw: text("protocol") == Some("raw"),
        baud: number("speed").and_then(|speed| speed.try_into().ok()).filter(|&speed| speed > 0),
    })
}

/// The name of `resource` as `labgrid-client show` gives it: a place may rename what it matches.
fn name_in<'a>(place: &'a Place, resource: &'a Resource) -> &'a str {
    let path = &resource.path;
    let is_match = |it: &&ResourceMatch| {
        fits(&it.exporter, &path.exporter)
            && fits(&it.group, &path.group)
            && fits(&it.class, &resource.class)
            && (it.name.is_empty() || fits(&it.name, &path.name))
    };
    let rename = place.matches.iter().find(is_match).map(|it| it.rename.as_str());
    rename.filter(|name| !name.is_empty()).unwrap_or(&path.name)
}

/// Whether `text` fits a shell pattern with `*` and `?`.
fn fits(pattern: &str, text: &str) -> bool {
    let pattern = regex::escape(pattern).replace(r"\*", ".*").replace(r"\?", ".");
    Regex::new(&format!("^{pattern}$")).is_ok_and(|pattern| pattern.is_match(text))
}

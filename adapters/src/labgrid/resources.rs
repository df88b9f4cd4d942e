//! Finds the console and the power switch among the resources of an acquired place.

use regex::Regex;

use super::messages::{Place, Resource, ResourceMatch};
use super::session::Session;

const CONSOLE_CLASS: &str = "NetworkSerialPort";
/// The console that labgrid itself takes when a place has several and none is named.
const DEFAULT_CONSOLE: &str = "default";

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

/// Whether `labgrid-client power` has something to switch. It would also take a GPIO, but that may be any pin.
pub(super) fn has_power_switch(session: &Session, place: &Place) -> bool {
    of_place(session, place)
        .any(|resource| resource.class.ends_with("PowerPort") || resource.class == "PDUDaemonPort")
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
    let is_chosen = |name: &str| wanted.map_or(names.len() == 1 || name == DEFAULT_CONSOLE, |it| it == name);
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

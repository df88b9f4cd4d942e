//! The serial ports of this host, and finding one by its USB identity.

use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use tokio_serial::SerialPortType;

/// Where udev keeps a name for each device, and for each socket that one is plugged into.
const BY_ID: &str = "/dev/serial/by-id";
const BY_PATH: &str = "/dev/serial/by-path";

/// A serial port of this host.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct SerialPort {
    /// The device file.
    pub path: PathBuf,
    /// The value of `port` that finds it most dependably.
    pub port: String,
    /// The maker and the product, as the device states them. Empty for a port that is not on USB.
    pub description: String,
    #[serde(skip)]
    pub(super) usb: Option<UsbId>,
    #[serde(skip)]
    pub(super) by_id: Option<PathBuf>,
    #[serde(skip)]
    pub(super) by_path: Option<PathBuf>,
}

/// The serial ports that are plugged in now, sorted by path.
pub fn serial_ports() -> io::Result<Vec<SerialPort>> {
    // The library panics without this folder, which some containers lack.
    if cfg!(target_os = "linux") && fs::read_dir("/sys/class/tty").is_err() {
        return Ok(Vec::new());
    }
    let describe = |found: tokio_serial::SerialPortInfo| {
        let mut port = SerialPort::new(found.port_name.into(), None);
        (port.by_id, port.by_path) = (link_to(&port.path, BY_ID), link_to(&port.path, BY_PATH));
        if let SerialPortType::UsbPort(usb) = found.port_type {
            port.usb = Some(UsbId { vendor: usb.vid, product: usb.pid, serial: usb.serial_number });
            port.description = usb.manufacturer.into_iter().chain(usb.product).collect::<Vec<_>>().join(" ");
        }
        port
    };
    let mut ports: Vec<_> = tokio_serial::available_ports()?.into_iter().map(describe).collect();
    ports.sort_by(|a, b| a.path.cmp(&b.path));
    for index in 0..ports.len() {
        ports[index].port = best_name(&ports[index], &ports);
    }
    Ok(ports)
}

impl SerialPort {
    pub(super) fn new(path: PathBuf, usb: Option<UsbId>) -> Self {
        Self {
            port: path.display().to_string(),
            path,
            description: String::new(),
            usb,
            by_id: None,
            by_path: None,
        }
    }
}

fn link_to(path: &Path, folder: &str) -> Option<PathBuf> {
    let links = fs::read_dir(folder).ok()?.flatten().map(|entry| entry.path());
    links.filter(|link| link.canonicalize().is_ok_and(|to| to == path)).min()
}

/// The value of `port` that keeps to this one of `ports`, also once a twin is plugged in.
pub(super) fn best_name(port: &SerialPort, ports: &[SerialPort]) -> String {
    match (sole_identity(&port.path, ports), &port.by_path) {
        (Some(id), socket) if id.is_unique() || socket.is_none() => id.to_string(),
        (_, socket) => socket.as_ref().unwrap_or(&port.path).display().to_string(),
    }
}

/// A warning, if `name` is a link by identity that twins share. It leads to whichever was plugged in last.
pub(super) fn shared_name(name: &Path, ports: &[SerialPort]) -> Option<String> {
    let port = ports.iter().find(|port| port.by_id.as_deref() == Some(name))?;
    let twin = ports.iter().find(|other| other.usb == port.usb && other.by_id.is_none())?;
    Some(format!(
        "{} may lead to {} or to {}, which have the same serial number. For the first, set `port` to {}.",
        name.display(),
        port.path.display(),
        twin.path.display(),
        best_name(port, ports)
    ))
}

/// The USB identity of the port at `path`, if it fits no other of `ports`.
pub(super) fn sole_identity<'a>(path: &Path, ports: &'a [SerialPort]) -> Option<&'a UsbId> {
    let id = ports.iter().find(|port| port.path == path)?.usb.as_ref()?;
    (id.select(ports).len() == 1).then_some(id)
}

/// A USB device, or without `serial` any device of one make.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct UsbId {
    vendor: u16,
    product: u16,
    pub(super) serial: Option<String>,
}

impl UsbId {
    /// Reads `VENDOR:PRODUCT` or `VENDOR:PRODUCT:SERIAL`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut parts = text.splitn(3, ':');
        let mut number = || u16::from_str_radix(parts.next()?.trim_start_matches("0x"), 16).ok();
        let (vendor, product) = (number()?, number()?);
        Some(Self { vendor, product, serial: parts.next().filter(|text| !text.is_empty()).map(Into::into) })
    }

    /// Whether its serial number is its own. Bridges such as the CP2102 leave the factory with `0001`.
    pub(super) fn is_unique(&self) -> bool {
        self.serial.as_ref().is_some_and(|serial| serial.trim_start_matches('0').len() > 1)
    }

    pub(super) fn select<'a>(&self, ports: &'a [SerialPort]) -> Vec<&'a SerialPort> {
        let fits = |other: &UsbId| {
            (self.vendor, self.product) == (other.vendor, other.product)
                && (self.serial.is_none() || self.serial == other.serial)
        };
        ports.iter().filter(|port| port.usb.as_ref().is_some_and(fits)).collect()
    }
}

impl fmt::Display for UsbId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "usb:{:04x}:{:04x}", self.vendor, self.product)?;
        self.serial.iter().try_for_each(|serial| write!(formatter, ":{serial}"))
    }
}

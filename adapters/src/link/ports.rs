//! The serial ports of this host, and finding one by its USB identity.

use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use tokio_serial::SerialPortType;

/// Where udev keeps names that survive replugging.
const STABLE_LINKS: &str = "/dev/serial/by-id";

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
}

/// The serial ports that are plugged in now, sorted by path.
pub fn serial_ports() -> io::Result<Vec<SerialPort>> {
    // The library panics without this folder, which some containers lack.
    if cfg!(target_os = "linux") && fs::read_dir("/sys/class/tty").is_err() {
        return Ok(Vec::new());
    }
    let describe = |found: tokio_serial::SerialPortInfo| {
        let mut port = SerialPort::new(found.port_name.into(), None);
        if let SerialPortType::UsbPort(usb) = found.port_type {
            port.usb = Some(UsbId { vendor: usb.vid, product: usb.pid, serial: usb.serial_number });
            port.description = usb.manufacturer.into_iter().chain(usb.product).collect::<Vec<_>>().join(" ");
        }
        port
    };
    let mut ports: Vec<_> = tokio_serial::available_ports()?.into_iter().map(describe).collect();
    ports.sort_by(|a, b| a.path.cmp(&b.path));
    for index in 0..ports.len() {
        let path = &ports[index].path;
        let by_id = sole_identity(path, &ports).map(|id| id.to_string());
        if let Some(name) = by_id.or_else(|| stable_link(path)) {
            ports[index].port = name;
        }
    }
    Ok(ports)
}

impl SerialPort {
    pub(super) fn new(path: PathBuf, usb: Option<UsbId>) -> Self {
        Self { port: path.display().to_string(), path, description: String::new(), usb }
    }
}

fn stable_link(path: &Path) -> Option<String> {
    let mut links = fs::read_dir(STABLE_LINKS).ok()?.flatten().map(|entry| entry.path());
    links.find(|link| link.canonicalize().is_ok_and(|to| to == path)).map(|link| link.display().to_string())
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

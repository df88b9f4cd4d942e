//! Where a board is: the value of `port`.

use std::fmt;
use std::path::{Path, PathBuf};

use url::Url;

use super::ports::UsbId;
use super::tcp::SerialServer;
use super::tty::Tty;
use super::{Endpoint, Settings};

#[derive(Clone)]
pub(crate) enum Address {
    Local(LocalAddress),
    Remote(Remote),
}

#[derive(Clone)]
pub(crate) struct Remote {
    /// `HOST:PORT`.
    pub(super) server: String,
    pub(super) scheme: Scheme,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    Tcp,
    Telnet,
    Rfc2217,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum LocalAddress {
    Path(PathBuf),
    Usb(UsbId),
    /// A device that has been open. If twins have joined it, it is the one at this path or link.
    Known(UsbId, PathBuf),
}

impl Address {
    pub(crate) fn parse(text: &str, folder: &Path) -> Result<Self, String> {
        if text.trim().is_empty() || text.contains('\0') {
            return Err(r#"name a port, like "/dev/ttyUSB0"; `probbbc ports` lists them"#.into());
        }
        if text.contains("://") {
            return Self::parse_url(text).ok_or_else(|| {
                format!(r#"{text:?} is no address; write "tcp://HOST:PORT", "telnet://HOST:PORT" or "rfc2217://HOST:PORT""#)
            });
        }
        let Some(id) = text.strip_prefix("usb:").or_else(|| text.strip_prefix("USB:")) else {
            return Ok(Self::Local(LocalAddress::Path(folder.join(text))));
        };
        UsbId::parse(id).map(|id| Self::Local(LocalAddress::Usb(id))).ok_or_else(|| {
            format!(
                r#"{text:?} is no USB identity; write vendor and product in hex and then any serial number, like "usb:0403:6001:A50285BI""#
            )
        })
    }

    pub(crate) fn endpoint(&self, settings: Settings) -> Box<dyn Endpoint> {
        match self.clone() {
            Self::Local(address) => Box::new(Tty { address, settings }),
            Self::Remote(address) => Box::new(SerialServer { address, settings }),
        }
    }

    /// Whether DTR and RTS may be there.
    pub(crate) fn has_control_lines(&self) -> bool {
        !matches!(self, Self::Remote(Remote { scheme: Scheme::Tcp | Scheme::Telnet, .. }))
    }

    fn parse_url(text: &str) -> Option<Self> {
        let url = Url::parse(text).ok()?;
        let scheme = match url.scheme() {
            // `socket` is pySerial's name for it.
            "tcp" | "socket" => Scheme::Tcp,
            "telnet" => Scheme::Telnet,
            "rfc2217" => Scheme::Rfc2217,
            _ => return None,
        };
        let is_bare = matches!(url.path(), "" | "/") && url.query().is_none() && url.username().is_empty();
        is_bare.then_some(Self::Remote(Remote {
            server: format!("{}:{}", url.host_str()?, url.port()?),
            scheme,
        }))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(address) => address.fmt(formatter),
            Self::Remote(address) => address.fmt(formatter),
        }
    }
}

impl fmt::Display for LocalAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(formatter),
            Self::Usb(id) | Self::Known(id, _) => id.fmt(formatter),
        }
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = match self.scheme {
            Scheme::Tcp => "tcp",
            Scheme::Telnet => "telnet",
            Scheme::Rfc2217 => "rfc2217",
        };
        write!(formatter, "{scheme}://{}", self.server)
    }
}

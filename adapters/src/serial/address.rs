//! Where a board is: the value of `port`.

use std::fmt;
use std::path::{Path, PathBuf};

use url::Url;

use super::ports::UsbId;
use crate::labgrid::HeldPlace;
use crate::target::Fault;

#[derive(Clone)]
pub(super) enum Address {
    Local(LocalAddress),
    /// `server` is `HOST:PORT`.
    Remote {
        server: String,
        scheme: Scheme,
    },
    /// The console of a labgrid place, once a place has been acquired.
    Labgrid(Option<Box<HeldPlace>>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scheme {
    Tcp,
    Telnet,
    Rfc2217,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum LocalAddress {
    Path(PathBuf),
    Usb(UsbId),
}

impl Address {
    pub(super) fn parse(text: &str, folder: &Path) -> Result<Self, String> {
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

    pub(super) fn labgrid_place(&self) -> Option<&HeldPlace> {
        if let Self::Labgrid(place) = self { place.as_deref() } else { None }
    }

    /// Checks that the board is still ours to use, as a farm may have given it to someone else.
    pub(super) fn check_held(&self) -> Result<(), Fault> {
        self.labgrid_place().map_or(Ok(()), HeldPlace::check)
    }

    /// Whether DTR and RTS may be there. For a labgrid place, that shows only once it is acquired.
    pub(super) fn has_control_lines(&self) -> bool {
        !matches!(self, Self::Remote { scheme: Scheme::Tcp | Scheme::Telnet, .. })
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
        is_bare.then_some(Self::Remote { server: format!("{}:{}", url.host_str()?, url.port()?), scheme })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(LocalAddress::Path(path)) => path.display().fmt(formatter),
            Self::Local(LocalAddress::Usb(id)) => id.fmt(formatter),
            Self::Remote { server, scheme: Scheme::Tcp } => write!(formatter, "tcp://{server}"),
            Self::Remote { server, scheme: Scheme::Telnet } => write!(formatter, "telnet://{server}"),
            Self::Remote { server, scheme: Scheme::Rfc2217 } => write!(formatter, "rfc2217://{server}"),
            Self::Labgrid(Some(place)) => place.fmt(formatter),
            Self::Labgrid(None) => formatter.write_str("a labgrid place"),
        }
    }
}

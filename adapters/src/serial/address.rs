//! Where a board is: the value of `port`.

use std::fmt;
use std::path::{Path, PathBuf};

use url::Url;

use super::ports::UsbId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Address {
    Local(LocalAddress),
    /// `server` is `HOST:PORT`.
    Remote {
        server: String,
        rfc2217: bool,
    },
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
                format!(r#"{text:?} is no address; write "tcp://HOST:PORT" or "rfc2217://HOST:PORT""#)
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

    fn parse_url(text: &str) -> Option<Self> {
        let url = Url::parse(text).ok()?;
        let rfc2217 = match url.scheme() {
            // `socket` is pySerial's name for it.
            "tcp" | "socket" => false,
            "rfc2217" => true,
            _ => return None,
        };
        let is_bare = matches!(url.path(), "" | "/") && url.query().is_none() && url.username().is_empty();
        is_bare.then_some(Self::Remote { server: format!("{}:{}", url.host_str()?, url.port()?), rfc2217 })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(LocalAddress::Path(path)) => path.display().fmt(formatter),
            Self::Local(LocalAddress::Usb(id)) => id.fmt(formatter),
            Self::Remote { server, rfc2217: false } => write!(formatter, "tcp://{server}"),
            Self::Remote { server, rfc2217: true } => write!(formatter, "rfc2217://{server}"),
        }
    }
}

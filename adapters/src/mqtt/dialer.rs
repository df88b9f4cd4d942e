//! Where the broker is, and how a connection to it is opened.

use std::net::SocketAddr;
use std::{fmt, io};

use rumqttc::tokio_rustls::TlsConnector;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, lookup_host};
use url::{Host, Url};

use super::codec::{Incoming, Version};
use super::link::{End, Link, Stream};
use super::plan::Message;
use super::security::Login;
use crate::target::{Fault, FaultKind};

#[derive(Clone, PartialEq)]
pub(super) struct Address {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) uses_tls: bool,
}

impl Address {
    /// No error quotes the URL, as it may hold a password.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        const FORM: &str = "write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS";
        if text.contains('@') {
            return Err(
                "a URL may not hold a login; use `username` with `password_env` or `password_file`".into()
            );
        }
        let url = Url::parse(text).map_err(|error| format!("this is no URL ({error}); {FORM}"))?;
        let (uses_tls, usual_port) = match url.scheme() {
            "mqtt" | "tcp" => (false, 1883),
            "mqtts" | "ssl" => (true, 8883),
            _ => return Err(format!("this kind of URL is not supported; {FORM}")),
        };
        if !matches!(url.path(), "" | "/") || url.query().or(url.fragment()).is_some() {
            return Err(format!("nothing may follow the port; {FORM}, and see `topic_prefix`"));
        }
        let host = match url.host() {
            Some(Host::Ipv6(address)) => address.to_string(),
            Some(host) if ServerName::try_from(host.to_string()).is_ok() => host.to_string().to_lowercase(),
            _ => return Err(format!("the URL has no valid host; {FORM}")),
        };
        Ok(Self { host, port: url.port().unwrap_or(usual_port), uses_tls })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, uses_tls } = self;
        let scheme = if *uses_tls { "mqtts" } else { "mqtt" };
        if host.contains(':') {
            write!(formatter, "{scheme}://[{host}]:{port}")
        } else {
            write!(formatter, "{scheme}://{host}:{port}")
        }
    }
}

/// Why no connection came about.
pub(super) enum Miss {
    /// Nothing took the connection, or it was closed without an answer.
    Down(String),
    /// The trouble is on this side, or in the set-up.
    Fault(Fault),
}

impl From<Miss> for Fault {
    fn from(miss: Miss) -> Self {
        match miss {
            Miss::Down(cause) => Self::new(FaultKind::Gone, cause),
            Miss::Fault(fault) => fault,
        }
    }
}

pub(super) struct Dialer {
    pub(super) address: Address,
    /// Set once the broker is known to hold back small packets.
    pub(super) acknowledges_at_once: bool,
    /// Where the host's name last led. Keeping to it spares look-ups, and keeps all clients on one broker.
    peer: Option<SocketAddr>,
    tls: Option<TlsConnector>,
    version: Version,
    login: Option<Login>,
}

impl Dialer {
    pub(super) fn new(
        address: Address,
        tls: Option<TlsConnector>,
        version: Version,
        login: Option<Login>,
    ) -> Self {
        let tls = tls.filter(|_| address.uses_tls);
        Self { address, acknowledges_at_once: false, peer: None, tls, version, login }
    }

    /// Looks the host up afresh, and finds the address of it that takes connections.
    pub(super) async fn locate(&mut self) -> Result<TcpStream, Miss> {
        let Address { host, port, .. } = &self.address;
        let peers: Vec<_> = (lookup_host((host.as_str(), *port)).await)
            .map_err(|error| {
                Miss::Fault(Fault::new(FaultKind::Gone, format!("cannot find {host}: {error}; check `url`")))
            })?
            .collect();
        let mut miss = None;
        for peer in peers {
            match TcpStream::connect(peer).await {
                Ok(socket) => {
                    self.peer = Some(peer);
                    return Ok(socket);
                }
                // A refusal says more than that this machine lacks IPv6.
                Err(error) if !matches!(miss, Some(Miss::Down(_))) => miss = Some(self.unreached(&error)),
                Err(_) => {}
            }
        }
        Err(miss.unwrap_or_else(|| self.unreached(&io::ErrorKind::NotFound.into())))
    }

    /// Connects and sends CONNECT. [`Dialer::locate`] must have succeeded.
    pub(super) async fn dial(
        &self,
        client_id: &str,
        persistent: bool,
        will: Option<(&str, &Message)>,
    ) -> Result<Link, Miss> {
        let socket =
            TcpStream::connect(self.peer.as_slice()).await.map_err(|error| self.unreached(&error))?;
        self.greet(socket, client_id, persistent, will).await
    }

    pub(super) async fn greet(
        &self,
        socket: TcpStream,
        client_id: &str,
        persistent: bool,
        will: Option<(&str, &Message)>,
    ) -> Result<Link, Miss> {
        socket.set_nodelay(true).map_err(|error| self.cut_off(&error))?;
        let stream: Box<dyn Stream> = match &self.tls {
            None => Box::new(socket),
            Some(tls) => {
                let name = ServerName::try_from(self.address.host.clone()).expect("the host was checked");
                Box::new(tls.connect(name, socket).await.map_err(|error| self.cut_off(&error))?)
            }
        };
        let mut link = Link::new(stream, self.version, self.acknowledges_at_once);
        link.connect(client_id, persistent, will, self.login.as_ref());
        Ok(link)
    }

    /// Waits for the broker to accept the CONNECT on `link`.
    pub(super) async fn admitted(&self, mut link: Link) -> Result<Link, Miss> {
        let (address, mut packets) = (&self.address, Vec::new());
        let end = link.catch_up(&mut packets).await;
        if let Some(Incoming::ConnAck { code, .. }) = packets.first()
            && code.is_refusal()
        {
            let cause = code.name().unwrap_or_default().replace('_', " ");
            let (kind, remedy) =
                code.remedy().map_or((FaultKind::Gone, "see its log"), |it| (FaultKind::Fatal, it));
            return Err(Miss::Fault(Fault::new(
                kind,
                format!("{address} refused the connection: {cause}; {remedy}"),
            )));
        }
        match end {
            Ok(()) => Ok(link),
            Err(End::Closed(error)) => Err(self.cut_off(&error)),
            Err(End::Garbled(what)) => {
                let message = format!("{address} sent {what}; check the port, and whether it needs mqtts://");
                Err(Miss::Fault(Fault::new(FaultKind::Garbled, message)))
            }
        }
    }

    fn unreached(&self, error: &io::Error) -> Miss {
        use io::ErrorKind::{
            AddrNotAvailable, ConnectionRefused, ConnectionReset, HostUnreachable, TimedOut,
        };
        let cause = format!("cannot connect to {}: {error}", self.address);
        let remedy = match error.kind() {
            ConnectionRefused | ConnectionReset | HostUnreachable | TimedOut => {
                return Miss::Down(format!("{cause}; check `url`, and that the broker is running"));
            }
            AddrNotAvailable => {
                "if this machine has run out of ports, set the sysctl net.ipv4.tcp_tw_reuse to 1"
            }
            _ => "check this machine's network",
        };
        Miss::Fault(Fault::new(FaultKind::Gone, format!("{cause}; {remedy}")))
    }

    /// Explains a connection that ended before CONNACK.
    fn cut_off(&self, error: &io::Error) -> Miss {
        let address = &self.address;
        let remedy = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_)) => {
                "`ca_file` must hold the authority that signed the broker's certificate, which must name the URL's host"
            }
            Some(rustls::Error::AlertReceived(_)) => {
                "the broker refused this client; check `certificate_file` and `key_file`"
            }
            Some(_) => "check that this port speaks TLS 1.2 or 1.3",
            None => {
                let remedy = "check `version`, the login, and whether the port is for mqtt:// or mqtts://";
                return Miss::Down(format!(
                    "{address} closed the connection without an answer ({error}); {remedy}"
                ));
            }
        };
        Miss::Fault(Fault::new(FaultKind::Fatal, format!("TLS with {address} failed: {error}; {remedy}")))
    }
}

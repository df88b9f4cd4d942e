//! Picks the port for a server that a run starts.

use std::io;
use std::os::unix::net::UnixDatagram;

use tokio::net::TcpListener;

use crate::target::{Fault, FaultKind};

/// A port on which a server can be told to listen. No other run on this machine picks it while this value lives.
/// Else two servers that start at once could get one port, and the one that loses would seem to have crashed.
pub(crate) struct FreePort {
    pub(crate) number: u16,
    _claim: Option<UnixDatagram>,
}

impl FreePort {
    pub(crate) async fn pick(host: &str) -> Result<Self, Fault> {
        let refusal = |error| {
            let message = format!("cannot pick a port ({error}); port 0 needs a host like 127.0.0.1");
            Fault::new(FaultKind::Fatal, message)
        };
        // These stay open, so that the system offers none of their ports again.
        let mut offers = Vec::new();
        loop {
            let offer = TcpListener::bind((host, 0)).await.map_err(refusal)?;
            let number = offer.local_addr().map_err(refusal)?.port();
            match claim(number) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => offers.push(offer),
                claim => return Ok(Self { number, _claim: claim.ok() }),
            }
        }
    }
}

/// The port itself must stay unbound for the server, so the claim is an abstract socket that is named after it.
#[cfg(target_os = "linux")]
fn claim(port: u16) -> io::Result<UnixDatagram> {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::SocketAddr;
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(format!("probbbc-port-{port}"))?)
}

#[cfg(not(target_os = "linux"))]
fn claim(_: u16) -> io::Result<UnixDatagram> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Without claims, so many picks nearly always hold one port twice.
    #[tokio::test]
    async fn no_port_is_picked_twice_before_its_server_listens() {
        let mut ports = Vec::new();
        for _ in 0..400 {
            ports.push(FreePort::pick("127.0.0.1").await.unwrap());
        }
        assert_eq!(BTreeSet::from_iter(ports.iter().map(|it| it.number)).len(), ports.len());
    }
}

//! Picks the port for a server that a run starts.

use std::io;
use std::os::unix::net::UnixDatagram;

use tokio::net::TcpListener;

use crate::target::{Fault, FaultKind};

/// The system offers free ports at random, so this many are all claimed only if nearly all are.
const MOST_OFFERS: usize = 100;

/// A port on which a server can be told to listen. No other run on this machine is given it while this value lives.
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
        for _ in 0..MOST_OFFERS {
            // The listener is closed at once, as the port may be one that another run's server is about to bind.
            let offer = TcpListener::bind((host, 0)).await.and_then(|it| it.local_addr());
            let number = offer.map_err(refusal)?.port();
            match claim(number) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                claim => return Ok(Self { number, _claim: claim.ok() }),
            }
        }
        let message =
            "cannot pick a port, as other runs hold all that are free; name a port, or run fewer at once";
        Err(Fault::new(FaultKind::Fatal, message))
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

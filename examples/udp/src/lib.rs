//! The kind `udp`: a device that answers each datagram with one, which lists the propositions that hold.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::Path;

use probbbc_adapters::{Adapter, Fault, FaultKind, FaultPolicy, Kind, SpecError, Target};
use probbbc_engine::Output;
use tokio::net::UdpSocket;

/// The keys of `[target]`. Timeouts and retries are read for every kind.
#[derive(Clone, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Udp {
    address: SocketAddrV4,
    inputs: Vec<String>,
    token: Option<String>,
}

impl Kind for Udp {
    const NAME: &str = "udp";
    const ABOUT: &str = "A device that answers UDP datagrams";
    const TEMPLATE: &[(&str, &str)] = &[("udp.toml", include_str!("udp.toml"))];
    const KEYS_TO_SET: &[&str] = &["address", "inputs"];
    const SECRET_KEYS: &[&str] = &["token"];

    fn prepare(&self, _: &FaultPolicy, _folder: &Path) -> Result<Adapter, SpecError> {
        if self.address.port() == 0 {
            return Err(SpecError::new("address", "port 0 leads nowhere; write the device's port"));
        }
        let keys = self.clone();
        Ok(Adapter::new(self.inputs.clone(), move |_| Box::new(Peer { keys: keys.clone(), socket: None })))
    }
}

struct Peer {
    keys: Udp,
    socket: Option<UdpSocket>,
}

impl Peer {
    /// What the device says is an `Output`. Trouble in reaching it is a `Fault`, which discards the trace.
    async fn ask(&mut self, request: String) -> Result<Output, Fault> {
        let token = self.keys.token.as_ref().map(|token| format!("{token} ")).unwrap_or_default();
        let reply = self.exchange((token + &request).as_bytes()).await.map_err(|cause| {
            Fault::new(FaultKind::Gone, format!("{}: {cause}; check `address`", self.keys.address))
        })?;
        let text = str::from_utf8(&reply).map_err(|_| Fault::new(FaultKind::Garbled, "the reply is no text"));
        text.map(Output::parse)
    }

    async fn exchange(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        let socket = match &self.socket {
            Some(socket) => socket,
            None => {
                let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?;
                socket.connect(self.keys.address).await?;
                self.socket.insert(socket)
            }
        };
        socket.send(request).await?;
        let mut reply = Vec::with_capacity(u16::MAX.into());
        socket.recv_buf(&mut reply).await?;
        Ok(reply)
    }
}

#[async_trait::async_trait]
impl Target for Peer {
    async fn reset(&mut self) -> Result<Output, Fault> {
        self.ask("reset".into()).await
    }

    async fn step(&mut self, input: usize) -> Result<Output, Fault> {
        self.ask(format!("step {}", self.keys.inputs[input])).await
    }

    /// A new socket has another port, so a late reply cannot pass for the answer to the next request.
    async fn recover(&mut self, _attempt: u32) -> Result<(), Fault> {
        self.socket = None;
        Ok(())
    }
}

//! Where the daemon listens, and whom it lets in.

use std::net::{SocketAddr, ToSocketAddrs};

use tonic::service::Interceptor;
use tonic::transport::{Identity, ServerTlsConfig};
use tonic::{Request, Status};

use super::config::Config;
use crate::error::{Error, Result};
use crate::rpc::{DEFAULT_ADDRESS, Token};
use crate::text_file::read_text;

/// Beyond loopback, a shorter token could be guessed.
const SHORTEST_TOKEN: usize = 16;

pub(super) struct Door {
    pub(super) address: SocketAddr,
    pub(super) tls: Option<ServerTlsConfig>,
    pub(super) guard: Guard,
}

impl Door {
    pub(super) fn new(config: &Config) -> Result<Self> {
        let listen = &config.listen;
        let addresses = listen.to_socket_addrs().into_iter().flatten();
        let address = addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| {
            Error::bad_input(format!(
                "cannot listen on \"{listen}\"; write HOST:PORT, such as {DEFAULT_ADDRESS}"
            ))
        })?;
        let token = config.token_file.as_deref().map(Token::read).transpose()?;
        let tls = match (&config.certificate_file, &config.key_file) {
            (None, None) => None,
            (Some(certificate), Some(key)) => Some(
                ServerTlsConfig::new().identity(Identity::from_pem(read_text(certificate)?, read_text(key)?)),
            ),
            _ => {
                return Err(Error::bad_input(
                    "TLS needs both `certificate_file` and `key_file`; give the other too",
                ));
            }
        };
        if let Some(lack) = lack(address, token.as_ref(), tls.is_some()) {
            if !config.insecure {
                return Err(Error::bad_input(format!(
                    "other machines can reach {address}, so it needs {lack}; add that, listen on 127.0.0.1, or pass --insecure"
                )));
            }
            tracing::warn!("other machines can reach {address}, and it lacks {lack}");
        }
        Ok(Self { address, tls, guard: Guard(token) })
    }
}

/// What is missing for listening on `address` to be safe.
fn lack(address: SocketAddr, token: Option<&Token>, has_tls: bool) -> Option<String> {
    let token = match token {
        None => Some("a token (`token_file`)".into()),
        Some(token) => (token.length() < SHORTEST_TOKEN)
            .then(|| format!("a token of at least {SHORTEST_TOKEN} characters")),
    };
    let tls = (!has_tls).then(|| "TLS (`certificate_file` and `key_file`)".into());
    let missing: Vec<String> = token.into_iter().chain(tls).collect();
    (!address.ip().to_canonical().is_loopback() && !missing.is_empty()).then(|| missing.join(" and "))
}

/// Turns away calls without the token, if there is one.
#[derive(Clone)]
pub(super) struct Guard(Option<Token>);

impl Interceptor for Guard {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        match &self.0 {
            Some(token) if !token.is_in(request.metadata()) => Err(Status::unauthenticated(
                "the token is missing or wrong; give it with --token-file or PROBBBC_TOKEN",
            )),
            _ => Ok(request),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::config::Flags;
    use super::*;

    #[test]
    fn only_loopback_goes_without_a_strong_token_and_tls() {
        let [weak, strong] = ["secret", "0123456789abcdef"].map(|text| Token::new(text, "test").unwrap());
        let is_safe =
            |address: &str, token, has_tls| lack(address.parse().unwrap(), token, has_tls).is_none();
        for address in ["127.0.0.1:1", "127.8.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(is_safe(address, None, false), "{address}");
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            assert!(is_safe(address, Some(&strong), true), "{address}");
            assert!(!is_safe(address, Some(&weak), true) && !is_safe(address, None, true), "{address}");
            assert!(!is_safe(address, Some(&strong), false), "{address}");
        }
    }

    #[test]
    fn the_default_is_loopback_and_insecure_lifts_the_rule() {
        let config = || Config::load(Flags::default()).unwrap();
        assert!(Door::new(&config()).unwrap().address.ip().is_loopback());
        assert!(Door::new(&Config { listen: "0.0.0.0:0".into(), ..config() }).is_err());
        assert!(Door::new(&Config { listen: "0.0.0.0:0".into(), insecure: true, ..config() }).is_ok());
    }
}

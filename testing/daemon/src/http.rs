//! One HTTP/1.1 request, with exactly the headers that a test gives.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::deadline::PATIENCE;

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    head: String,
    /// Still in chunks, if it was sent so.
    pub body: String,
}

impl Response {
    pub fn header(&self, name: &str) -> &str {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
    }

    #[track_caller]
    pub fn has_status(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }
}

/// `request` is a method and a path. `Host` is the `address`, unless the `headers` have one.
pub fn send(address: &str, request: &str, headers: &[&str], body: &str) -> Response {
    let own_host = format!("Host: {address}");
    let host = (!headers.iter().any(|header| header.starts_with("Host:"))).then_some(own_host.as_str());
    let headers: String = headers.iter().copied().chain(host).map(|header| format!("{header}\r\n")).collect();
    let length = body.len();
    let text =
        format!("{request} HTTP/1.1\r\n{headers}Content-Length: {length}\r\nConnection: close\r\n\r\n{body}");
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    Response {
        status: head.split(' ').nth(1).unwrap().parse().unwrap(),
        head: head.into(),
        body: body.into(),
    }
}

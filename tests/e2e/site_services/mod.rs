//! What a site runs beside the server: a token, an OCSP responder, a directory and Kerberos.
//! Each is the real thing.

mod hsm;
mod inetd;
mod ldap;
mod ocsp;
mod sasl;
mod seal_key;

use std::net::TcpStream;

use crate::support::process::{Background, DEADLINE, poll};
use crate::support::{Request, Site};

/// The portal may have any user's certificate.
fn as_portal(user: &str) -> Request {
    Request::get(user).passphrase("")
}

#[track_caller]
fn await_port(port: u16, peer: &Background) {
    let listening = poll(DEADLINE, || TcpStream::connect(("127.0.0.1", port)).ok());
    assert!(listening.is_some(), "{}", peer.output());
}

fn check(site: &Site) -> String {
    site.shell("procura check -c server.config -s store", "").output().into()
}

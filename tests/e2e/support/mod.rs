//! What the tests stand on: a throw-away PKI, the server as a process, and clients to talk to it.
//! Nothing here shares code with the product, so a mistake cannot cancel itself out.

pub mod browser;
pub mod client;
pub mod clients;
pub mod costly;
pub mod credential;
pub mod draft;
pub mod https;
pub mod issuer;
pub mod keylime;
pub mod keys;
pub mod node;
pub mod operator;
pub mod outcome;
pub mod pam;
pub mod peers;
pub mod ports;
pub mod postgres;
pub mod process;
pub mod relay;
pub mod server;
pub mod site;
pub mod tpm;
pub mod trust_dir;
pub mod voms;
pub mod webhook;
pub mod wire;
pub mod worker;

pub use client::Client;
pub use credential::Credential;
pub use draft::{Draft, Proxy};
pub use outcome::{Outcome, Refused};
pub use process::eventually;
pub use server::Server;
pub use site::{OPEN, Site, dn};
pub use wire::Request;

pub const HOUR: i64 = 3600;
pub const DAY: i64 = 24 * HOUR;
pub const PASSPHRASE: &str = "correct horse battery";

/// Seconds since the Unix epoch.
pub fn now() -> i64 {
    let elapsed = std::time::UNIX_EPOCH.elapsed().unwrap();
    i64::try_from(elapsed.as_secs()).unwrap()
}

/// Ends a test early when the suite runs against the reference server, and says how that differs.
macro_rules! only_procura {
    ($difference:literal) => {
        if $crate::support::server::is_reference() {
            eprintln!("skipped: the reference {}", $difference);
            return;
        }
    };
}
pub(crate) use only_procura;

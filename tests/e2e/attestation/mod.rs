//! Attested hosts, on swtpm: as tpm2-tools and curl play one, and as `procura agent --tpm` does.

mod agent;
mod causes;
mod files;
mod logs;
mod makers;
mod quotes;
mod registration;
mod webhook;

use std::process::Command;

use openssl::pkey::{PKey, Public};
use openssl::x509::X509;

use crate::support::process::run;
use crate::support::{Credential, Site};

/// A persistent restricted signing key, as a device's maker would leave one.
const IAK: u32 = 0x8102_0000;
const MAKE_IAK: &str = "tpm2_createak -C 0x81010001 -c iak.ctx -G ecc -g sha256 -s ecdsa
    tpm2_evictcontrol -c iak.ctx 0x81020000; tpm2_flushcontext -t";
/// The TCG's policy for a key that is known to be restricted.
const MARKED_AS_IAK: &str = "certificatePolicies=2.23.133.11.1.3";

/// In PEM, with one extension in OpenSSL's syntax.
fn certificate(
    site: &Site,
    ca: &Credential,
    key: &PKey<Public>,
    subject: &str,
    extension: &str,
) -> String {
    site.write("ca.pem", ca.pem(""));
    site.write("subject.pem", key.public_key_to_pem().unwrap());
    site.write("extension", extension);
    let line = "x509 -new -CA ca.pem -force_pubkey subject.pem -extfile extension -subj";
    let pem = run(
        Command::new("openssl").current_dir(site.path("")).args(line.split(' ')).arg(subject),
        "",
    );
    String::from_utf8(X509::from_pem(pem.succeeds().as_bytes()).unwrap().to_pem().unwrap()).unwrap()
}

//! Deciding whether a server is the one that was asked for, and saying what to do if not.

use std::path::Path;
use std::sync::Arc;

use super::address::Address;
use super::trust::Trust;
use super::{Client, Error};
use crate::base::clock::Timestamp;
use crate::pki::{Chain, TrustStore, Untrusted};

impl Client {
    pub(crate) fn with_loaded_trust(self, store: Arc<TrustStore>) -> Self {
        Self { trust: Trust::loaded_from(self.trust.directory.clone(), store).into(), ..self }
    }

    /// Waits for the disk.
    pub(super) fn check_server(&self, server: &Address, chain: &Chain) -> Result<(), Error> {
        let trust = self.trust.for_chain(chain).map_err(|error| {
            Error::Invalid(format!(
                "cannot read the trusted CAs: {error}\nSet X509_CERT_DIR, or {BOOTSTRAP}"
            ))
        })?;
        let untrusted = |why: String| {
            Error::UntrustedServer(format!("the server {server} is not trusted: {why}"))
        };
        let chain = trust.verify(chain, Timestamp::now());
        let chain = chain.map_err(|fault| {
            untrusted(format!("{fault}\n{}", advice(&fault, &self.trust.directory)))
        })?;
        let (is_named, expected) = match &self.server_name {
            Some(name) => (chain.identity().is_spelled(name.as_bytes()), name),
            None => (chain.names_host(&server.host), &server.host),
        };
        if is_named {
            return Ok(());
        }
        let found = chain.identity();
        let mismatch = match &self.server_name {
            Some(name) => format!("\n({found})\ndoes not match $MYPROXY_SERVER_DN\n({name})."),
            None => " does not match expected identity.".into(),
        };
        Err(Error::UntrustedServer(format!(
            "{WRONG_SERVER}  Server identity{mismatch}\n\
             If the server identity is acceptable, set\nMYPROXY_SERVER_DN=\"{found}\"\nand try again.\n\
             the server {server} is not trusted: its certificate is for \"{found}\", not for \"{expected}\"\n\
             Check the server's name. Only if that certificate is the right one, name it in MYPROXY_SERVER_DN."
        )))
    }
}

/// How the stock clients begin, where a trusted server has another name.
pub(crate) const WRONG_SERVER: &str = "Server authorization failed.";

const BOOTSTRAP: &str =
    "run `procura get-trustroots -b` and confirm the fingerprint with the server's administrator.";

fn advice(fault: &Untrusted, directory: &Path) -> String {
    let (directory, now) = (directory.display(), Timestamp::now());
    match fault {
        Untrusted::Expired { .. } | Untrusted::NotYetValid { .. } => {
            format!(
                "This machine's clock says {now}. If that is right, the server's administrator must replace the certificate."
            )
        }
        Untrusted::UnknownIssuer { .. } => {
            format!("Install that CA in {directory}, or {BOOTSTRAP}")
        }
        Untrusted::CrlExpired { .. } => {
            format!(
                "Refresh the CRLs in {directory}, with fetch-crl or `procura get-trustroots`. This machine's clock says {now}."
            )
        }
        _ if fault.lies_with_the_verifier() => {
            format!("Install that CA's files in {directory} again.")
        }
        _ => "Tell the server's administrator.".into(),
    }
}

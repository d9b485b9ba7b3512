//! Filling a trust directory from a server, which is trust on first use.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use tokio::time::timeout;

use super::connect::Reached;
use super::trust::Trust;
use super::{Client, Error};
use crate::base::clock::Timestamp;
use crate::base::files::{self, AtPath, FileError};
use crate::pki::trust::authority_files;
use crate::pki::{Certificate, Chain, Untrusted};
use crate::protocol::TrustRoots;

/// What stands between a client and its server's trust roots.
pub enum TrustGap {
    /// The server's chain is whole and is for its name, but its CA is not known here.
    Stranger(UnknownServer),
    StaleCrl,
}

/// A server that only its own word vouches for.
pub struct UnknownServer {
    chain: Chain,
}

impl UnknownServer {
    pub fn server(&self) -> &str {
        self.chain.identity().as_str()
    }

    /// Each CA of the chain, with the certificate that it issued.
    pub fn authorities(&self) -> impl Iterator<Item = (&Certificate, &Certificate)> {
        self.chain
            .issuers()
            .iter()
            .zip(self.chain.iter())
            .filter(|(_, issued)| issued.proxy_kind().is_none())
    }

    /// Trusts each CA for that one name, until the server's own files replace these.
    pub fn accept(&self, directory: &Path) -> Result<(), FileError> {
        fs::create_dir_all(directory).at(directory)?;
        self.authorities().try_for_each(|(ca, issued)| {
            authority_files::add(directory, ca, issued.subject().as_str())
        })
    }
}

impl Client {
    /// Makes a handshake and sends nothing. Other faults are left for the real request to report.
    pub(crate) async fn look_for_obstacle(&self) -> Result<Option<TrustGap>, Error> {
        let Reached { server, chain, .. } = timeout(self.timeout, self.reach_any()).await??;
        match self.trust.for_chain(&chain).map(|trust| trust.verify(&chain, Timestamp::now())) {
            Ok(Err(Untrusted::CrlExpired { .. })) => return Ok(Some(TrustGap::StaleCrl)),
            Ok(Err(Untrusted::UnknownIssuer { .. })) => {}
            Err(missing) if missing.is_not_found() => {}
            _ => return Ok(None),
        }
        let introduction = UnknownServer { chain };
        if introduction.chain.iter().last().is_none_or(|top| top.subject() != top.issuer()) {
            let why = format!(
                "the server {server} does not send its root CA; ask its administrator for that"
            );
            return Err(Error::UntrustedServer(why));
        }
        let rehearsal = tempfile::tempdir().at(&std::env::temp_dir())?;
        introduction.accept(rehearsal.path())?;
        self.trusting(Trust::new(rehearsal.path().into()))
            .check_server(&server, &introduction.chain)?;
        Ok(Some(TrustGap::Stranger(introduction)))
    }

    /// The way out when the CRL of the server's own CA has expired. What that
    /// CRL revokes still counts, and no passphrase is sent.
    pub(crate) async fn trust_roots_despite_stale_crls(&self) -> Result<Option<TrustRoots>, Error> {
        let mut trust = Trust::new(self.trust.directory.clone());
        trust.tolerates_stale_crls = true;
        self.trusting(trust).trust_roots().await
    }

    fn trusting(&self, trust: Trust) -> Self {
        Self { trust: Arc::new(trust), ..self.clone() }
    }
}

/// [`TrustRoots`] holds only plain file names, so nothing lands outside `directory`.
pub fn install(roots: &TrustRoots, directory: &Path) -> Result<(), FileError> {
    fs::create_dir_all(directory).at(directory)?;
    for (name, contents) in roots.files() {
        let path = directory.join(name);
        if !files::read(&path).is_ok_and(|present| present.expose() == contents) {
            files::replace_public(&path, contents)?;
        }
    }
    Ok(())
}

//! Getting the extensions that a site wants in a new certificate or proxy.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use openssl::x509::X509Extension;
use tempfile::NamedTempFile;

use super::Refusal;
use super::compute_pool::off_thread;
use crate::base::callout;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::config::{Config, ExtensionSource};
use crate::pki::keys::key::PublicKey;
use crate::pki::{Chain, Extensions, pem};

pub(super) async fn load(
    config: &Config,
    source: &ExtensionSource,
    arguments: &[&[u8]],
) -> Result<Option<Extensions>, Refusal> {
    if let Some(program) = &source.program {
        let output = output_of(config, program, arguments, b"").await?;
        let parsed = Extensions::parse(output.as_bytes());
        // It has nothing to say of this user, who then gets the defaults.
        return Ok(
            Some(parsed.map_err(|error| failure(program, error))?).filter(|all| !all.is_empty())
        );
    }
    if source.file.is_none() {
        return Ok(None);
    }
    let source = source.clone();
    Ok(off_thread(move || source.read_file()).await??)
}

pub(super) async fn for_proxy(
    config: &Config,
    username: &Text,
    issuer: &Chain,
    key: &PublicKey,
) -> Result<Vec<X509Extension>, Refusal> {
    let source = &config.proxy_extensions;
    // MyProxy names the stored file. Ours are sealed, so the program gets the certificates.
    let copy = match source.program.as_ref().map(|_| issuer.clone()) {
        Some(chain) => Some(off_thread(move || copy_of(&chain)).await?.map_err(Refusal::internal)?),
        None => None,
    };
    let location = copy.as_ref().map_or(&[][..], |copy| copy.path().as_os_str().as_bytes());
    match load(config, source, &[username.as_bytes(), location]).await? {
        Some(chosen) => chosen.for_proxy(issuer.leaf(), key).map_err(Refusal::internal),
        None => Ok(Vec::new()),
    }
}

/// For a program that is expected to succeed.
pub(super) async fn output_of(
    config: &Config,
    program: &Path,
    arguments: &[&[u8]],
    input: &[u8],
) -> Result<Text, Refusal> {
    let deadline = config.limits.callout_timeout;
    let outcome = callout::run(program, arguments, input, deadline).await?;
    if outcome.succeeded { Ok(outcome.stdout) } else { Err(failure(program, outcome.stderr)) }
}

pub(super) fn failure(program: &Path, cause: impl std::fmt::Display) -> Refusal {
    Refusal::internal(format!("the call-out {} failed: {cause}", program.display()))
}

fn copy_of(chain: &Chain) -> std::io::Result<NamedTempFile> {
    let (mut file, mut text) = (NamedTempFile::new()?, Secret::default());
    chain.iter().for_each(|each| pem::append(&mut text, pem::CERTIFICATE, each.der()));
    file.write_all(text.expose()).map(|()| file)
}

//! `procura init`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::remote::{self, Remote};
use super::voms::{self, Voms};
use super::{identity, say};
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::cli::input::credential_flags::{Naming, TermsFlags};
use crate::cli::input::prompt::Prompt;
use crate::cli::input::values;
use crate::cli::output::logging;
use crate::cli::stock::Run;
use crate::cli::{Failure, block_on};
use crate::client::{Credential, Slot};
use crate::net::gsi::locations::{self, CredentialFiles};
use crate::pki::issue::proxy;
use crate::pki::{Chain, PkiError, TrustStore, UserFile};

#[derive(clap::Args)]
#[command(
    after_help = "-A, -R and -Z imply -n. With -S, a key's passphrase comes first, and the credential's second."
)]
pub struct Init {
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    naming: Naming,
    /// How long the stored credential lasts; 0 is as long as your certificate
    #[arg(short, long = "cred_lifetime", value_name = "HOURS", value_parser = values::hours, default_value = "168")]
    cred_lifetime: Duration,
    /// Your certificate, as PEM, DER or PKCS#12 [default: $X509_USER_CERT or ~/.globus/usercert.pem]
    #[arg(short = 'C', long, value_name = "FILE")]
    certfile: Option<PathBuf>,
    /// Its key [default: $X509_USER_KEY or ~/.globus/userkey.pem]
    #[arg(short = 'y', long, value_name = "FILE")]
    keyfile: Option<PathBuf>,
    #[command(flatten)]
    terms: TermsFlags,
    #[command(flatten)]
    prompt: Prompt,
    /// Store it with no passphrase, for trusted retrievers and renewers
    #[arg(short, long = "no_passphrase")]
    no_passphrase: bool,
    /// Also leave a proxy on this machine
    #[arg(short = 'L', long = "local_proxy")]
    local_proxy: bool,
    #[command(flatten)]
    voms: Voms,
}

impl Run for Init {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure> {
        logging::for_a_user(verbose);
        if remote::variable("GT_PROXY_MODE").is_some_and(|mode| mode == "old") {
            return Err(
                "GT_PROXY_MODE=old asks for a pre-RFC proxy, which is not supported; unset it"
                    .into(),
            );
        }
        // A mistake in these should not cost anybody a passphrase.
        let (anonymous, voms) = (self.remote.client(None)?, self.voms.request()?);
        let terms = self.terms.terms();
        let files = CredentialFiles::of_user().overridden(self.certfile, self.keyfile);
        let mut source = open_source(&files, self.prompt)?;
        let lifetime = announce_lifetime(&source, self.cred_lifetime)?;
        if !voms.names.is_empty() {
            let asked = anonymous.proxy_with_attributes(&source, &voms, lifetime);
            source = block_on(asked).map_err(voms::with_heading)?;
            voms::warn_if_shortened(&source);
        }
        let id = self.naming.id(|| Ok(source.0.chain().clone()))?;
        let by_certificate =
            terms.patterns.renewers.is_some() || terms.patterns.trusted_retrievers.is_some();
        let passphrase = match self.no_passphrase || by_certificate {
            true => Secret::default(),
            false => self.prompt.ask_new("Enter MyProxy pass phrase:")?,
        };

        let client = self.remote.client(Some(&source))?;
        let mut upload = client.upload(Slot(id.clone()));
        upload.request.terms = terms.clone();
        let host = block_on(upload.delegate_to_host(&source, lifetime, passphrase))
            .map_err(remote::explain)?;
        if self.local_proxy {
            make_proxy(&source, terms.lifetime.or(Some(lifetime)))?.save(locations::proxy_file())?;
        }
        let hours = lifetime.as_secs() / 3600;
        let days = hours as f64 / 24.0;
        say(format_args!(
            "A proxy valid for {hours} hours ({days:.1} days) for user {} now exists on {host}.",
            id.username
        ))?;
        Ok(ExitCode::SUCCESS)
    }
}

/// The stock program runs `grid-proxy-init` here, and scripts wait for what that prints.
fn open_source(files: &CredentialFiles, prompt: Prompt) -> Result<Credential, Failure> {
    let failed =
        |heading: &str, why: Failure| format!("Error: {heading}\ngrid-proxy-init failed\n{why}");
    let introduce = |chain: &Chain| say(format_args!("Your identity: {}", chain.identity()));
    let found = files.held();
    if let Ok(UserFile::Pem(credential)) = &found {
        introduce(credential.chain())?;
    }
    let held = identity::read(files).map_err(|why| match &found {
        Ok(_) => failed(
            "Couldn't verify the authenticity of the user's credential to generate a proxy from.",
            why,
        ),
        Err(_) => failed("Couldn't find valid credentials to generate a proxy.", why),
    })?;
    let source = identity::unlock(&held, files, Some(prompt)).map_err(|why| {
        let is_typo = why.to_string().ends_with(&PkiError::WrongPassphrase.to_string());
        let cause = if is_typo { ": Bad passphrase for key" } else { "" };
        failed(&format!("Couldn't read user key{cause} in {}", files.key.display()), why)
    })?;
    if let UserFile::Pkcs12(_) = held {
        introduce(source.0.chain())?;
    }
    Ok(source)
}

/// How long the stored credential will last.
fn announce_lifetime(source: &Credential, wanted: Duration) -> Result<Duration, Failure> {
    let (chain, now) = (source.0.chain(), Timestamp::now());
    let (end, left) = (chain.not_after(), chain.not_after().since(now));
    say("Creating proxy ... Done")?;
    // Only the server's trust counts, so nothing fails for the want of it here.
    let trust = TrustStore::load_above(&locations::trust_directory(), chain);
    if trust.is_ok_and(|trust| trust.verify(chain, now).is_ok()) {
        say("Proxy Verify OK")?;
    }
    let lifetime = if wanted.is_zero() { left } else { wanted.min(left) };
    if wanted > left {
        tracing::warn!(
            "\nWarning: your certificate and proxy will expire {}\n \
             which is within the requested lifetime of the proxy\n\
             Your certificate expires on {end}, and so will the stored credential.",
            end.ctime()
        );
    } else {
        say(format_args!("Your proxy is valid until: {}", (now + lifetime).ctime()))?;
    }
    Ok(lifetime)
}

fn make_proxy(source: &Credential, lifetime: Option<Duration>) -> Result<Credential, Failure> {
    let terms = proxy::Terms { lifetime, ..proxy::Terms::default() };
    Ok(Credential(proxy::create(&source.0, locations::key_bits()?, terms, Timestamp::now())?))
}

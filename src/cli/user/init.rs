//! `procura init`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::remote::{self, Remote};
use super::voms::Voms;
use super::{identity, say};
use crate::cli::credential_flags::{Naming, TermsFlags};
use crate::cli::prompt::Prompt;
use crate::cli::stock::Run;
use crate::cli::{Failure, block_on, logging, values};
use crate::client::{Credential, Slot};
use crate::clock::Timestamp;
use crate::gsi::locations::{self, CredentialFiles};
use crate::pki::proxy;
use crate::secret::Secret;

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
        self.remote.client(None)?;
        let files = CredentialFiles::of_user().overridden(self.certfile, self.keyfile);
        let mut source = identity::open(&files, Some(self.prompt))?;
        say(format_args!("Your identity: {}", source.identity()))?;

        let lifetime = lifetime_within(&source, self.cred_lifetime);
        if self.voms.is_wanted() {
            source = self.voms.add_attributes(make_proxy(&source, Some(lifetime))?)?;
        }
        let (id, terms) = (self.naming.id(Some(source.0.chain()))?, self.terms.terms());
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

fn lifetime_within(source: &Credential, wanted: Duration) -> Duration {
    let end = source.0.chain().not_after();
    let left = end.since(Timestamp::now());
    if wanted > left {
        tracing::warn!("Your certificate expires on {end}, and so will the stored credential.");
    }
    if wanted.is_zero() { left } else { wanted.min(left) }
}

fn make_proxy(source: &Credential, lifetime: Option<Duration>) -> Result<Credential, Failure> {
    let terms = proxy::Terms { lifetime, ..proxy::Terms::default() };
    Ok(Credential(proxy::create(&source.0, locations::key_bits()?, terms, Timestamp::now())?))
}

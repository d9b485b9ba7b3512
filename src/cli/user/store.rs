//! `procura store`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::remote::{self, Remote};
use super::{identity, say};
use crate::cli::credential_flags::{Naming, TermsFlags};
use crate::cli::prompt::Prompt;
use crate::cli::stock::Run;
use crate::cli::{Failure, block_on, logging};
use crate::client::{Credential, Slot};
use crate::gsi::locations::CredentialFiles;
use crate::pki::Held;
use crate::secret::Secret;

#[derive(clap::Args)]
#[command(after_help = "The key's passphrase becomes the credential's.")]
pub struct Store {
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    naming: Naming,
    /// The certificate, as PEM, DER or PKCS#12 [default: $X509_USER_CERT or ~/.globus/usercert.pem]
    #[arg(short, long, value_name = "FILE")]
    certfile: Option<PathBuf>,
    /// Its key [default: $X509_USER_KEY or ~/.globus/userkey.pem]
    #[arg(short = 'y', long, value_name = "FILE")]
    keyfile: Option<PathBuf>,
    #[command(flatten)]
    terms: TermsFlags,
    #[command(flatten)]
    prompt: Prompt,
}

impl Run for Store {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure> {
        logging::for_a_user(verbose);
        self.remote.client(None)?;
        let files = CredentialFiles::of_user().overridden(self.certfile, self.keyfile);
        let held = identity::read(&files)?;
        let mut own = identity::find(None).ok().map(|own| own.credential);

        // Encrypted PEM goes as it is, unless it must also open the connection.
        let mut passphrase = Secret::default();
        if own.is_none() || !held.needs_passphrase() || matches!(held, Held::Pkcs12(_)) {
            if held.needs_passphrase() {
                passphrase = identity::ask(&files, Some(self.prompt))?;
            }
            let opened = held.open(&passphrase).map_err(|fault| identity::blame(&files, fault))?;
            own.get_or_insert(Credential(opened));
        }
        let credential = held.into_pem(&passphrase)?;

        let client = self.remote.client(own.as_ref())?;
        let mut upload = client.upload(Slot(self.naming.id(Some(credential.chain()))?));
        upload.request.terms = self.terms.terms();
        block_on(upload.store(credential.pem().clone())).map_err(remote::explain)?;
        say("Credentials saved to myproxy server.")?;
        Ok(ExitCode::SUCCESS)
    }
}

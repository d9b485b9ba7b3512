//! The flags with which `logon` and `retrieve` show that the caller may have a credential.

use std::path::PathBuf;

use super::identity;
use crate::base::secret::Secret;
use crate::cli::Failure;
use crate::cli::input::credential_flags::Naming;
use crate::cli::input::prompt::Prompt;
use crate::client::Credential;
use crate::net::gsi::locations::CredentialFiles;
use crate::protocol::CredentialId;

#[derive(clap::Args)]
pub struct ProofFlags {
    /// A valid proxy to renew; implies -n
    #[arg(short, long, value_name = "FILE", aliases = ["a", "au"])]
    authorization: Option<PathBuf>,
    /// Send no passphrase: your certificate is the proof
    #[arg(short, long = "no_passphrase")]
    no_passphrase: bool,
    #[command(flatten)]
    pub prompt: Prompt,
}

impl ProofFlags {
    pub fn passphrase(&self) -> Result<Secret, Failure> {
        match self.no_passphrase || self.authorization.is_some() {
            true => Ok(Secret::default()),
            false => self.prompt.ask("Enter MyProxy pass phrase:"),
        }
    }

    pub fn id(&self, naming: &Naming, own: Option<&Credential>) -> Result<CredentialId, Failure> {
        naming.id(|| identity::name_giver(self.authorization.as_deref(), own))
    }

    pub fn renewing(&self) -> Result<Option<Credential>, Failure> {
        let open = |path| identity::open(&CredentialFiles::both_in(path), None);
        self.authorization.clone().map(open).transpose()
    }
}

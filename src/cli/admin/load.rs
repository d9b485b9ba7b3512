//! `procura admin load`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::Context;
use crate::admin::Absent;
use crate::cli::Failure;
use crate::cli::input::credential_flags::{Naming, TermsFlags};
use crate::net::gsi::locations::CredentialFiles;

#[derive(clap::Args)]
pub struct Load {
    /// The certificate, and any that vouch for it
    #[arg(short, long, value_name = "FILE")]
    certfile: PathBuf,
    /// Its private key, whose passphrase becomes the credential's
    #[arg(short = 'y', long, value_name = "FILE")]
    keyfile: PathBuf,
    #[command(flatten)]
    naming: Naming,
    #[command(flatten)]
    terms: TermsFlags,
}

impl Load {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        // Read first: opening the store may give up root's rights.
        let credential =
            CredentialFiles { certificate: self.certfile, key: self.keyfile }.read()?;
        let (id, terms) = (self.naming.id(|| Ok(credential.chain().clone()))?, self.terms.terms());
        context.open(Absent::Create).await?.load(id.clone(), terms, credential).await?;
        context.print(&serde_json::json!({ "stored": [id] }), |out| {
            writeln!(out, "Credential stored successfully")
        })?;
        Ok(ExitCode::SUCCESS)
    }
}

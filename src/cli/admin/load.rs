//! `procura admin load`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::Context;
use crate::admin::Absent;
use crate::cli::pattern_flags::PatternFlags;
use crate::cli::{Failure, values};
use crate::gsi::locations::CredentialFiles;
use crate::protocol::{CredentialId, Terms};
use crate::text::Text;

#[derive(clap::Args)]
pub struct Load {
    /// The certificate, and any that vouch for it
    #[arg(short, long, value_name = "FILE")]
    certfile: PathBuf,
    /// Its private key, whose passphrase becomes the credential's
    #[arg(short = 'y', long, value_name = "FILE")]
    keyfile: PathBuf,
    /// The username to file it under [default: $LOGNAME]
    #[arg(short = 'l', long)]
    username: Option<Text>,
    /// Without -l, use the certificate's name as the username
    #[arg(short, long = "dn_as_username")]
    dn_as_username: bool,
    /// The longest proxy to issue from it; 0 is no limit
    #[arg(short = 't', long = "proxy_lifetime", value_name = "HOURS", value_parser = values::hours, default_value = "12")]
    proxy_lifetime: Duration,
    /// A name that tells it from the username's others
    #[arg(short = 'k', long, value_name = "NAME")]
    credname: Option<Text>,
    /// A description
    #[arg(short = 'K', long, value_name = "TEXT")]
    creddesc: Option<Text>,
    #[command(flatten)]
    patterns: PatternFlags,
}

impl Load {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        // Read first: opening the store may give up root's rights.
        let credential =
            CredentialFiles { certificate: self.certfile, key: self.keyfile }.read()?;
        let username = match self.username {
            Some(username) => username,
            None if self.dn_as_username => credential.chain().identity().as_str().into(),
            None => values::login_name()?,
        };
        let id = CredentialId::new(username, self.credname);
        let lifetime = Some(self.proxy_lifetime).filter(|span| !span.is_zero());
        let terms = Terms { lifetime, description: self.creddesc, patterns: self.patterns.0 };
        context.open(Absent::Create).await?.load(id.clone(), terms, credential).await?;
        context.print(&serde_json::json!({ "stored": [id] }), |out| {
            writeln!(out, "Credential stored successfully")
        })?;
        Ok(ExitCode::SUCCESS)
    }
}

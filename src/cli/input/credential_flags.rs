//! The flags that name a credential and set its terms.

use std::time::Duration;

use super::pattern_flags::PatternFlags;
use super::values;
use crate::base::text::Text;
use crate::cli::Failure;
use crate::cli::output::logging;
use crate::pki::Chain;
use crate::policy::Pattern;
use crate::protocol::{CredentialId, Terms};

#[derive(clap::Args)]
pub struct Naming {
    /// The username on the server [default: $LOGNAME]
    #[arg(short = 'l', long)]
    username: Option<Text>,
    /// Without -l, use the certificate's name as the username
    #[arg(short, long = "dn_as_username")]
    dn_as_username: bool,
    /// The credential's name, where the username has several
    #[arg(short = 'k', long, value_name = "NAME")]
    credname: Option<Text>,
}

impl Naming {
    pub fn is_given(&self) -> bool {
        self.username.is_some() || self.dn_as_username || self.credname.is_some()
    }

    /// `own` is called only for `-d`.
    pub fn id(
        &self,
        own: impl FnOnce() -> Result<Chain, Failure>,
    ) -> Result<CredentialId, Failure> {
        let username = match (&self.username, self.dn_as_username) {
            (Some(username), _) => username.clone(),
            (None, true) => own()?.identity().as_str().into(),
            (None, false) => values::login_name()?,
        };
        Ok(CredentialId::new(username, self.credname.clone()))
    }
}

/// What an uploader says about a credential.
#[derive(clap::Args)]
pub struct TermsFlags {
    /// The longest proxy to issue from it; 0 is no limit
    #[arg(short = 't', long = "proxy_lifetime", value_name = "HOURS", value_parser = values::hours, default_value = "12")]
    proxy_lifetime: Duration,
    /// A description
    #[arg(short = 'K', long, value_name = "TEXT")]
    creddesc: Option<Text>,
    #[command(flatten)]
    patterns: PatternFlags,
}

impl TermsFlags {
    /// Warns of each pattern that will not do what was meant. It is sent as it is, as the stock programs do.
    pub fn terms(&self) -> Terms {
        let patterns = &self.patterns.0;
        for (_, source) in patterns.fields() {
            // The server refuses one that does not compile.
            let Ok(pattern) = Pattern::new(source) else { continue };
            let is_misplaced = pattern.names_only_services()
                && Some(source) != patterns.trusted_retrievers.as_ref();
            let misplaced =
                "names a service, and only a trusted retriever can be one; give it with -Z";
            if let Some(warning) = is_misplaced.then_some(misplaced).or(pattern.warning()) {
                logging::advise(format_args!("the pattern \"{source}\" {warning}"));
            }
        }
        let lifetime = Some(self.proxy_lifetime).filter(|span| !span.is_zero());
        Terms { lifetime, description: self.creddesc.clone(), patterns: self.patterns.0.clone() }
    }
}

//! `procura admin explain`.

mod report;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use super::Context;
use crate::admin::{AdminError, Installation};
use crate::base::clock::Timestamp;
use crate::base::files::{self, FileError};
use crate::base::text::Text;
use crate::cli::Failure;
use crate::cli::input::values;
use crate::config::Config;
use crate::pki::voms::VomsDir;
use crate::pki::{Chain, Name, SubjectName, TrustStore, Untrusted};
use crate::policy::{Caller, Service};
use crate::protocol::{Command, CredentialId};
use crate::repository::Refusal;
use crate::repository::explain::{Case, explain};
use report::Report;

/// Apart from 1, which means that there is no answer, and 2, which is a usage error.
const REFUSED: u8 = 3;

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("who").required(true),
    after_help = "No passphrase is asked for, and nothing is changed.\n\n\
        Exit status: 0 allowed, given any proof that is still owed; 3 refused; 1 no answer."
)]
pub struct Explain {
    /// What the caller asks for
    command: Asked,
    /// The caller's certificate name, as /DC=org/DC=example/CN=portal
    #[arg(long, value_name = "DN", group = "who")]
    caller: Option<Text>,
    /// The caller's certificate or proxy, in PEM
    #[arg(long, value_name = "FILE", group = "who")]
    caller_file: Option<PathBuf>,
    /// The caller has no certificate
    #[arg(long, group = "who")]
    anonymous: bool,
    /// The caller is PORTAL:NAME, AGENT:TAG/ID or TPM:ID, and has proved it
    #[arg(long, value_name = "PRINCIPAL", group = "who", value_parser = service)]
    #[arg(conflicts_with_all = ["limited", "prover"])]
    service: Option<Caller>,
    /// The caller holds a limited proxy
    #[arg(long, conflicts_with = "anonymous")]
    limited: bool,
    /// A VOMS attribute that the caller is taken to have, as its VO signs it; may be repeated
    #[arg(long, value_name = "FQAN", conflicts_with_all = ["anonymous", "service"])]
    fqan: Vec<String>,
    /// The identity that the caller can prove in the challenge
    #[arg(long, value_name = "DN", group = "prover")]
    proves: Option<Text>,
    /// The certificate or proxy with which it answers the challenge
    #[arg(long, value_name = "FILE", group = "prover")]
    proves_file: Option<PathBuf>,
    /// The caller sends no passphrase, as is assumed of one that answers the challenge
    #[arg(short, long)]
    no_passphrase: bool,
    /// The credential's username [default: $LOGNAME]
    #[arg(short = 'l', long)]
    username: Option<Text>,
    /// The credential's name
    #[arg(short = 'k', long, value_name = "NAME")]
    credname: Option<Text>,
    /// The lifetime that the caller asks for [default: the longest]
    #[arg(short = 't', long, value_name = "HOURS", value_parser = values::hours)]
    lifetime: Option<Duration>,
}

fn service(principal: &str) -> Result<Caller, &'static str> {
    let parts = Service::split(principal).ok_or("write PORTAL:NAME, AGENT:TAG/ID or TPM:ID");
    parts.map(|(kind, name)| Caller::service(kind, name))
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Asked {
    Get,
    Put,
    Info,
    Destroy,
    ChangePass,
    Store,
    Retrieve,
    TrustRoots,
}

impl From<Asked> for Command {
    fn from(asked: Asked) -> Self {
        match asked {
            Asked::Get => Self::Get,
            Asked::Put => Self::Put,
            Asked::Info => Self::Info,
            Asked::Destroy => Self::Destroy,
            Asked::ChangePass => Self::ChangePassphrase,
            Asked::Store => Self::Store,
            Asked::Retrieve => Self::Retrieve,
            Asked::TrustRoots => Self::GetTrustRoots,
        }
    }
}

impl Explain {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        // Read first, while root is still root.
        let caller = Party::read(self.caller, self.caller_file.as_deref())?;
        let prover = Party::read(self.proves, self.proves_file.as_deref())?;
        let username = match (self.username, self.command) {
            (Some(username), _) => username,
            (None, Asked::TrustRoots) => Text::default(),
            (None, _) => values::login_name()?,
        };

        let installation = Installation::find(&context.location).await?;
        let config = Config::load(&installation.config)?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let trust = TrustStore::load(&installation.trust_directory)?
            .requiring_crls(config.require_crl)
            .with_vomsdir(VomsDir::load(&installation.voms_directory));
        let directory = installation.directory(&config);
        if !directory.holds_store().await? {
            return Err(AdminError::NoStore(installation.storage).into());
        }
        let view = directory.view().await?;

        let uncertified = self.service.unwrap_or_else(Caller::anonymous);
        let caller = caller.map_or(Ok(uncertified), |party| party.as_caller(&trust));
        let account = match caller {
            Err(fault) => Report::of_untrusted(&fault),
            Ok(caller) => {
                let caller = if self.limited { caller.with_limited_proxy() } else { caller };
                let caller = caller.supposing_fqans(&self.fqan);
                let prover = prover.map(|party| party.as_caller(&trust)).transpose();
                let prover = prover.map_err(|why| format!("--proves-file is refused: {why}"))?;
                let case = Case {
                    command: self.command.into(),
                    id: CredentialId::new(username, self.credname),
                    offers_password: !self.no_passphrase && prover.is_none(),
                    having_answered: prover.map(|prover| caller.clone().supposing_answer(prover)),
                    caller,
                    lifetime: self.lifetime.filter(|lifetime| !lifetime.is_zero()),
                };
                let explanation =
                    explain(view.store.clone(), &context.location.storage(), config, trust, &case)
                        .await?;
                match explanation.verdict {
                    Err(Refusal::Internal(cause)) => return Err(cause.into()),
                    Err(Refusal::Store(cause)) => return Err(cause.into()),
                    _ => Report::of(&case, explanation),
                }
            }
        };
        context.print(&account, |out| account.write(out))?;
        Ok(if account.allowed { ExitCode::SUCCESS } else { REFUSED.into() })
    }
}

enum Party {
    Named(Name),
    Holding(Chain),
}

impl Party {
    fn read(name: Option<Text>, file: Option<&Path>) -> Result<Option<Self>, Failure> {
        Ok(match (name, file) {
            (Some(name), _) => Some(Self::Named(SubjectName::parse(&name)?.name().clone())),
            (None, Some(path)) => {
                let chain = Chain::from_pem(files::read_text(path)?.expose());
                Some(Self::Holding(chain.map_err(|error| FileError::invalid(path, error))?))
            }
            (None, None) => None,
        })
    }

    fn as_caller(&self, trust: &TrustStore) -> Result<Caller, Untrusted> {
        match self {
            Self::Named(name) => Ok(Caller::supposing(name)),
            Self::Holding(chain) => {
                let verified = trust.verify(chain, Timestamp::now())?;
                if let Err(why) = verified.attributes() {
                    tracing::warn!("no FQAN: pattern can match, since {why}");
                }
                Ok(Caller::holding(&verified))
            }
        }
    }
}

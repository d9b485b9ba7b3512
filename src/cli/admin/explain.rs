//! `procura admin explain`.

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
use crate::doors::token::{self, TokenError};
use crate::pki::voms::VomsDir;
use crate::pki::{Chain, Name, SubjectName, TrustStore, Untrusted};
use crate::policy::{Caller, Principal, Service};
use crate::protocol::{Command, CredentialId};
use crate::repository::Refusal;
use crate::repository::explain::{Case, Report, explain};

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
    /// The caller is PORTAL:NAME, AGENT:TAG/ID, TPM:ID or TOKEN:NAME/SUBJECT, and has proved it
    #[arg(long, value_name = "PRINCIPAL", group = "who", value_parser = service)]
    #[arg(conflicts_with_all = ["limited", "prover"])]
    service: Option<Caller>,
    /// A group that the bearer of a token is taken to be in, as the token has it; may be repeated
    #[arg(long, value_name = "GROUP", requires = "service")]
    group: Vec<String>,
    /// The caller's access token, which is verified with its issuer's keys
    #[arg(long, value_name = "FILE", group = "who", conflicts_with_all = ["limited", "prover", "fqan"])]
    token_file: Option<PathBuf>,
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

fn service(principal: &str) -> Result<Caller, String> {
    let parts = Service::split(principal).filter(|(kind, _)| *kind != Service::Group);
    parts.map(|(kind, name)| Caller::service(kind, name)).ok_or(format!("write {}", Service::FORMS))
}

fn in_groups(caller: Caller, groups: &[String]) -> Result<Caller, &'static str> {
    let parts = match caller.principal() {
        _ if groups.is_empty() => return Ok(caller),
        Principal::Service(Service::Token, name) => name.split_once('/'),
        _ => None,
    };
    let (issuer, subject) = parts.ok_or("--group needs --service TOKEN:NAME/SUBJECT")?;
    Ok(Caller::bearer(issuer, subject, groups.iter().map(String::as_str)))
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Asked {
    Get,
    /// From the online CA, for the bearer of a token
    Certificate,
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
            Asked::Get | Asked::Certificate => Self::Get,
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
        let token = self.token_file.as_deref().map(files::read_text).transpose()?;
        let wants_certificate = matches!(self.command, Asked::Certificate);
        if wants_certificate && self.service.is_none() && token.is_none() {
            return Err(
                "certificate needs --service or --token-file; for other callers, explain get"
                    .into(),
            );
        }
        let username = match (self.username, self.command) {
            (Some(username), _) => username,
            (None, Asked::TrustRoots | Asked::Certificate) => Text::default(),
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

        let caller = match (caller, token) {
            (Some(party), _) => {
                party.as_caller(&trust).map_err(|fault| Report::of_unproven("certificate", &fault))
            }
            (None, Some(text)) => {
                let text = String::from_utf8_lossy(text.expose());
                match token::verify_once(text.trim(), &config.tokens).await {
                    Err(down @ TokenError::IssuerDown { .. }) => return Err(down.into()),
                    verified => verified.map_err(|fault| Report::of_unproven("token", &fault)),
                }
            }
            (None, None) => {
                Ok(in_groups(self.service.unwrap_or_else(Caller::anonymous), &self.group)?)
            }
        };
        let account = match caller {
            Err(report) => *report,
            Ok(caller) => {
                let caller = if self.limited { caller.with_limited_proxy() } else { caller };
                let caller = caller.supposing_fqans(&self.fqan);
                let prover = prover.map(|party| party.as_caller(&trust)).transpose();
                let prover = prover.map_err(|why| format!("--proves-file is refused: {why}"))?;
                let case = Case {
                    command: self.command.into(),
                    wants_certificate,
                    id: match wants_certificate {
                        true => CredentialId::new(caller.principal().to_string(), None),
                        false => CredentialId::new(username, self.credname),
                    },
                    offers_password: !self.no_passphrase && prover.is_none(),
                    having_answered: prover.map(|prover| caller.clone().supposing_answer(prover)),
                    caller,
                    lifetime: self.lifetime.filter(|lifetime| !lifetime.is_zero()),
                };
                let explanation =
                    explain(view.store.clone(), &installation.storage, config, trust, &case)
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

//! `procura admin node`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use super::Context;
use crate::admin::Absent;
use crate::base::files::{self, FileError};
use crate::base::text::Text;
use crate::cli::output::json;
use crate::cli::{Failure, complain};
use crate::doors::attested::{Draft, Enrolments, NodeId, NodePolicy, NodeSummary};
use crate::tpm::Measurement;

const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Subcommand)]
pub enum NodeTask {
    /// List nodes, with their trust and last verdict
    List,
    /// Say what a node must prove; this also clears a failure
    #[command(alias = "enrol")]
    Enroll(Enroll),
    /// Print the policy that a node is enrolled with
    Policy {
        /// The node's id
        id: NodeId,
    },
    /// Forget a node, which ends its tokens and frees its id
    Remove {
        /// The node's id
        id: NodeId,
    },
}

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("rules").required(true).multiple(true),
    override_usage = "procura admin node enroll <ID> <--pcr <N=HEX>...|--policy <FILE>|--learn>"
)]
pub struct Enroll {
    /// The id that it registered under
    id: NodeId,
    /// A value that PCR N may have; may be repeated
    #[arg(long, value_name = "N=HEX", num_args = 1.., group = "rules", value_parser = pcr_value)]
    pcr: Vec<(u8, Measurement)>,
    /// A policy in JSON, or Keylime's runtime policy or allow-list
    #[arg(long, value_name = "FILE", group = "rules")]
    policy: Option<PathBuf>,
    /// Do not enrol it, but print a policy drafted from its next evidence
    #[arg(long, group = "rules", conflicts_with_all = ["pcr", "policy"])]
    learn: bool,
    /// How long --learn waits for the node
    #[arg(long, value_name = "SECONDS", default_value_t = 300)]
    wait: u64,
}

fn pcr_value(text: &str) -> Result<(u8, Measurement), &'static str> {
    let (number, value) =
        text.split_once('=').ok_or("write N=HEX, and put the node's id before --pcr")?;
    Ok((number.parse().map_err(|_| "a PCR's number is from 0 to 23")?, value.parse()?))
}

impl NodeTask {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        // First, since opening the store may give up the right to read the file.
        let policy = match &self {
            Self::Enroll(enroll) => enroll.policy()?,
            _ => NodePolicy::default(),
        };
        let admin = context.open(Absent::Fail).await?;
        let judges_trust = matches!(self, Self::List | Self::Enroll(_));
        let config =
            judges_trust.then(|| admin.config()).flatten().map(|config| config.attestation);
        let nodes = Enrolments { store: admin.store(), operator: admin.operator(), config };
        match self {
            Self::List => {
                let all = nodes.list().await?;
                context.print(&all, |out| all.iter().try_for_each(|node| describe(out, node)))?;
            }
            Self::Enroll(Enroll { id, learn: true, wait, .. }) => {
                let draft = learn(&nodes, &id, Duration::from_secs(wait)).await?;
                draft
                    .omissions()
                    .chain(draft.policy.caveats().map(Into::into))
                    .for_each(|doubt| tracing::warn!("{doubt}"));
                json::write(&mut io::stdout().lock(), &draft.policy)?;
            }
            Self::Enroll(Enroll { id, .. }) => {
                let hash = nodes.enroll(&id, &policy).await?;
                policy.caveats().for_each(|caveat| tracing::warn!("{caveat}"));
                context.print(&serde_json::json!({ "id": id, "policy": hash }), |out| {
                    writeln!(
                        out,
                        "TPM:{id} is enrolled, and can draw proxies after its next good quote."
                    )
                })?;
            }
            Self::Policy { id } => {
                json::write(&mut io::stdout().lock(), &nodes.policy(&id).await?)?
            }
            Self::Remove { id } => nodes.remove(&id).await?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Enroll {
    fn policy(&self) -> Result<NodePolicy, FileError> {
        let read = |path: &PathBuf| {
            NodePolicy::from_file(files::read_text(path)?.expose())
                .map_err(|cause| FileError::invalid(path, cause))
        };
        let mut policy = self.policy.as_ref().map(read).transpose()?.unwrap_or_default();
        for &(number, value) in &self.pcr {
            policy.pcrs.entry(number).or_default().insert(value);
        }
        Ok(policy)
    }
}

async fn learn(nodes: &Enrolments<'_>, id: &NodeId, patience: Duration) -> Result<Draft, Failure> {
    let (start, mut has_said) = (Instant::now(), false);
    loop {
        if let Some(draft) = nodes.learn(id).await? {
            return Ok(draft);
        }
        if start.elapsed() >= patience {
            let advice = "with the server and the agent running, repeat this within the hour";
            return Err(format!("{id} has sent no evidence yet; {advice}").into());
        }
        if !std::mem::replace(&mut has_said, true) {
            complain(format_args!("Waiting for the next evidence from {id}."));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn describe(out: &mut dyn Write, node: &NodeSummary) -> io::Result<()> {
    let when = node.last_quote.map(|time| format!("  last quote {time}")).unwrap_or_default();
    writeln!(out, "{}  {}{when}", node.id, node.state)?;
    let mut lines = node.cause.as_deref().into_iter().chain(node.advice);
    lines.try_for_each(|line| writeln!(out, "  {}", Text::from(line)))
}

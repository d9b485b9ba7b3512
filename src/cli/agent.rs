//! `procura agent`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use tokio::signal::unix::{SignalKind, signal};

use super::output::logging;
use super::{Failure, block_on, complain};
use crate::agent::{AgentError, Attester, Progress, Worker};
use crate::config::AgentConfig;

/// The exit status after which the unit does not start it again.
const TURNED_AWAY: u8 = 3;

#[derive(clap::Args)]
pub struct Agent {
    /// Names the server, and the proxy files to keep
    #[arg(short, long, value_name = "CONFIG", default_value = "/etc/procura-agent.config")]
    config: PathBuf,
    /// Holds the token, which is needed once; - is standard input
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Prove this host's boot state with its TPM, in place of a token
    #[arg(long, conflicts_with = "token_file")]
    tpm: bool,
    /// Only enrol, and print this host's id
    #[arg(long, alias = "enroll")]
    enrol: bool,
}

impl Agent {
    pub fn run(self) -> Result<ExitCode, Failure> {
        let mut config = AgentConfig::load(&self.config)?;
        if self.tpm {
            let attester = Attester::new(&config)?;
            return if self.enrol {
                block_on(register(attester))
            } else {
                block_on(serve(attester.run()))
            };
        }
        match self.token_file {
            Some(path) if path == Path::new("-") => config.token_file = Some("/dev/stdin".into()),
            Some(path) => config.token_file = Some(path),
            None => {}
        }
        let worker = Worker::new(&config)?;
        if self.enrol { block_on(enrol(worker)) } else { block_on(serve(worker.run())) }
    }
}

async fn enrol(mut worker: Worker) -> Result<ExitCode, Failure> {
    if let Progress::Waiting(_) = worker.enrol_or_confirm().await? {
        complain(
            "This host waits for an admin's approval. The agent finishes enrolling by itself.",
        );
    }
    writeln!(io::stdout(), "{}", worker.id())?;
    Ok(ExitCode::SUCCESS)
}

async fn register(mut attester: Attester) -> Result<ExitCode, Failure> {
    attester.register().await?;
    writeln!(io::stdout(), "{}", attester.id())?;
    Ok(ExitCode::SUCCESS)
}

async fn serve(life: impl Future<Output = AgentError>) -> Result<ExitCode, Failure> {
    logging::to_stderr(logging::level(false));
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let end = tokio::select! {
        end = life => end,
        _ = terminate.recv() => return Ok(ExitCode::SUCCESS),
        _ = interrupt.recv() => return Ok(ExitCode::SUCCESS),
    };
    if !matches!(end, AgentError::Revoked | AgentError::NotRegistered { .. }) {
        return Err(end.into());
    }
    tracing::error!("{end}");
    Ok(TURNED_AWAY.into())
}

//! `myproxy-server`.

use std::path::PathBuf;
use std::process::ExitCode;

use nix::unistd::geteuid;

use super::Run;
use crate::base::files;
use crate::cli::output::logging;
use crate::cli::serve::ServerFlags;
use crate::cli::serve::daemon::{self, PidFile};
use crate::cli::{Failure, block_on};
use crate::config::Config;
use crate::server::{Server, inetd};

const ROOTS_PID_FILE: &str = "/run/myproxy.pid";

#[derive(clap::Args)]
pub struct MyProxyServer {
    #[command(flatten)]
    server: ServerFlags,
    /// Stay in the foreground, log to the terminal, and exit after one connection
    #[arg(short, long)]
    debug: bool,
    /// Write the process id here [default for root: /run/myproxy.pid]
    #[arg(short = 'P', long, value_name = "FILE")]
    pidfile: Option<PathBuf>,
    /// Write the port here, which is useful with -p 0
    #[arg(short = 'z', long, value_name = "FILE")]
    portfile: Option<PathBuf>,
    #[arg(long = daemon::CHILD_FLAG, hide = true)]
    is_the_daemon: bool,
}

impl Run for MyProxyServer {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure> {
        if inetd::has_started_us() {
            return self.server.refuse_inetd();
        }
        if !self.debug && !self.is_the_daemon {
            return daemon::launch();
        }
        let options = self.server.options()?;
        if self.debug {
            logging::to_stderr(logging::level(true));
        } else {
            // A bad config is reported in a moment, by the server.
            let syslog =
                Config::load(&options.config).map(|config| config.syslog).unwrap_or_default();
            logging::to_syslog(logging::level(verbose), syslog)?;
        }
        let _pid_file = match self.pidfile {
            Some(path) => Some(PidFile::claim(&path)?),
            None if geteuid().is_root() => PidFile::claim_if_possible(ROOTS_PID_FILE.as_ref())?,
            None => None,
        };
        block_on(async {
            let server = Server::start(options).await.inspect_err(|error| {
                if !self.debug {
                    tracing::error!("{error}");
                }
            })?;
            if let Some(path) = &self.portfile {
                files::replace_public(path, format!("{}\n", server.port()).as_bytes())?;
            }
            if self.debug {
                server.run_for_one_connection().await;
            } else {
                daemon::detach()?;
                server.run().await;
            }
            Ok(ExitCode::SUCCESS)
        })
    }
}

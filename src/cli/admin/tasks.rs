//! The list of tasks.

use std::path::PathBuf;
use std::process::ExitCode;

use super::{
    Context, audit, backup, bans, change_pass, console, explain, hosts, load, node, query, transfer,
};
use crate::admin::Action;
use crate::base::text::Text;
use crate::cli::{Failure, block_on};

#[derive(clap::Args)]
pub struct AdminCommand {
    /// The server's storage directory [default: /var/lib/myproxy]
    #[arg(short, long, value_name = "DIR", global = true)]
    storage: Option<PathBuf>,
    /// The server's config, for explain or if no server is running; give it before the task
    #[arg(short, long, value_name = "CONFIG")]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    task: Task,
}

#[derive(clap::Subcommand)]
enum Task {
    /// List credentials
    Query(query::Conditions),
    /// Print a one-time link to the running server's web console
    Console(console::Console),
    /// Show which rule decides a request, without making it
    Explain(Box<explain::Explain>),
    /// Search or verify the audit trail
    Audit(Box<audit::Audit>),
    /// Store a certificate and key from files, as encrypted as they are
    Load(Box<load::Load>),
    /// Change a credential's passphrase
    ChangePass(change_pass::ChangePass),
    /// Stop credentials from being used
    Lock {
        #[command(flatten)]
        targets: query::Targets,
        /// What callers are told
        #[arg(short, long, default_value = Action::USUAL_LOCK_MESSAGE)]
        message: Text,
    },
    /// Let locked credentials be used again
    Unlock(query::Targets),
    /// Refuse an identity everything, and release no credential of it
    Ban(bans::NewBan),
    /// Lift a ban
    Unban(bans::BannedName),
    /// List the bans
    Bans,
    /// Remove credentials
    Remove(query::Targets),
    /// Remove the credentials that have expired or been revoked
    Purge(query::Purge),
    /// Make, list and revoke the tokens with which worker hosts enrol
    #[command(subcommand)]
    Token(hosts::TokenTask),
    /// List, approve, order and revoke worker hosts
    #[command(subcommand)]
    Agent(hosts::AgentTask),
    /// List, enrol and remove hosts that attest with a TPM
    #[command(subcommand)]
    Node(node::NodeTask),
    /// Write a sealed copy of the store as it is at one instant
    Backup {
        /// A new file, or an earlier backup to replace
        file: PathBuf,
    },
    /// Make the store from a backup, with the server stopped
    Restore(backup::Restore),
    /// Read every record of the store or of a backup, and name the damaged ones
    Verify(backup::Verify),
    /// Seal the store with a new key, in a fresh database, with the server stopped
    RotateKey(backup::RotateKey),
    /// Take the credentials from a MyProxy storage directory, which is left as it is
    Import {
        /// The directory with the .creds and .data files
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
    /// Write every credential, unsealed, as a MyProxy storage directory
    Export {
        /// A new directory, or a private one that holds no credentials
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

impl AdminCommand {
    pub fn run(self) -> Result<ExitCode, Failure> {
        let context = Context::new(self.storage, self.config, self.json);
        block_on(async {
            match self.task {
                Task::Query(conditions) => query::list(&context, &conditions.filter()).await,
                Task::Console(console) => console.run(&context).await,
                Task::Explain(explain) => explain.run(&context).await,
                Task::Audit(audit) => audit.run(&context),
                Task::Load(load) => load.run(&context).await,
                Task::ChangePass(change) => change.run(&context).await,
                Task::Lock { targets, message } => {
                    query::act(&context, targets.filter()?, Action::Lock(message)).await
                }
                Task::Unlock(targets) => {
                    query::act(&context, targets.filter()?, Action::Unlock).await
                }
                Task::Ban(new) => bans::ban(&context, new).await,
                Task::Unban(who) => bans::unban(&context, who).await,
                Task::Bans => bans::list(&context).await,
                Task::Remove(targets) => {
                    query::act(&context, targets.filter()?, Action::Remove).await
                }
                Task::Purge(purge) => purge.run(&context).await,
                Task::Token(task) => task.run(&context).await,
                Task::Agent(task) => task.run(&context).await,
                Task::Node(task) => task.run(&context).await,
                Task::Backup { file } => backup::back_up(&context, &file).await,
                Task::Restore(restore) => restore.run(&context).await,
                Task::Verify(verify) => verify.run(&context).await,
                Task::RotateKey(rotate) => rotate.run(&context).await,
                Task::Import { directory } => transfer::import(&context, &directory).await,
                Task::Export { directory } => transfer::export(&context, &directory).await,
            }
        })
    }
}

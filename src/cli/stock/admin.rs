//! `myproxy-admin-query`, `myproxy-admin-load-credential` and `myproxy-admin-change-pass`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::Run;
use crate::admin::Action;
use crate::base::text::Text;
use crate::cli::admin::{Context, change_pass, load, query};
use crate::cli::{Failure, block_on};

#[derive(clap::Args)]
struct Storage {
    /// The server's storage directory [default: /var/lib/myproxy]
    #[arg(short, long, value_name = "DIR")]
    storage: Option<PathBuf>,
}

impl Storage {
    fn context(self, config: Option<PathBuf>) -> Context {
        Context::new(self.storage, config, false)
    }
}

#[derive(clap::Args)]
pub struct Query {
    #[command(flatten)]
    storage: Storage,
    /// The server's config [default: /etc/myproxy-server.config]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    conditions: query::Conditions,
    /// Remove the credentials that match
    #[arg(short, long, group = "action")]
    remove: bool,
    /// Lock the credentials that match, with this message for callers
    #[arg(short = 'L', long, value_name = "MESSAGE", group = "action")]
    lock: Option<Text>,
    /// Unlock the credentials that match
    #[arg(short = 'U', long, group = "action")]
    unlock: bool,
}

impl Run for Query {
    fn run(self, _verbose: bool) -> Result<ExitCode, Failure> {
        let (context, filter) = (self.storage.context(self.config), self.conditions.filter());
        let action = self.lock.map(Action::Lock);
        match action
            .or(self.remove.then_some(Action::Remove))
            .or(self.unlock.then_some(Action::Unlock))
        {
            Some(action) => block_on(query::act(&context, filter, action)),
            None => block_on(query::list(&context, &filter)),
        }
    }
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Load {
    #[command(flatten)]
    storage: Storage,
    #[command(flatten)]
    load: load::Load,
}

impl Run for Load {
    fn run(self, _verbose: bool) -> Result<ExitCode, Failure> {
        block_on(self.load.run(&self.storage.context(None)))
    }
}

#[derive(clap::Args)]
#[group(skip)]
pub struct ChangePass {
    #[command(flatten)]
    storage: Storage,
    #[command(flatten)]
    change: change_pass::ChangePass,
}

impl Run for ChangePass {
    fn run(self, _verbose: bool) -> Result<ExitCode, Failure> {
        block_on(self.change.run(&self.storage.context(None)))
    }
}

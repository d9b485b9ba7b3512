//! `procura admin backup`, `restore`, `verify` and `rotate-key`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::Context;
use crate::admin::Admin;
use crate::cli::{Failure, exit_code};
use crate::store::{Census, Discard};

#[derive(clap::Args)]
pub struct Restore {
    /// The backup
    file: PathBuf,
    /// The seal key that the backup was made with, if the store's is another
    #[arg(long, value_name = "KEY_FILE")]
    key: Option<PathBuf>,
    /// Discard all that the store holds now
    #[arg(long)]
    replace: bool,
    /// Leave out damaged records, which otherwise stop it
    #[arg(long)]
    skip_damaged: bool,
}

#[derive(clap::Args)]
pub struct Verify {
    /// A backup to read, in place of the store
    file: Option<PathBuf>,
    /// The seal key that the backup was made with, if the store's is another
    #[arg(long, value_name = "KEY_FILE", requires = "file")]
    key: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct RotateKey {
    /// Write the new key in the clear, though a token guards the present one
    #[arg(long)]
    no_token: bool,
    /// Leave out damaged records, which otherwise stop it
    #[arg(long)]
    skip_damaged: bool,
}

pub async fn back_up(context: &Context, file: &Path) -> Result<ExitCode, Failure> {
    let census = Admin::back_up(&context.location, file).await?;
    let (file, key) = (file.display(), &census.key_id);
    let advice = format!("{file} can only be restored with seal key {key}, which is not in it.");
    report(context, &census, "Backed up", &advice)?;
    Ok(exit_code(census.damaged == 0))
}

impl Restore {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        let discard = Discard { damaged_rows: self.skip_damaged, present_store: self.replace };
        let census =
            Admin::restore(&context.location, &self.file, self.key.as_deref(), discard).await?;
        let advice = format!(
            "The store is as it was at {}. What was destroyed, locked or changed since is back.",
            census.time
        );
        report(context, &census, "Restored", &advice)?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Verify {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        let census = match &self.file {
            Some(file) => {
                Admin::verify_backup(&context.location, file, self.key.as_deref()).await?
            }
            None => Admin::verify(&context.location).await?,
        };
        let state = format!("As of {}, under seal key {}.", census.time, census.key_id);
        report(context, &census, "Read", &state)?;
        Ok(exit_code(census.damaged == 0))
    }
}

impl RotateKey {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        let discard = Discard { damaged_rows: self.skip_damaged, ..Discard::default() };
        let census = Admin::rotate_key(&context.location, discard, self.no_token).await?;
        let advice = format!(
            "The seal key is now {}, and the old one is gone. Copy the new key to a safe place, and take a backup.\n\
             Earlier backups open only with a copy of the old key, and hold credentials destroyed since.",
            census.key_id
        );
        report(context, &census, "Re-sealed", &advice)?;
        Ok(ExitCode::SUCCESS)
    }
}

fn report(context: &Context, census: &Census, verb: &str, more: &str) -> std::io::Result<()> {
    context.print(census, |out| {
        for name in &census.damaged_names {
            tracing::warn!("the record for {name} is damaged");
        }
        let Census { rows, credentials, damaged, .. } = census;
        writeln!(
            out,
            "{verb} {credentials} credentials. Records in all: {rows}; damaged: {damaged}."
        )?;
        writeln!(out, "{more}")
    })
}

//! The tasks that act on a selection: query, lock, unlock, remove and purge.

use std::process::ExitCode;
use std::time::Duration;

use super::Context;
use crate::admin::{Absent, Action, Filter, Listing, Validity};
use crate::base::clock::Timestamp;
use crate::base::progress::Progress;
use crate::base::text::Text;
use crate::cli::input::values;
use crate::cli::output::listing;
use crate::cli::{Failure, complain, exit_code};
use crate::protocol::{CredentialId, CredentialInfo};

const NONE_FOUND: &str = "No credentials found.";

#[derive(clap::Args)]
pub struct Conditions {
    /// Only this username's
    #[arg(short = 'l', long)]
    username: Option<Text>,
    /// Only those with this name; '' is the unnamed one
    #[arg(short = 'k', long, value_name = "NAME")]
    credname: Option<Text>,
    /// Only those that this certificate name owns
    #[arg(short, long, value_name = "DN")]
    owner: Option<Text>,
    /// Only those with at most this long left; 0 is the expired ones
    #[arg(short, long = "expiring_in", alias = "expiring-in", value_name = "HOURS", value_parser = hours_from_now, allow_negative_numbers = true)]
    expiring_in: Option<Timestamp>,
    /// Only those with at least this long left
    #[arg(short, long = "time_left", alias = "time-left", value_name = "HOURS", value_parser = hours_from_now, allow_negative_numbers = true)]
    time_left: Option<Timestamp>,
    /// Only those that are expired, revoked or otherwise not valid
    #[arg(short, long)]
    invalid: bool,
}

/// Cron jobs use negative hours to find what expired a while ago.
fn hours_from_now(text: &str) -> Result<Timestamp, &'static str> {
    Ok(match text.strip_prefix('-') {
        Some(ago) => Timestamp::now() - values::hours(ago)?,
        None => Timestamp::now() + values::hours(text)?,
    })
}

impl Conditions {
    pub fn filter(self) -> Filter {
        Filter {
            username: self.username,
            name: self.credname,
            owner: self.owner,
            ends_by: self.expiring_in,
            lasts_until: self.time_left,
            validity: if self.invalid { Validity::Invalid } else { Validity::Any },
        }
    }
}

#[derive(clap::Args)]
pub struct Targets {
    #[command(flatten)]
    conditions: Conditions,
    /// Every credential in the store
    #[arg(long)]
    all: bool,
}

impl Targets {
    pub fn filter(self) -> Result<Filter, Failure> {
        let filter = self.conditions.filter();
        if filter == Filter::default() && !self.all {
            return Err("say which credentials, for example with -l USERNAME, or give --all".into());
        }
        Ok(filter)
    }
}

#[derive(clap::Args)]
pub struct Purge {
    /// Keep those that ended less than this long ago, so that their names stay their owners'
    #[arg(long, value_name = "HOURS", value_parser = values::hours, default_value = "0")]
    grace: Duration,
    /// List them, and remove nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Purge {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        let filter = Filter {
            validity: Validity::DeadSince(Timestamp::now() - self.grace),
            ..Filter::default()
        };
        if self.dry_run {
            list(context, &filter).await
        } else {
            act(context, filter, Action::Remove).await
        }
    }
}

pub async fn list(context: &Context, filter: &Filter) -> Result<ExitCode, Failure> {
    let selection = context.open(Absent::Fail).await?.select(filter).await?;
    let now = Timestamp::now();
    context.print(&selection.listings, |mut out| {
        for each in &selection.listings {
            each.fault
                .iter()
                .for_each(|fault| complain(format_args!("{}: {fault}", label(&each.id))));
            writeln!(out, "owner: {}\nusername: {}", each.owner, each.id.username)?;
            listing::details(&mut out, &as_info(each), now)?;
        }
        if selection.listings.is_empty() { writeln!(out, "{NONE_FOUND}") } else { Ok(()) }
    })?;
    selection.damaged.iter().for_each(complain);
    Ok(exit_code(selection.damaged.is_empty()))
}

pub async fn act(
    context: &Context,
    mut filter: Filter,
    action: Action,
) -> Result<ExitCode, Failure> {
    let admin = context.open(Absent::Fail).await?;
    let mut done = Vec::new();
    if action == Action::Remove {
        if filter.validity == Validity::Invalid {
            filter.validity = Validity::InvalidItself;
        }
        if let Some(id) = filter.only_a_name()
            && admin.remove_damaged(&id).await?
        {
            done.push(id);
        }
    }
    let selection = admin.select(&filter).await?;
    let (verb, past) = match action {
        Action::Lock(_) => ("lock", "locked"),
        Action::Unlock => ("unlock", "unlocked"),
        Action::Remove => ("remove", "removed"),
    };
    let mut all_well = selection.damaged.is_empty();
    selection.damaged.iter().for_each(complain);
    let mut progress = Progress::new("Credentials changed", Some(selection.listings.len()));
    for listing in selection.listings {
        progress.advance();
        match admin.apply(&action, &listing).await {
            Ok(()) => done.push(listing.id),
            Err(error) => {
                complain(format_args!(
                    "Failed to {verb} credential for {}.\n{error}",
                    label(&listing.id)
                ));
                all_well = false;
            }
        }
    }
    drop(progress);
    context.print(&serde_json::json!({ past: done }), |out| {
        done.iter().try_for_each(|id| writeln!(out, "Credential for {} {past}.", label(id)))?;
        if done.is_empty() && all_well { writeln!(out, "{NONE_FOUND}") } else { Ok(()) }
    })?;
    Ok(exit_code(all_well))
}

fn label(id: &CredentialId) -> String {
    format!("user {} (name: {})", id.username, id.name.clone().unwrap_or_else(|| "default".into()))
}

fn as_info(listing: &Listing) -> CredentialInfo {
    let Listing { id, owner, description, not_before, not_after, patterns, lock, .. } =
        listing.clone();
    CredentialInfo {
        name: id.name,
        description,
        start: not_before,
        end: not_after,
        owner,
        patterns,
        lock,
    }
}

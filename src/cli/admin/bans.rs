//! `procura admin ban`, `unban` and `bans`.

use std::process::ExitCode;

use serde_json::json;

use super::Context;
use crate::admin::{Absent, Bans};
use crate::base::text::Text;
use crate::cli::{Failure, complain, exit_code};
use crate::policy::BanName;
use crate::store::Ban;

#[derive(clap::Args)]
pub struct BannedName {
    /// A name such as /DC=org/DC=example/CN=owner, or PORTAL:NAME, AGENT:TAG/ID, TPM:ID or TOKEN:NAME/SUBJECT
    #[arg(short, long, value_name = "NAME")]
    owner: Text,
}

#[derive(clap::Args)]
pub struct NewBan {
    #[command(flatten)]
    who: BannedName,
    /// What callers are told
    #[arg(short, long, default_value = Ban::USUAL_MESSAGE)]
    message: Text,
    /// Take a name that looks like a proxy's subject, a pattern or another mistake
    #[arg(long)]
    exact: bool,
}

pub async fn ban(context: &Context, new: NewBan) -> Result<ExitCode, Failure> {
    let read = if new.exact { BanName::exact } else { BanName::typed };
    let name = read(&new.who.owner)?;
    let admin = context.open(Absent::Fail).await?;
    // The ban comes first, since counting takes seconds in a large store.
    let ban = admin.ban(&name, new.message).await?;
    let count = admin.count_withheld(&name).await;
    let count = count.map_err(|error| format!("the ban holds, but counting failed: {error}"))?;
    context.print(&json!({ "banned": ban, "credentials": count }), |out| {
        writeln!(out, "Banned \"{}\". Stored credentials withheld: {count}.", ban.name)
    })?;
    if count == 0 {
        complain("No stored credential has this name, so check it against procura admin audit.");
    }
    Ok(ExitCode::SUCCESS)
}

pub async fn unban(context: &Context, who: BannedName) -> Result<ExitCode, Failure> {
    let name = BanName::exact(&who.owner)?;
    context.open(Absent::Fail).await?.unban(&name).await?;
    context.print(&json!({ "unbanned": name.as_str() }), |out| {
        writeln!(out, "Lifted the ban on \"{}\".", name.as_str())
    })?;
    Ok(ExitCode::SUCCESS)
}

pub async fn list(context: &Context) -> Result<ExitCode, Failure> {
    let Bans { readable, damaged } = context.open(Absent::Fail).await?.bans().await?;
    context.print(&readable, |out| {
        for Ban { name, message, since, by } in &readable {
            let by = Text::from(by.as_str());
            writeln!(out, "{name}\n  since: {since}\n  by: {by}\n  message: {message}")?;
        }
        if readable.is_empty() && damaged.is_empty() { writeln!(out, "No bans.") } else { Ok(()) }
    })?;
    damaged.iter().for_each(complain);
    Ok(exit_code(damaged.is_empty()))
}

//! `procura admin token` and `procura admin agent`.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::ArgAction;
use clap::builder::BoolishValueParser;
use serde_json::json;
use uuid::Uuid;

use super::Context;
use crate::admin::{Absent, Admin};
use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::cli::Failure;
use crate::doors::enrolled::{
    Fleet, HostAction, HostDetails, HostSummary, OrderKind, Span, TokenTerms,
};

#[derive(clap::Subcommand)]
pub enum TokenTask {
    /// Make a token, and print it this once
    Create {
        /// Its hosts are AGENT:TAG/ID
        #[arg(long)]
        tag: String,
        /// Enrol no more hosts after this long, such as 90m or 7d
        #[arg(long, value_name = "TIME")]
        expires: Option<Span>,
        /// How many hosts it may enrol
        #[arg(long, value_name = "COUNT", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..))]
        uses: u32,
        /// Each host waits until an admin approves it
        #[arg(long)]
        needs_approval: bool,
        /// Its hosts may be given orders
        #[arg(long)]
        allow_orders: bool,
        /// Its hosts are trusted proxies, and may register others
        #[arg(long)]
        proxy: bool,
    },
    /// List tokens, without their secrets
    List,
    /// Revoke a token, and every host that it enrolled
    Revoke {
        /// As `list` shows it
        id: String,
    },
}

#[derive(clap::Args)]
pub struct Host {
    /// The host's id
    id: Uuid,
}

#[derive(clap::Args)]
pub struct Switch {
    #[command(flatten)]
    host: Host,
    /// on or off
    #[arg(value_name = "on|off", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
    value: bool,
}

#[derive(clap::Subcommand)]
pub enum AgentTask {
    /// List hosts
    List {
        /// Only those with this tag
        #[arg(long)]
        tag: Option<String>,
    },
    /// Show a host, and what it has reported
    Show(Host),
    /// Let a waiting host finish enrolling
    Approve(Host),
    /// Tell a host to renew or drop its proxies, with its next heartbeat
    Order {
        #[command(flatten)]
        host: Host,
        /// What it is to do
        order: OrderKind,
        /// How long it has to report back
        #[arg(long, value_name = "TIME", default_value_t = Span(crate::doors::enrolled::Order::USUAL_TIME))]
        timeout: Span,
    },
    /// Say whether a host may be given orders, whatever its token says
    AllowOrders(Switch),
    /// Shut a host out for good; its agent deletes its proxies
    Revoke(Host),
    /// End a host's registration, so that it must register again
    Expire(Host),
    /// Forget a host's signing key, so that it can bind another
    ResetKey(Host),
    /// Forget a host, so that whoever has a token can enrol under its id
    Remove(Host),
    /// Say whether a host's reports must be signed
    Managed(Switch),
    /// Print a host's unattended password, and record that in the audit trail
    Password(Host),
}

fn fleet(admin: &Admin) -> Fleet<'_> {
    Fleet { store: admin.store(), operator: admin.operator() }
}

impl TokenTask {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        let is_creating = matches!(self, Self::Create { .. });
        let admin = context.open(if is_creating { Absent::Create } else { Absent::Fail }).await?;
        let (fleet, now) = (fleet(&admin), Timestamp::now());
        match self {
            Self::Create { tag, expires, uses, needs_approval, allow_orders, proxy } => {
                let terms = TokenTerms {
                    tag,
                    expires: expires.map(|span| now + span.0),
                    max_uses: uses,
                    needs_approval,
                    allows_orders: allow_orders,
                    for_proxies: proxy,
                };
                let token = fleet.create_token(terms).await?;
                let (id, text) = (token.id(), token.text());
                let json = json!({ "id": id, "token": *text });
                context.print(&json, |out| writeln!(out, "{}", *text))?;
            }
            Self::List => {
                let tokens = fleet.tokens().await?;
                context.print(&tokens, |out| {
                    tokens.iter().try_for_each(|token| {
                        let TokenTerms { tag, max_uses, expires, .. } = &token.terms;
                        let (id, uses, state) = (&token.id, token.uses, token.ended(now));
                        let end = expires.map(|end| format!(", until {end}")).unwrap_or_default();
                        let state = state.unwrap_or("open");
                        writeln!(out, "{id}  {state:<7}  {tag}  {uses} of {max_uses} uses{end}")
                    })
                })?;
            }
            Self::Revoke { id } => fleet.revoke_token(&id).await?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl AgentTask {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        let admin = context.open(Absent::Fail).await?;
        let fleet = fleet(&admin);
        match self {
            Self::List { tag } => {
                let mut hosts = fleet.hosts().await?;
                hosts.retain(|host| tag.is_none() || host.tag == tag);
                context.print(&hosts, |out| hosts.iter().try_for_each(|host| line(out, host)))?;
            }
            Self::Show(Host { id }) => {
                let details = fleet.details(id).await?;
                context.print(&details, |out| describe(out, &details))?;
            }
            Self::Order { host, order, timeout } => {
                let order = fleet.order(host.id, order, timeout.0).await?;
                context.print(&order, |out| writeln!(out, "{}", order.cmd_id))?;
            }
            Self::Password(Host { id }) => {
                let password = fleet.reveal_password(id).await?;
                let json = json!({ "password": *password });
                context.print(&json, |out| writeln!(out, "{}", Text::from(password.as_str())))?;
            }
            Self::Remove(Host { id }) => fleet.remove(id).await?,
            Self::Approve(Host { id }) => fleet.apply(id, HostAction::Approve).await?,
            Self::Revoke(Host { id }) => fleet.apply(id, HostAction::Revoke).await?,
            Self::Expire(Host { id }) => fleet.apply(id, HostAction::Expire).await?,
            Self::ResetKey(Host { id }) => fleet.apply(id, HostAction::ResetKey).await?,
            Self::Managed(to) => fleet.apply(to.host.id, HostAction::SetManaged(to.value)).await?,
            Self::AllowOrders(to) => {
                fleet.apply(to.host.id, HostAction::AllowOrders(to.value)).await?
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn line(out: &mut dyn Write, host: &HostSummary) -> io::Result<()> {
    let (status, tag) = (<&str>::from(host.status), host.tag.as_deref().unwrap_or("-"));
    let seen = host.last_seen.map_or_else(|| "never seen".into(), |time| format!("seen {time}"));
    let name = Text::from(host.about.deviceid.as_str());
    writeln!(out, "{}  {status:<8}  {tag}  {name:?}  {}  {seen}", host.id, host.source)
}

fn describe(out: &mut dyn Write, details: &HostDetails) -> io::Result<()> {
    let host = &details.summary;
    line(out, host)?;
    for (name, value) in details.fields() {
        writeln!(out, "  {name}: {}", Text::from(value))?;
    }
    for (kind, reports) in &details.reports {
        for report in reports {
            let data = crate::base::text::terminal_safe_json(&json!(report.data).to_string());
            writeln!(out, "  {kind}, {}: {data}", report.time)?;
        }
    }
    Ok(())
}

//! `procura info`, `procura destroy` and `procura change-pass-phrase`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use serde::Serialize;

use super::remote::{self, Remote};
use super::{identity, say};
use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::cli::input::credential_flags::Naming;
use crate::cli::input::prompt::Prompt;
use crate::cli::output::{json, listing, logging};
use crate::cli::stock::Run;
use crate::cli::{Failure, block_on};
use crate::client::{Client, Slot};
use crate::net::gsi::locations::CredentialFiles;
use crate::protocol::{CredentialId, CredentialInfo, Patterns};

#[derive(clap::Args)]
// It stood for --credname before there was --certfile.
#[command(mut_arg("credname", |flag| flag.alias("c")))]
pub struct Owned {
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    naming: Naming,
    /// Connect with this certificate, as PEM, DER or PKCS#12 [default: your proxy, or ~/.globus/usercert.pem]
    #[arg(short = 'C', long, value_name = "FILE")]
    certfile: Option<PathBuf>,
    /// Its key, if that is another file
    #[arg(short = 'y', long, value_name = "FILE", requires = "certfile")]
    keyfile: Option<PathBuf>,
}

impl Owned {
    fn connect(&self, prompt: Prompt, verbose: bool) -> Result<(Client, CredentialId), Failure> {
        logging::for_a_user(verbose);
        self.remote.client(None)?;
        let own = match &self.certfile {
            Some(_) => identity::open(
                &CredentialFiles::of_user().overridden(self.certfile.clone(), self.keyfile.clone()),
                Some(prompt),
            ),
            None => identity::find(Some(prompt)).map(|own| own.credential).map_err(|why| {
                format!(
                    "{why}
{} Or get a proxy with procura logon.",
                    identity::NAME_ONE
                )
                .into()
            }),
        };
        let own = own.map_err(|why| {
            format!(
                "Error authenticating:
{why}"
            )
        })?;
        let id = self.naming.id(|| match self.certfile {
            Some(_) => Ok(own.0.chain().clone()),
            None => identity::name_giver(None, Some(&own)),
        })?;
        Ok((self.remote.client(Some(&own))?, id))
    }
}

#[derive(clap::Args)]
pub struct Info {
    #[command(flatten)]
    owned: Owned,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The same field names as `procura admin query --json`.
#[derive(Serialize)]
struct Entry<'a> {
    username: &'a Text,
    name: &'a Option<Text>,
    owner: &'a Text,
    description: &'a Option<Text>,
    not_before: Timestamp,
    not_after: Timestamp,
    seconds_left: u64,
    #[serde(flatten)]
    patterns: &'a Patterns,
    lock: &'a Option<Text>,
}

impl<'a> Entry<'a> {
    fn new(username: &'a Text, credential: &'a CredentialInfo, now: Timestamp) -> Self {
        let CredentialInfo { name, description, start, end, owner, patterns, lock } = credential;
        let seconds_left = end.since(now).as_secs();
        Self {
            username,
            name,
            owner,
            description,
            not_before: *start,
            not_after: *end,
            seconds_left,
            patterns,
            lock,
        }
    }
}

impl Run for Info {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure> {
        let (client, id) = self.owned.connect(Prompt::default(), verbose)?;
        let credentials = block_on(client.list(id.clone())).map_err(remote::explain)?;
        let (mut out, now) = (io::stdout().lock(), Timestamp::now());
        if self.json {
            let entries: Vec<_> =
                credentials.iter().map(|each| Entry::new(&id.username, each, now)).collect();
            json::write(&mut out, &entries)?;
        } else {
            writeln!(out, "username: {}", id.username)?;
            for credential in &credentials {
                writeln!(out, "owner: {}", credential.owner)?;
                listing::details(&mut out, credential, now)?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

#[derive(clap::Args)]
pub struct Destroy {
    #[command(flatten)]
    owned: Owned,
}

impl Run for Destroy {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure> {
        let (client, id) = self.owned.connect(Prompt::default(), verbose)?;
        block_on(client.destroy(Slot(id.clone()))).map_err(remote::explain)?;
        let which = id.name.map_or("Default MyProxy credential".into(), |name| {
            format!("MyProxy credential '{name}'")
        });
        say(format_args!("{which} for user {} was successfully removed.", id.username))?;
        Ok(ExitCode::SUCCESS)
    }
}

#[derive(clap::Args)]
pub struct ChangePassPhrase {
    #[command(flatten)]
    owned: Owned,
    #[command(flatten)]
    prompt: Prompt,
}

impl Run for ChangePassPhrase {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure> {
        // The two lines of -S are the credential's, so a key's passphrase is asked at the terminal.
        let (client, id) = self.owned.connect(Prompt::default(), verbose)?;
        let old = self.prompt.ask("Enter (current) MyProxy pass phrase:")?;
        let new = self.prompt.ask_new("Enter new MyProxy pass phrase:")?;
        block_on(client.change_passphrase(Slot(id), old, new)).map_err(remote::explain)?;
        say("Pass phrase changed.")?;
        Ok(ExitCode::SUCCESS)
    }
}

//! `procura ticket`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::{Failure, complain};
use crate::base::account::Account;
use crate::base::files::{self, FileError};
use crate::config::TicketKey;
use crate::doors::portal;
use crate::net::gsi::locations;

#[derive(clap::Args)]
pub struct Ticket {
    /// The portal's key: 32 hex digits
    #[arg(long, value_name = "FILE", required_unless_present = "new_key")]
    key_file: Option<PathBuf>,
    /// Print a new key, or write it to a --key-file that does not exist yet
    #[arg(long, conflicts_with = "json")]
    new_key: bool,
    /// What the ticket is to say; - is standard input
    #[arg(value_name = "JSON_FILE", required_unless_present = "new_key")]
    json: Option<PathBuf>,
}

impl Ticket {
    pub fn run(self) -> Result<ExitCode, Failure> {
        match (self.key_file, self.json) {
            (Some(key_file), Some(json)) => mint(&key_file, &json)?,
            (Some(key_file), None) => create_key(&key_file)?,
            (None, _) => io::stdout().write_all(portal::new_key()?.expose())?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// A key that stayed root's would keep the server from starting.
fn create_key(path: &Path) -> Result<(), Failure> {
    let directory = std::path::absolute(files::parent(path))?;
    let service = Account::owning(&locations::default_storage());
    let owner =
        Account::owning(&directory).or(service.clone().filter(|_| directory.starts_with("/etc")));
    files::create_private_for(owner.as_ref(), path, portal::new_key()?.expose())?;
    let path = path.display();
    if let Some(Account { name, .. }) = owner {
        complain(format_args!("{path} belongs to the account {name}."));
    } else if let Some(Account { name, .. }) = service {
        complain(format_args!(
            "warning: only root can read {path}; give it to {name} before the server's config names it"
        ));
    }
    Ok(())
}

fn mint(key_file: &Path, path: &Path) -> Result<(), Failure> {
    let key = TicketKey::load(key_file)?;
    let path = if path == Path::new("-") { Path::new("/dev/stdin") } else { path };
    let exact = files::read(path)?;
    // Byte for byte, unless an editor saved it in a form that no server would read.
    let json = match portal::Ticket::parse(exact.expose()) {
        Ok(_) => exact,
        Err(_) => crate::base::text::normalise(exact.expose())
            .map_err(|error| FileError::invalid(path, error))?,
    };
    let ticket =
        portal::Ticket::parse(json.expose()).map_err(|cause| FileError::invalid(path, cause))?;
    if ticket.expires.is_none_or(|expires| expires <= crate::base::clock::Timestamp::now()) {
        complain("warning: the ticket's expires, in milliseconds since 1970, is missing or past");
    }
    Ok(io::stdout().write_all(portal::seal(&key, json.expose())?.as_bytes())?)
}

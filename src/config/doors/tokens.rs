//! Whose access tokens are believed, and whom they must be meant for.

use std::path::PathBuf;

use super::plain_name;
use crate::base::{files, text};
use crate::config::line::Line;
use crate::pki::keys::user_files;
use crate::pki::{Certificate, PkiError, pem};

/// The server keeps each one's keys fresh.
const MAX_ISSUERS: usize = 64;

#[derive(Clone, Debug, Default)]
pub struct Tokens {
    pub issuers: Vec<TokenIssuer>,
    pub audiences: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct TokenIssuer {
    pub name: String,
    /// Exactly as `iss` has it.
    pub url: String,
    /// The CAs of its web server. `None` is the system's.
    pub roots: Option<Vec<Certificate>>,
}

impl Tokens {
    pub(in crate::config) fn add_issuer(&mut self, line: &Line<'_>) -> Result<(), String> {
        let (name, url, ca_file) = match line.values() {
            [name, url] => (name, url, None),
            [name, url, ca_file] => (name, url, Some(line.resolve(ca_file)?)),
            _ => return Err("it takes a name, a URL, and perhaps a file of CAs".into()),
        };
        let name = plain_name(name).map_err(|rule| format!("an issuer's name {rule}"))?;
        let url = String::from_utf8_lossy(url).into_owned();
        let is_plain = url.starts_with("https://") && !url.contains(['?', '#', ' ']);
        if !url::Url::parse(&url).is_ok_and(|it| is_plain && !it.authority().contains('@')) {
            return Err("the URL must be https, with no username, query or fragment".into());
        }
        // Bans ignore case.
        let is_taken =
            |other: &&TokenIssuer| other.name.eq_ignore_ascii_case(&name) || other.url == url;
        if let Some(other) = self.issuers.iter().find(is_taken) {
            return Err(format!("the issuer {} already has this name or this URL", other.name));
        }
        if self.issuers.len() == MAX_ISSUERS {
            return Err(format!("there may be at most {MAX_ISSUERS} issuers"));
        }
        let read = |path: PathBuf| {
            let file = files::read(&path).map_err(|error| error.to_string())?;
            bundle(file.expose()).map_err(|error| format!("{}: {error}", path.display()))
        };
        self.issuers.push(TokenIssuer { name, url, roots: ca_file.map(read).transpose()? });
        Ok(())
    }

    pub(in crate::config) fn add_audience(&mut self, line: &Line<'_>) -> Result<(), String> {
        let audience = Some(line.text()?).filter(|text| !text.is_empty());
        self.audiences.push(audience.ok_or("it must not be empty")?);
        Ok(())
    }
}

/// A bundle may have more certificates than a chain, and some that our own parser refuses.
fn bundle(file: &[u8]) -> Result<Vec<Certificate>, PkiError> {
    let text = text::normalise(file).unwrap_or_default();
    let blocks = pem::blocks(text.expose()).unwrap_or_default();
    let read = |block: &pem::Block<'_>| Certificate::from_der(block.decode().ok()?.expose()).ok();
    let all: Vec<_> = blocks.iter().filter_map(read).collect();
    if all.is_empty() { user_files::certificates(file) } else { Ok(all) }
}

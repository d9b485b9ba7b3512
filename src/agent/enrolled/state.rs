//! Who this host is to its server, kept in one private file.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::agent::AgentError;
use crate::base::account::Account;
use crate::base::clock::Timestamp;
use crate::base::files::{self, AtPath, FileError};
use crate::base::secret::Secret;
use crate::config::AgentConfig;
use crate::doors::enrolled::{Key, SigningKey};

#[derive(Serialize, Deserialize)]
pub(super) struct AgentIdentity {
    /// A signature names no server, so a key must never be shown to a second one.
    server: String,
    pub id: Uuid,
    /// Shows that the id is ours when we have no key to show it with.
    pub claim: Key,
    /// Each renewal needs it.
    pub token: Key,
    pub registration: Option<Registration>,
    pub signing_key: Option<SigningKey>,
    /// Saved before it is sent, so that no crash leaves the server with a key that we lack.
    pub next_key: Option<SigningKey>,
    /// Told to drop the proxies, and not yet to renew them.
    pub has_dropped: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Registration {
    pub key: Key,
    pub renew_at: Timestamp,
    pub expires: Timestamp,
}

/// Two agents with one identity would replace each other's keys, so this holds a lock.
pub(super) struct StateDirectory {
    file: PathBuf,
    _lock: File,
}

impl StateDirectory {
    /// Root becomes the account that owns the directory, as the unit's does once that has run.
    pub fn open(config: &AgentConfig) -> Result<(Self, AgentIdentity), AgentError> {
        // First, since only root may be able to read it.
        let (token, path) =
            (config.token_file.as_deref().map(read_token).transpose(), &config.state_dir);
        // Only there can the directory not be a stranger's, made to catch the token.
        let is_roots = |parent: fs::Metadata| parent.uid() == 0 && parent.mode() & 0o022 == 0;
        if fs::metadata(files::parent(path)).is_ok_and(is_roots) {
            Account::owning(path).map_or(Ok(()), |owner| owner.assume()).at(path)?;
        }
        let this = Self::lock(path)?;
        this.identity(config, token).map(|identity| (this, identity))
    }

    fn lock(path: &Path) -> Result<Self, FileError> {
        files::create_private_directory(path)?;
        let directory = File::open(path).at(path)?;
        let found = directory.metadata().at(path)?;
        if found.uid() != nix::unistd::geteuid().as_raw() || found.mode() & 0o022 != 0 {
            let rule =
                "it must belong to the account that runs the agent, and only that may write to it";
            return Err(FileError::invalid(path, rule));
        }
        match directory.try_lock() {
            Ok(()) => Ok(Self { file: path.join(AgentConfig::IDENTITY_FILE), _lock: directory }),
            Err(fs::TryLockError::WouldBlock) => {
                Err(FileError::invalid(path, "another agent uses it"))
            }
            Err(fs::TryLockError::Error(error)) => Err(error).at(path),
        }
    }

    /// The token matters only to a host that has never been registered.
    fn identity(
        &self,
        config: &AgentConfig,
        token: Result<Option<Key>, FileError>,
    ) -> Result<AgentIdentity, AgentError> {
        let identity = match self.load()? {
            Some(identity) if identity.server != config.host => {
                let cause =
                    format!("it is for {}; give each server its own state_dir", identity.server);
                return Err(FileError::invalid(&self.file, cause).into());
            }
            Some(identity) if identity.registration.is_some() || identity.signing_key.is_some() => {
                return Ok(identity);
            }
            Some(identity) => match token {
                Err(error) if error.is_not_found() => identity,
                token => AgentIdentity { token: token?.unwrap_or(identity.token), ..identity },
            },
            None => AgentIdentity {
                server: config.host.clone(),
                id: Key::random_block()?,
                claim: Key::random()?,
                token: token?.ok_or_else(|| {
                    AgentError::Setup("this host is not enrolled; give it a --token-file".into())
                })?,
                registration: None,
                signing_key: None,
                next_key: None,
                has_dropped: false,
            },
        };
        self.save(&identity)?;
        Ok(identity)
    }

    fn load(&self) -> Result<Option<AgentIdentity>, FileError> {
        let json = match files::read(&self.file) {
            Err(error) if error.is_not_found() => return Ok(None),
            json => json?,
        };
        if fs::metadata(&self.file).at(&self.file)?.mode() & 0o077 != 0 {
            return Err(FileError::invalid(&self.file, "it holds keys, so its mode must be 0600"));
        }
        let damaged =
            |_| FileError::invalid(&self.file, "it is damaged; remove it, and enrol again");
        serde_json::from_slice(json.expose()).map(Some).map_err(damaged)
    }

    pub fn save(&self, identity: &AgentIdentity) -> Result<(), FileError> {
        // Room enough that no copy is left behind by growing.
        let mut json = Vec::with_capacity(4096);
        serde_json::to_writer(&mut json, identity).map_err(std::io::Error::from).at(&self.file)?;
        files::replace_private(&self.file, Secret::from(json).expose())
    }
}

fn read_token(path: &Path) -> Result<Key, FileError> {
    if path.file_name().and_then(|name| Key::parse(name.to_str()?)).is_some() && !path.exists() {
        return Err(FileError::invalid(
            Path::new("token_file"),
            "name a file that holds the token, and not the token",
        ));
    }
    let text = files::read_text(path)?;
    let token = str::from_utf8(text.expose()).ok().and_then(|text| Key::parse(text.trim()));
    let expected = "it must hold only the token that procura admin token create printed";
    token.ok_or_else(|| FileError::invalid(path, expected))
}

//! The config of `procura agent`, in the syntax of the server's. `docs/reference/hosts.md` is the reference.

pub mod tpm;
mod values;

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::line::Line;
use super::{Diagnostic, TpmConfig};
use crate::base::files;
use crate::base::text::{self, Text};
use crate::protocol::voms::VomsRequest;
use values::{server, utf8};

#[derive(Clone, Debug)]
pub struct AgentConfig {
    pub host: String,
    pub port: u16,
    pub cert_dir: Option<PathBuf>,
    pub state_dir: PathBuf,
    pub token_file: Option<PathBuf>,
    pub heartbeat_interval: Duration,
    pub proxy_lifetime: Duration,
    pub proxies: Vec<ProxyFile>,
    pub tpm: TpmConfig,
}

#[derive(Clone, Debug)]
pub struct ProxyFile {
    pub path: PathBuf,
    pub username: String,
    pub name: Option<String>,
    pub voms: VomsRequest,
}

impl AgentConfig {
    /// Holds the host's keys, in `state_dir`.
    pub const IDENTITY_FILE: &str = "identity.json";

    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        Self::parse(path, files::read_text(path)?.expose())
    }

    pub fn parse(path: &Path, file: &[u8]) -> Result<Self, Diagnostic> {
        let mut config = Self {
            host: String::new(),
            port: 0,
            cert_dir: None,
            state_dir: "/var/lib/procura-agent".into(),
            token_file: None,
            heartbeat_interval: Duration::from_secs(10),
            proxy_lifetime: Duration::from_secs(12 * 3600),
            proxies: Vec::new(),
            tpm: TpmConfig::default(),
        };
        let diagnostic = |line, text| Diagnostic { path: path.into(), line, text };
        for (number, text) in (1..).zip(text::lines(file)) {
            let line = Line::split(text, files::parent(path));
            line.and_then(|line| line.map_or(Ok(()), |line| config.apply(&line)))
                .map_err(|cause| diagnostic(Some(number), cause))?;
        }
        if config.host.is_empty() {
            return Err(diagnostic(
                None,
                "it needs a line such as: server https://HOST:8443".into(),
            ));
        }
        let own = [
            Some(config.state_dir.join(Self::IDENTITY_FILE)),
            config.token_file.clone(),
            std::path::absolute(path).ok(),
        ];
        if config.proxies.iter().any(|proxy| own.contains(&Some(proxy.path.clone()))) {
            return Err(diagnostic(
                None,
                "a proxy would replace the agent's own keys, token or config".into(),
            ));
        }
        Ok(config)
    }

    fn apply(&mut self, line: &Line<'_>) -> Result<(), String> {
        match line.directive.as_bytes() {
            b"server" => (self.host, self.port) = server(&utf8(line.value()?)?)?,
            b"cert_dir" => self.cert_dir = Some(line.path()?),
            b"state_dir" => self.state_dir = line.path()?,
            b"token_file" => self.token_file = Some(line.path()?),
            b"heartbeat_interval" => self.heartbeat_interval = line.seconds()?,
            b"proxy_lifetime" => self.proxy_lifetime = line.seconds()?,
            b"proxy" => self.add_proxy(line)?,
            b"voms" => self.add_voms(line)?,
            word if word.starts_with(b"tpm_") => self.tpm.apply(line)?,
            // The word is not shown: it may be a token that was pasted here.
            _ => {
                return Err("the directives are server, cert_dir, state_dir, token_file, heartbeat_interval, proxy_lifetime, proxy and voms".into());
            }
        }
        Ok(())
    }

    fn add_voms(&mut self, line: &Line<'_>) -> Result<(), String> {
        let form = "voms takes one or more attributes, and follows the proxy line that it is for";
        let proxy = self.proxies.last_mut().filter(|_| !line.values().is_empty()).ok_or(form)?;
        proxy.voms.names.extend(line.values().iter().map(|&name| Text::from(name)));
        proxy.voms.queries().map(drop).map_err(|error| error.to_string())
    }

    fn add_proxy(&mut self, line: &Line<'_>) -> Result<(), String> {
        let (path, username, name) = match line.values() {
            [path, username] => (path, username, None),
            [path, username, name] => (path, username, Some(utf8(name)?)),
            _ => {
                return Err(
                    "proxy takes a file, a username, and perhaps a credential's name".into()
                );
            }
        };
        let path = line.resolve(path)?;
        if self.proxies.iter().any(|other| other.path == path) {
            return Err("an earlier line names the same file".into());
        }
        self.proxies.push(ProxyFile {
            path,
            username: utf8(username)?,
            name,
            voms: VomsRequest::default(),
        });
        Ok(())
    }
}

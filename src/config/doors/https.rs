//! The HTTPS port, and the portals that may vouch for their users on it.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;

use crate::base::files::{self, FileError};
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::config::line::Line;

/// Printed in Guacamole's manual, and so known to everybody.
const PUBLISHED_KEY: [u8; 16] = 0x4c0b_569e_4c96_df15_7eee_1b65_dd0e_4d41_u128.to_be_bytes();
/// Every ticket is tried with every key.
const MAX_PORTALS: usize = 64;

#[derive(Clone, Debug)]
pub struct Https {
    pub listen: Option<(String, u16)>,
    pub portals: Vec<Portal>,
    /// `None` also lets a ticket have no `expires`.
    pub max_ticket_lifetime: Option<Duration>,
}

impl Default for Https {
    fn default() -> Self {
        Self {
            listen: None,
            portals: Vec::new(),
            max_ticket_lifetime: Some(Duration::from_secs(24 * 3600)),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Portal {
    pub name: String,
    pub key: TicketKey,
    pub key_file: PathBuf,
    /// Empty is anywhere.
    networks: Vec<IpNet>,
}

impl Portal {
    /// The same for the same set, in whatever order the config has it.
    pub fn networks(&self) -> Vec<String> {
        IpNet::aggregate(&self.networks).iter().map(IpNet::to_string).collect()
    }

    pub fn takes_tickets_from(&self, source: IpAddr) -> bool {
        self.networks.is_empty() || self.networks.iter().any(|network| network.contains(&source))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TicketKey(Secret);

impl TicketKey {
    pub const BYTES: usize = 16;

    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::from_hex(files::read_text(path)?.expose().trim_ascii()).ok_or_else(|| {
            FileError::invalid(
                path,
                "a portal's key must be exactly 32 hex digits; procura ticket --new-key makes one",
            )
        })
    }

    pub fn from_hex(digits: &[u8]) -> Option<Self> {
        let mut key = Secret::zeroed(Self::BYTES);
        hex::decode_to_slice(digits, key.expose_mut()).ok().map(|()| Self(key))
    }

    pub fn expose(&self) -> &[u8] {
        self.0.expose()
    }
}

impl Https {
    pub(in crate::config) fn add_portal(&mut self, line: &Line<'_>) -> Result<(), String> {
        let [name, key_file, networks @ ..] = line.values() else {
            return Err("it takes a name, a key file, and perhaps networks".into());
        };
        // Whoever knows Guacamole may write the key itself, and must not find it in the log.
        if [name, key_file].iter().any(|word| TicketKey::from_hex(word).is_some()) {
            return Err("give a name and then the file that holds the key, not the key".into());
        }
        let name = super::plain_name(name).map_err(|rule| format!("a portal's name {rule}"))?;
        let key_file = line.resolve(key_file)?;
        let key = TicketKey::load(&key_file).map_err(|error| error.to_string())?;
        if key.expose() == PUBLISHED_KEY {
            return Err(
                "that is the key from Guacamole's manual; procura ticket --new-key makes one"
                    .into(),
            );
        }
        if let Some(other) =
            self.portals.iter().find(|other| other.name == name || other.key == key)
        {
            return Err(format!("the portal {} already has this name or this key", other.name));
        }
        if self.portals.len() == MAX_PORTALS {
            return Err(format!("there may be at most {MAX_PORTALS} portals"));
        }
        let words = networks.iter().flat_map(|word| word.split(|&byte| byte == b','));
        let parsed: Vec<_> =
            words.filter(|word| !word.is_empty()).map(network).collect::<Result<_, _>>()?;
        if parsed.is_empty() && !networks.is_empty() {
            return Err(
                "the list of networks is empty; leave it out to take tickets from anywhere".into(),
            );
        }
        self.portals.push(Portal { name, key, key_file, networks: parsed });
        Ok(())
    }
}

pub(in crate::config) fn network(word: &[u8]) -> Result<IpNet, String> {
    let text = String::from_utf8_lossy(word);
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| {
        format!("{:?} is neither an address nor a network such as 10.0.0.0/8", Text::from(word))
    })
}

pub(in crate::config) fn address(line: &Line<'_>) -> Result<(String, u16), String> {
    let text = String::from_utf8_lossy(line.value()?);
    let (host, port) = text.rsplit_once(':').unwrap_or_default();
    let is_whole = !host.is_empty() && (!host.contains(':') || host.starts_with('['));
    let port = port.parse().ok().filter(|_| is_whole);
    Ok((host.into(), port.ok_or("it must be ADDRESS:PORT, such as 127.0.0.1:8443 or [::]:8443")?))
}

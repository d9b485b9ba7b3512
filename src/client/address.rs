//! Where a server listens.

use std::fmt;
use std::net::Ipv6Addr;

use super::Error;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub fn parse_list(list: &str, default_port: u16) -> Result<Vec<Self>, Error> {
        let parse = |text: &str| {
            let invalid =
                || Error::Invalid(format!("{text:?} is not a server's HOST or HOST:PORT"));
            Self::parse(text.trim(), default_port).ok_or_else(invalid)
        };
        list.split(',').map(parse).collect()
    }

    fn parse(text: &str, default_port: u16) -> Option<Self> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') && text.parse::<Ipv6Addr>().is_err() => {
                (host, port.parse().ok()?)
            }
            _ => (text, default_port),
        };
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let is_name = !host.is_empty()
            && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        (is_name || host.parse::<Ipv6Addr>().is_ok()).then(|| Self { host: host.into(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_takes_names_addresses_and_ports() {
        let list = Address::parse_list("a.example, b:1,::1,[::1],[::1]:2", 7).unwrap();
        let printed: Vec<_> = list.iter().map(ToString::to_string).collect();
        assert_eq!(printed, ["a.example:7", "b:1", "[::1]:7", "[::1]:7", "[::1]:2"]);
        for bad in ["", "a,", "a:", "a:70000", "https://a", "a b", "a\0"] {
            assert!(Address::parse_list(bad, 7).is_err(), "{bad:?}");
        }
    }
}

//! Reaching the server through the HTTP proxy that `HTTPS_PROXY` names, unless `NO_PROXY` exempts it.

use std::net::IpAddr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use url::Url;
use zeroize::Zeroizing;

use super::error::HttpsError;
use crate::base::text::Text;

const MAX_HEAD_BYTES: usize = 16 * 1024;

pub(super) struct Tunnel {
    host: String,
    port: u16,
    /// A whole header line, or nothing.
    authorization: Zeroizing<String>,
}

impl Tunnel {
    pub fn from_environment(host: &str, port: u16) -> Result<Option<Self>, HttpsError> {
        let variable = |name: &str| {
            let mut values = [name.to_lowercase(), name.into()].into_iter().flat_map(std::env::var);
            values.find(|value| !value.is_empty())
        };
        if variable("NO_PROXY").is_some_and(|list| exempts(&list, host, port)) {
            return Ok(None);
        }
        // The value is not shown, since it may hold a password.
        let bad =
            || HttpsError::Setup("HTTPS_PROXY must be http://[USER:PASSWORD@]HOST:PORT".into());
        variable("HTTPS_PROXY").map(|text| Self::parse(&text).ok_or_else(bad)).transpose()
    }

    fn parse(text: &str) -> Option<Self> {
        let scheme = if text.contains("://") { "" } else { "http://" };
        let url =
            Url::parse(&format!("{scheme}{text}")).ok().filter(|url| url.scheme() == "http")?;
        let mut authorization = Zeroizing::default();
        if !url.username().is_empty() {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let pair = STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>());
            *authorization = format!("Proxy-Authorization: Basic {pair}\r\n");
        }
        let host = url.host_str()?.trim_matches(['[', ']']).into();
        Some(Self { host, port: url.port_or_known_default()?, authorization })
    }

    /// `target` is `HOST:PORT`. The proxy sees only TLS, which is verified end to end.
    pub async fn open(&self, target: &str) -> Result<TcpStream, HttpsError> {
        let Self { host, port, authorization } = self;
        let request = format!(
            "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{}\r\n",
            authorization.as_str()
        );
        let exchange = async {
            let mut socket = TcpStream::connect((host.as_str(), *port)).await?;
            socket.set_nodelay(true)?;
            socket.write_all(request.as_bytes()).await?;
            // Byte by byte, so that none of what follows the head is taken.
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") && head.len() < MAX_HEAD_BYTES {
                head.push(socket.read_u8().await?);
            }
            let status = crate::base::text::lines(&head).next().unwrap_or_default();
            match status.split(|&byte| byte == b' ').nth(1) {
                Some([b'2', _, _]) if head.ends_with(b"\r\n\r\n") => Ok(socket),
                _ => Err(std::io::Error::other(format!("it answers {:?}", Text::from(status)))),
            }
        };
        let blame = |error| HttpsError::Unreachable(format!("the proxy {host}:{port}: {error}"));
        exchange.await.map_err(blame)
    }
}

/// An entry is `*`, a domain with all under it, an address or a network, perhaps with a port.
fn exempts(list: &str, host: &str, port: u16) -> bool {
    let host = host.trim_matches(['[', ']']).to_lowercase();
    let (address, port) = (host.parse::<IpAddr>().ok(), format!(":{port}"));
    list.to_lowercase().split([',', ' ']).filter(|entry| !entry.is_empty()).any(|entry| {
        let name = entry.strip_suffix(&port).unwrap_or(entry).trim_matches(['[', ']']);
        let domain = name.trim_start_matches(['*', '.']);
        match address {
            _ if name == "*" => true,
            Some(address) => {
                name.parse() == Ok(address)
                    || name.parse().is_ok_and(|network: IpNet| network.contains(&address))
            }
            None => host == domain || host.ends_with(&format!(".{domain}")),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_takes_domains_addresses_networks_and_ports() {
        let list = "Example.org, .corp.test,10.0.0.0/8,::1,only.test:8443,0.0.1";
        for host in ["example.org", "a.example.org", "corp.test", "10.1.2.3", "[::1]", "only.test"]
        {
            assert!(exempts(list, host, 8443), "{host}");
        }
        for host in ["badexample.org", "example.org.test", "11.0.0.1", "only.test"] {
            assert!(!exempts(list, host, 443) && exempts("*", host, 443), "{host}");
        }
    }
}

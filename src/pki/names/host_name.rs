//! Whether a certificate belongs to the host that a client set out to reach.

use std::net::IpAddr;

use x509_parser::certificate::X509Certificate;
use x509_parser::extensions::GeneralName;

use super::name::SERVICE_PREFIXES;
use crate::pki::{Certificate, VerifiedChain};

impl VerifiedChain {
    /// Only what a CA has signed counts: a proxy's holder can write any name into it.
    pub fn names_host(&self, host: &str) -> bool {
        let certified = self.iter().find(|certificate| certificate.proxy_kind().is_none());
        certified.is_some_and(|certificate| {
            certificate.subject() == self.identity() && names(certificate, host) == Some(true)
        })
    }
}

impl Certificate {
    /// Its alternative DNS names that its common name does not cover.
    pub fn aliases(&self) -> Vec<String> {
        let Ok(parsed) = self.parsed() else { return Vec::new() };
        let is_alias = |name: &&str| !common_hosts(&parsed).any(|common| covers(common, name));
        dns_names(&parsed).into_iter().filter(is_alias).map(String::from).collect()
    }

    /// A host that it names: the first of `preferred` that it does, or else one of its own.
    pub fn host_name(&self, preferred: &[&str]) -> Option<String> {
        let parsed = self.parsed().ok()?;
        let (own, common) = (dns_names(&parsed), common_hosts(&parsed));
        let is_plain = |host: &&str| {
            host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-:".contains(&byte))
        };
        let mut hosts = preferred.iter().copied().chain(own).chain(common).filter(is_plain);
        hosts.find(|host| names(self, host) == Some(true)).map(String::from)
    }
}

fn dns_names<'a>(certificate: &'a X509Certificate<'a>) -> Vec<&'a str> {
    let alternatives = certificate.subject_alternative_name().ok().flatten();
    let dns = |name: &GeneralName<'a>| match name {
        GeneralName::DNSName(name) => Some(*name),
        _ => None,
    };
    alternatives.iter().flat_map(|all| &all.value.general_names).filter_map(dns).collect()
}

fn common_hosts<'a>(certificate: &'a X509Certificate<'a>) -> impl Iterator<Item = &'a str> {
    let names = certificate.subject().iter_common_name();
    names.filter_map(|name| name.as_str().ok()?.rsplit('/').next())
}

/// As in RFC 2818, the common name counts only where there is no DNS name.
fn names(certificate: &Certificate, host: &str) -> Option<bool> {
    let parsed = certificate.parsed().ok()?;
    let address = host.parse().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let mut has_dns_name = false;
    for name in
        parsed.subject_alternative_name().ok()?.iter().flat_map(|all| &all.value.general_names)
    {
        match name {
            GeneralName::IPAddress(octets) if address.as_deref() == Some(octets) => {
                return Some(true);
            }
            GeneralName::DNSName(name) if address.is_none() && covers(name, host) => {
                return Some(true);
            }
            GeneralName::DNSName(_) => has_dns_name = true,
            _ => {}
        }
    }
    let common = parsed.subject().iter_common_name().last()?.as_str().ok()?;
    let name =
        SERVICE_PREFIXES.iter().find_map(|prefix| common.strip_prefix(prefix)).unwrap_or(common);
    Some(!has_dns_name && if address.is_some() { name == host } else { covers(name, host) })
}

/// A wildcard stands for one whole label, the first, and never under a top-level domain.
fn covers(name: &str, host: &str) -> bool {
    let host = host.strip_suffix('.').unwrap_or(host);
    match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => {
            domain.contains('.') && domain.eq_ignore_ascii_case(rest)
        }
        _ => name.eq_ignore_ascii_case(host),
    }
}

#[cfg(test)]
mod tests {
    use crate::pki::issue::throwaway::TestPki;
    use crate::pki::keys::key;

    #[test]
    fn an_alias_is_a_name_that_the_common_name_does_not_cover() {
        let names = ["A.example.org", "b.example.org", "::1"];
        let key = key::generate_p256().unwrap();
        let host = TestPki::new().ca.issue("host/a.example.org", &names, key).unwrap();
        assert_eq!(host.chain().leaf().aliases(), ["b.example.org"]);
    }

    #[test]
    fn a_host_is_named_by_alternative_names_or_else_by_its_common_name() {
        let pki = TestPki::new();
        for (common_name, alternatives, named, not_named) in [
            ("a.example.org", &[][..], "A.example.org.", "b.example.org"),
            ("host/a.example.org", &[], "a.example.org", "example.org"),
            ("myproxy/a.example.org", &["::1"], "a.example.org", "127.0.0.1"),
            ("ldap/a.example.org", &["127.0.0.1"], "127.0.0.1", "a.example.org"),
            ("a.example.org", &["b.example.org"], "b.example.org", "a.example.org"),
            ("x", &["*.example.org"], "a.example.org", "b.a.example.org"),
            ("x", &["*.org", "*.0.0.1", "y"], "y", "example.org"),
            ("*.0.0.1", &["::1"], "::1", "127.0.0.1"),
        ] {
            let host = pki.ca.issue(common_name, alternatives, key::generate_p256().unwrap());
            let chain = pki.verified(&host.unwrap());
            assert!(chain.names_host(named), "{common_name} {named}");
            assert!(!chain.names_host(not_named), "{common_name} {not_named}");
            assert_eq!(chain.leaf().host_name(&[not_named, named]).unwrap(), named);
            assert!(chain.leaf().host_name(&[]).is_none_or(|own| chain.names_host(&own)));
        }
    }
}

//! Which attributes are wanted, from words such as `cms:/cms/Role=production`.

use super::vomses::{VomsServer, is_word};
use crate::base::text::Text;
use crate::pki::voms::MAX_VOS;
use crate::protocol::ProtocolError;

pub const MAX_VONAMES: usize = 32;
const MAX_VONAME_BYTES: usize = 512;
/// Of a request's own, for the VOs that it names.
const MAX_SERVERS: usize = 64;

/// A GET's `VONAME` and `VOMSES` lines. They are judged only where attributes can be added.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VomsRequest {
    pub names: Vec<Text>,
    pub servers: Vec<VomsServer>,
}

/// All that is wanted of one VO. Its text has no character that means anything in a URL or in XML.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    alias: String,
    /// Each is `all`, or a group and perhaps a role. The group may be left out.
    wanted: Vec<String>,
}

impl VomsRequest {
    /// The stock client sends every server that it knows, which may be hundreds.
    pub(in crate::protocol) fn from_lines<'a>(
        names: impl Iterator<Item = &'a [u8]>,
        servers: impl Iterator<Item = &'a [u8]>,
    ) -> Self {
        let names: Vec<_> =
            names.filter(|name| !name.is_empty()).take(MAX_VONAMES + 1).map(Text::from).collect();
        let is_named = |server: &VomsServer| {
            names.iter().any(|name| alias_of(name) == server.alias.as_bytes())
        };
        let servers = servers.filter_map(|line| VomsServer::parse(line).ok()).filter(is_named);
        Self { servers: servers.take(MAX_SERVERS).collect(), names }
    }

    /// One for each alias, in the order in which they were first named.
    pub fn queries(&self) -> Result<Vec<Query>, ProtocolError> {
        let mut queries: Vec<Query> = Vec::new();
        for name in &self.names {
            let (alias, wanted) = parse(name.as_bytes()).ok_or_else(|| {
                let form = "write VO, VO:/vo/group or VO:/vo/group/Role=role, with letters, digits and . _ -";
                ProtocolError::invalid("VONAME", form)
            })?;
            match queries.iter_mut().find(|query| query.alias == alias) {
                Some(query) if query.wanted.iter().any(|earlier| earlier == wanted) => {}
                Some(query) => query.wanted.push(wanted.into()),
                None => queries.push(Query { alias: alias.into(), wanted: vec![wanted.into()] }),
            }
        }
        if self.names.len() > MAX_VONAMES || queries.len() > MAX_VOS {
            let limit =
                format!("at most {MAX_VONAMES} attributes of {MAX_VOS} VOs can be asked for");
            return Err(ProtocolError::invalid("VONAME", limit));
        }
        Ok(queries)
    }
}

impl Query {
    pub fn alias(&self) -> &str {
        &self.alias
    }

    /// With the VO's own group where none was given.
    fn each(&self, server: &VomsServer) -> impl Iterator<Item = String> {
        self.wanted.iter().map(|wanted| match wanted.is_empty() || wanted.starts_with("/Role=") {
            true => format!("/{}{wanted}", server.vo),
            false => wanted.clone(),
        })
    }

    /// Servers take `all` only by itself.
    pub(super) fn fqans(&self, server: &VomsServer) -> Vec<String> {
        match self.wanted.iter().any(|wanted| wanted == "all") {
            true => vec!["all".into()],
            false => self.each(server).collect(),
        }
    }

    /// The first that was asked for and is not among `granted`.
    pub fn missing(&self, server: &VomsServer, granted: &[String]) -> Option<String> {
        let is_granted =
            |fqan: &str| fqan == "all" || granted.iter().any(|each| without_nulls(each) == fqan);
        self.each(server).find(|fqan| !is_granted(fqan))
    }
}

fn alias_of(name: &Text) -> &[u8] {
    name.as_bytes().split(|&byte| byte == b':').next().unwrap_or_default().trim_ascii()
}

/// People copy FQANs from `voms-proxy-info`, which prints these parts.
fn without_nulls(fqan: &str) -> &str {
    let fqan = fqan.strip_suffix("/Capability=NULL").unwrap_or(fqan);
    fqan.strip_suffix("/Role=NULL").unwrap_or(fqan)
}

fn parse(name: &[u8]) -> Option<(&str, &str)> {
    let name =
        str::from_utf8(name.trim_ascii()).ok().filter(|name| name.len() <= MAX_VONAME_BYTES)?;
    let (alias, wanted) = name.split_once(':').unwrap_or((name, ""));
    let wanted = if wanted == "ALL" { "all" } else { without_nulls(wanted) };
    let (group, role) = wanted.split_once("/Role=").unwrap_or((wanted, "none"));
    let is_group =
        group.strip_prefix('/').map_or(group.is_empty(), |path| path.split('/').all(is_word));
    (is_word(alias) && (wanted == "all" || is_group && is_word(role))).then_some((alias, wanted))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fqans(names: &[&str]) -> Option<Vec<String>> {
        let server = VomsServer::parse(br#""a" "h" "1" "/CN=h" "vo""#).unwrap();
        let request = VomsRequest {
            names: names.iter().map(|&name| name.into()).collect(),
            servers: Vec::new(),
        };
        Some(request.queries().ok()?.iter().map(|query| query.fqans(&server).join(",")).collect())
    }

    #[test]
    fn names_of_one_alias_make_one_query() {
        let names = ["b:/vo/g/Role=r", "a", "b:/Role=s", "b:/vo/g/Role=r/Capability=NULL", "c:all"];
        assert_eq!(fqans(&names).unwrap(), ["/vo/g/Role=r,/vo/Role=s", "/vo", "all"]);
        assert_eq!(fqans(&["a:/vo/g/Role=NULL/Capability=NULL"]).unwrap(), ["/vo/g"]);
    }

    #[test]
    fn no_text_can_add_to_a_query() {
        for name in [
            "a:/vo&lifetime=9",
            "a:/vo,/other",
            "a:/vo</command>",
            "a:/vo HTTP/1.0",
            "a:/vo%26",
            "a:vo",
            "a:/",
            "a:/vo/Role=",
            "a:/vo/Role=r/Role=s",
            "a:/vo/Capability=x",
            "a:/vo:r",
            ":/vo",
            "a b",
            "a:/é",
        ] {
            assert_eq!(fqans(&[name]), None, "{name}");
        }
        assert_eq!(fqans(&["a"; MAX_VONAMES + 1]), None);
        assert_eq!(fqans(&["a", "b", "c", "d", "e", "f", "g", "h", "i"]), None);
    }
}

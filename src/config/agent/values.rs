//! The kinds of word that the agent's directives take.

use url::Url;

pub(super) fn utf8(word: &[u8]) -> Result<String, String> {
    String::from_utf8(word.into()).map_err(|_| "a value is not UTF-8".into())
}

pub(super) fn server(text: &str) -> Result<(String, u16), &'static str> {
    let is_bare = |url: &Url| {
        url.scheme() == "https"
            && url.as_str() == format!("{}/", url.origin().ascii_serialization())
    };
    let url = Url::parse(text).ok().filter(is_bare);
    url.and_then(|url| Some((url.host_str()?.into(), url.port_or_known_default()?)))
        .ok_or("the server must be https://HOST or https://HOST:PORT")
}

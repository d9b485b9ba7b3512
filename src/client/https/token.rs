//! An access token, and finding one as WLCG's Bearer Token Discovery does.

use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use nix::unistd::geteuid;

use crate::base::files;
use crate::base::secret::Secret;
use crate::client::Error;
use crate::net::gsi::locations::from_env;

/// An OpenID Connect access token. `Debug` shows nothing of it.
#[derive(Clone, Debug)]
pub struct AccessToken(pub(super) Secret);

impl AccessToken {
    /// White space around it is dropped.
    pub fn new(text: impl Into<Secret>) -> Result<Self, Error> {
        Self::read(&text.into(), "the text")?.ok_or(Error::Invalid("the token is empty".into()))
    }

    /// The first of `BEARER_TOKEN`, the file in `BEARER_TOKEN_FILE`, `$XDG_RUNTIME_DIR/bt_uUID` and
    /// `/tmp/bt_uUID`. It waits for the disk.
    pub fn discover() -> Result<Self, Error> {
        let text = std::env::var_os("BEARER_TOKEN").unwrap_or_default().into_vec();
        if let Some(token) = Self::read(&text.into(), "BEARER_TOKEN")? {
            return Ok(token);
        }
        let (named, name) = (from_env("BEARER_TOKEN_FILE"), format!("bt_u{}", geteuid()));
        let usual =
            from_env("XDG_RUNTIME_DIR").into_iter().chain(["/tmp".into()]).map(|it| it.join(&name));
        let places: Vec<PathBuf> = named.iter().cloned().chain(usual).collect();
        for path in &places {
            if files::is_planted(path) {
                return Err(Error::Invalid(format!(
                    "{} belongs to another account, so it is not used",
                    path.display()
                )));
            }
            let text = match files::read_text(path) {
                // To go on from a file that was named could mean acting as somebody else.
                Err(error) if error.is_not_found() && Some(path) != named.as_ref() => continue,
                read => read?,
            };
            if let Some(token) = Self::read(&text, &path.display().to_string())? {
                return Ok(token);
            }
        }
        let places: Vec<_> = places.iter().map(|path| path.display().to_string()).collect();
        Err(Error::Invalid(format!(
            "no token was found in BEARER_TOKEN or {}; set BEARER_TOKEN or BEARER_TOKEN_FILE",
            places.join(" or ")
        )))
    }

    /// By RFC 6750's syntax, so that it can be nothing else in a header. `None` if it is blank.
    fn read(text: &Secret, source: &str) -> Result<Option<Self>, Error> {
        let is_allowed = |each: char| each.is_ascii_alphanumeric() || "-._~+/".contains(each);
        match str::from_utf8(text.expose()).map(str::trim) {
            Ok("") => Ok(None),
            Ok(text) if text.trim_end_matches('=').chars().all(is_allowed) => {
                Ok(Some(Self(text.into())))
            }
            _ => Err(Error::Invalid(format!("{source} must hold one token, and nothing else"))),
        }
    }
}

//! Logging in to a token without ever locking it, as a few wrong PINs would.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use cryptoki::error::{Error, RvError};
use cryptoki::session::{Session, UserType};
use cryptoki::slot::TokenInfo;
use cryptoki::types::RawAuthPin;
use parking_lot::Mutex;

use super::Pin;
use crate::base::files::{self, Stamp};
use crate::base::secret::Secret;
use crate::base::text;

/// Each with its token's serial number.
static REFUSED: Mutex<Vec<(String, Secret)>> = Mutex::new(Vec::new());
static NOTE: OnceLock<PathBuf> = OnceLock::new();

/// A service manager restarts a server that fails, so a refusal must outlast the process. The
/// note has nothing of the PIN: only which token refused, and which version of its file.
pub fn note_refused_pins_in(directory: &Path) {
    let _ = NOTE.set(directory.join("refused-pin"));
}

pub(super) fn log_in(
    session: &Session,
    token: &TokenInfo,
    pin: Option<&Pin>,
) -> Result<(), String> {
    let Some(Pin { value, file }) = pin else { return Ok(()) };
    let note = format!(
        "{} {:?}\n",
        token.serial_number(),
        Stamp::of([&file.canonicalize().unwrap_or_default()])
    );
    let value = match value {
        Some(value) => value.clone(),
        None => {
            let whole = files::read_text(file)
                .map_err(|error| format!("cannot read the URI's pin-source: {error}"))?;
            text::lines(whole.expose()).next().unwrap_or_default().into()
        }
    };
    let (this, mut refused) = ((token.serial_number().to_owned(), value), REFUSED.lock());
    let is_noted = NOTE
        .get()
        .is_some_and(|path| files::read(path).is_ok_and(|noted| noted.expose() == note.as_bytes()));
    let refusal = format!(
        "the token has refused the PIN, which is not tried again; correct it in {}",
        file.display()
    );
    if is_noted || refused.contains(&this) {
        return Err(refusal);
    }
    if token.user_pin_final_try() || token.user_pin_locked() {
        return Err(
            "the token is locked, or one wrong PIN from it; first log in with its own tools".into(),
        );
    }
    match session.login_with_raw(UserType::User, &RawAuthPin::new(Box::new(this.1.expose().into())))
    {
        Ok(()) | Err(Error::Pkcs11(RvError::UserAlreadyLoggedIn, _)) => Ok(()),
        Err(Error::Pkcs11(
            RvError::PinIncorrect | RvError::PinInvalid | RvError::PinLenRange,
            _,
        )) => {
            refused.push(this);
            if let Some(path) = NOTE.get()
                && let Err(error) = files::create_private_directory(files::parent(path))
                    .and_then(|()| files::replace_private(path, note.as_bytes()))
            {
                tracing::warn!("the next start will try the same PIN: {error}");
            }
            Err(refusal)
        }
        Err(other) => Err(failed(other)),
    }
}

pub(super) fn failed(error: cryptoki::error::Error) -> String {
    match error {
        // Its own text is a paragraph from the standard.
        cryptoki::error::Error::Pkcs11(code, function) => {
            format!("the token fails: {code:?} in {function:?}")
        }
        other => format!("the token fails: {other}"),
    }
}

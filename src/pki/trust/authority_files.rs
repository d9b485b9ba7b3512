//! Adding a CA to a hashed trust directory.

use std::path::Path;

use crate::base::files::{self, FileError};
use crate::base::secret::Secret;
use crate::pki::{Certificate, pem};

/// Lets `ca` certify the names that the glob `subjects` matches. It replaces no
/// file: a namesake CA stays trusted, and its signing policy stands.
pub fn add(directory: &Path, ca: &Certificate, subjects: &str) -> Result<(), FileError> {
    let hash =
        ca.openssl().map_err(|error| FileError::invalid(directory, error))?.subject_name_hash();
    let path = |suffix: &dyn ToString| directory.join(format!("{hash:08x}.{}", suffix.to_string()));
    let mut text = Secret::default();
    pem::append(&mut text, pem::CERTIFICATE, ca.der());
    let is_free_or_same =
        |path: &std::path::PathBuf| files::read(path).map_or(true, |present| present == text);
    let place = (0..100).map(|number| path(&number)).find(is_free_or_same);
    files::replace_public(
        &place.ok_or_else(|| FileError::invalid(directory, "too many CAs share a name"))?,
        text.expose(),
    )?;

    let policy = path(&"signing_policy");
    if policy.exists() {
        return Ok(());
    }
    // The format cannot escape a quote, and a name must not be able to add entries.
    let [name, subjects] =
        [ca.subject().as_str(), subjects].map(|text| text.replace(['\'', '"'], "?"));
    let text = format!(
        "access_id_CA X509 '{name}'\npos_rights globus CA:sign\ncond_subjects globus '\"{subjects}\"'\n"
    );
    files::replace_public(&policy, text.as_bytes())
}

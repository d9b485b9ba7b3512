//! Finding and opening the user's own credential, and saying what to do when it will not serve.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::unistd::geteuid;

use crate::cli::Failure;
use crate::cli::prompt::Prompt;
use crate::client::Credential;
use crate::clock::Timestamp;
use crate::gsi::locations::{self, CredentialFiles};
use crate::pki::{Chain, Held, PkiError};
use crate::secret::Secret;

/// The credential to connect with, and where it came from.
pub struct Identity {
    pub files: CredentialFiles,
    pub credential: Credential,
}

/// The first that is valid, in Globus's order: a service's certificate, the proxy, the user's
/// certificate. Only the last may `prompt` for a passphrase. The error lists the faults.
pub fn find(prompt: Option<Prompt>) -> Result<Identity, Failure> {
    let service = CredentialFiles::of_service();
    if let Ok(credential) = open(&service, None) {
        return Ok(Identity { files: service, credential });
    }
    let proxy = CredentialFiles::both_in(locations::proxy_file());
    let mut faults = Vec::new();
    for files in [proxy, CredentialFiles::of_user()] {
        if fs::symlink_metadata(&files.certificate).is_err() {
            faults.push(format!("{} does not exist.", files.certificate.display()));
            continue;
        }
        match open(&files, prompt) {
            Ok(credential) => return Ok(Identity { files, credential }),
            Err(fault) => faults.push(fault.to_string()),
        }
    }
    faults.dedup();
    Err(format!("no valid proxy or certificate of yours was found\n{}", faults.join("\n")).into())
}

/// For commands that go on anonymously. The second part says why they must.
pub fn find_if_any() -> (Option<Identity>, Option<Failure>) {
    match find(None) {
        Ok(identity) => (Some(identity), None),
        Err(why) => {
            tracing::info!("connecting anonymously: {why}");
            (None, Some(why))
        }
    }
}

/// An anonymous caller that is refused may not know that it was anonymous.
pub fn with_reason(failure: Failure, why_anonymous: Option<&Failure>) -> Failure {
    match why_anonymous.filter(|_| failure.to_string().contains("<anonymous>")) {
        Some(why) => format!("{failure}\nYou were anonymous, because {why}").into(),
        None => failure,
    }
}

pub fn open(files: &CredentialFiles, prompt: Option<Prompt>) -> Result<Credential, Failure> {
    let held = read(files)?;
    let passphrase = if held.needs_passphrase() { ask(files, prompt)? } else { Secret::default() };
    let signer = held.open(&passphrase).map_err(|fault| blame(files, fault))?;
    check_dates(signer.chain(), files)?;
    tracing::info!("using {} (\"{}\")", files.certificate.display(), signer.chain().identity());
    Ok(Credential(signer))
}

/// Checks what it can before anybody is asked for a passphrase.
pub fn read(files: &CredentialFiles) -> Result<Held, Failure> {
    check_key_file(files)?;
    let held = files.held()?;
    if let Held::Pem(credential) = &held {
        check_dates(credential.chain(), files)?;
    }
    Ok(held)
}

pub fn ask(files: &CredentialFiles, prompt: Option<Prompt>) -> Result<Secret, Failure> {
    let key = files.key.display();
    let prompt = prompt.ok_or_else(|| {
        format!("{key} needs its passphrase, which this command does not ask for.")
    })?;
    let answer = prompt.ask(&format!("Enter GRID pass phrase for {key}:"));
    Ok(answer.map_err(|why| format!("{why}\n{key} cannot be opened without its passphrase."))?)
}

pub fn blame(files: &CredentialFiles, fault: PkiError) -> Failure {
    let advice = match fault {
        PkiError::KeyMismatch(_) => {
            "\nA renewed certificate comes with a new key: export the two together again."
        }
        _ => "",
    };
    format!("{}{advice}", files.blame(fault)).into()
}

/// Anybody can leave a file or a link under a user's proxy's name in `/tmp`,
/// and the user would then act as that somebody.
fn check_key_file(files: &CredentialFiles) -> Result<(), Failure> {
    let (key, Ok(entry)) = (files.key.display(), fs::symlink_metadata(&files.key)) else {
        return Ok(());
    };
    let in_shared_directory =
        fs::metadata(crate::files::parent(&files.key)).is_ok_and(|it| it.mode() & 0o002 != 0);
    if in_shared_directory && entry.uid() != geteuid().as_raw() {
        return Err(format!("{key} belongs to another account, so it is not used.").into());
    }
    if fs::metadata(&files.key).is_ok_and(|file| file.mode() & 0o077 != 0) {
        tracing::warn!("Other accounts can read your key; run chmod 600 {key}");
    }
    Ok(())
}

fn check_dates(chain: &Chain, files: &CredentialFiles) -> Result<(), Failure> {
    let (now, file) = (Timestamp::now(), files.certificate.display());
    // From the top, since a new proxy is no cure for an expired certificate.
    for certificate in chain.own().collect::<Vec<_>>().into_iter().rev() {
        let (what, cure) = match certificate.proxy_kind() {
            Some(_) => ("proxy", "get a new one with `procura logon`"),
            None => ("certificate", "ask your CA for a new one"),
        };
        let (start, end) = (certificate.not_before(), certificate.not_after());
        let fault = if now >= end {
            format!("expired on {end}; {cure}")
        } else if now < start {
            format!("is not valid until {start}; set the clock if it is wrong")
        } else {
            continue;
        };
        let name = certificate.subject();
        return Err(format!(
            "Your {what} in {file} (\"{name}\") {fault}. This machine's clock says {now}."
        )
        .into());
    }
    Ok(())
}

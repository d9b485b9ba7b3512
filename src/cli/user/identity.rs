//! Finding and opening the user's own credential, and saying what to do when it will not serve.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::geteuid;

use crate::base::clock::Timestamp;
use crate::base::files;
use crate::base::secret::Secret;
use crate::cli::Failure;
use crate::cli::input::prompt::Prompt;
use crate::client::Credential;
use crate::net::gsi::locations::{self, CredentialFiles};
use crate::pki::keys::user_files;
use crate::pki::{Chain, PkiError, UserFile};

pub const NAME_ONE: &str =
    "Name your certificate with --certfile FILE; a .p12 file from your browser will do.";

/// The credential to connect with, and where it came from.
pub struct UserCredential {
    pub files: CredentialFiles,
    pub credential: Credential,
}

/// The first that is valid, in Globus's order: a service's certificate, the proxy, the user's
/// certificate. Only the last may `prompt` for a passphrase. The error lists the faults.
pub fn find(prompt: Option<Prompt>) -> Result<UserCredential, Failure> {
    let service = CredentialFiles::of_service();
    if let Ok(credential) = open(&service, None) {
        return Ok(UserCredential { files: service, credential });
    }
    let proxy = CredentialFiles::both_in(locations::proxy_file());
    let mut faults = Vec::new();
    for files in [proxy, CredentialFiles::of_user()] {
        if fs::symlink_metadata(&files.certificate).is_err() {
            faults.push(format!("{} does not exist.", files.certificate.display()));
            continue;
        }
        match open(&files, prompt) {
            Ok(credential) => return Ok(UserCredential { files, credential }),
            Err(fault) => faults.push(fault.to_string()),
        }
    }
    faults.dedup();
    Err(format!("no valid proxy or certificate of yours was found\n{}", faults.join("\n")).into())
}

/// The chain whose name `-d` takes, chosen as the stock programs do. It needs no key, and may have
/// expired. Only where they would find none does the credential in use count.
pub fn name_giver(renewing: Option<&Path>, in_use: Option<&Credential>) -> Result<Chain, Failure> {
    let chain_in = |path: &Path| -> Result<Chain, Failure> {
        let certificates = user_files::certificates(files::read(path)?.expose())?;
        Ok(user_files::arrange(certificates, None)?)
    };
    if let Some(path) = renewing {
        let heading = format!("Cannot get subject name from {}.", path.display());
        return chain_in(path).map_err(|why| format!("{heading}\n{why}").into());
    }
    let proxy = Some(locations::proxy_file()).filter(|path| {
        let is_own = |file: Metadata| file.uid() == geteuid().as_raw() && file.mode() & 0o077 == 0;
        !files::is_planted(path) && fs::metadata(path).is_ok_and(is_own)
    });
    let certificate = locations::from_env("X509_USER_CERT").or(locations::in_home("usercert.pem"));
    let named = proxy.iter().chain(&certificate).find_map(|path| chain_in(path).ok());
    Ok(named.or(in_use.map(|own| own.0.chain().clone())).ok_or(
        "Cannot get subject name from your certificate.\n\
         -d needs a proxy or certificate to take the name from, though it may have expired",
    )?)
}

/// For commands that go on anonymously. The second part says why they must.
pub fn find_if_any() -> (Option<UserCredential>, Option<Failure>) {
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
    unlock(&read(files)?, files, prompt)
}

pub fn unlock(
    held: &UserFile,
    files: &CredentialFiles,
    prompt: Option<Prompt>,
) -> Result<Credential, Failure> {
    let passphrase = if held.needs_passphrase() { ask(files, prompt)? } else { Secret::default() };
    let signer = held.open(&passphrase).map_err(|fault| blame(files, fault))?;
    check_dates(signer.chain(), files)?;
    tracing::info!("using {} (\"{}\")", files.certificate.display(), signer.chain().identity());
    Ok(Credential(signer))
}

/// Checks what it can before anybody is asked for a passphrase.
pub fn read(files: &CredentialFiles) -> Result<UserFile, Failure> {
    check_key_file(files)?;
    let held = files.held().map_err(|error| match error.is_not_found() {
        true if error.path == files.certificate => {
            format!("{} does not exist. {NAME_ONE}", error.path.display())
        }
        true => format!(
            "{} does not exist. Name your certificate's key with --keyfile.",
            error.path.display()
        ),
        false => error.to_string(),
    })?;
    if let UserFile::Pem(credential) = &held {
        check_dates(credential.chain(), files)?;
    }
    Ok(held)
}

pub fn ask(files: &CredentialFiles, prompt: Option<Prompt>) -> Result<Secret, Failure> {
    let key = files.key.display();
    let prompt = prompt.ok_or_else(|| {
        format!("{key} needs its passphrase, which this command does not ask for.")
    })?;
    let answer = prompt.ask("Enter GRID pass phrase for this identity:");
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

fn check_key_file(files: &CredentialFiles) -> Result<(), Failure> {
    let key = files.key.display();
    if files::is_planted(&files.key) {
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

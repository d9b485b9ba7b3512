//! The online CA: a GET for a user with nothing stored.

use std::path::Path;
use std::time::Duration;

use super::serial_file::take_serial;
use super::signing;
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::base::{callout, files};
use crate::config::{Config, Issuer, MapFile};
use crate::pki::{Authority, Certificate, CertificateRequest, Chain, Profile, SubjectName, pem};
use crate::policy::{Approval, Denial, Proof, Rule};
use crate::repository::checks::refuse_banned;
use crate::repository::compute_pool::off_thread;
use crate::repository::extensions::{self, failure, output_of};
use crate::repository::passphrase::check::PassphraseCheck;
use crate::repository::step::call::Call;
use crate::repository::{Authorization, Claim, Refusal};
use crate::services::ldap;
use crate::store::Store;

/// Permission to issue one certificate.
pub(in crate::repository) struct Applicant {
    approval: Approval,
    /// `None` only for an issuer program, which chooses the name itself.
    subject: Option<SubjectName>,
}

pub(in crate::repository) struct Certifier<'a> {
    pub store: &'a Store,
    pub config: &'a Config,
    pub call: &'a Call,
    pub now: Timestamp,
    pub passphrases: PassphraseCheck<'a>,
}

impl Certifier<'_> {
    /// What can be settled before any proof is checked.
    async fn screen_applicant(&self, claim: &Claim) -> Result<Applicant, Refusal> {
        let (config, username) = (self.config, &claim.id.username);
        if config.ca.issuer.is_none() {
            return Err(Denial::NoAuthority.into());
        }
        // Call-outs read and write lines, which these could forge.
        let name = claim.id.name.as_ref().map_or(&[][..], Text::as_bytes);
        if username.as_bytes().iter().chain(name).any(u8::is_ascii_control) {
            return Err(Refusal::UnknownUser(username.clone()));
        }
        let maps_first = config.policy.weighs_name(&self.call.caller);
        let subject = if maps_first { self.subject_of(username).await? } else { None };
        let approval = self.approve(subject.as_ref(), claim)?;
        Ok(Applicant { approval, subject })
    }

    /// How [`Certifier::admit_applicant`] would end if the proof were right.
    pub async fn foresee_applicant(&self, claim: &Claim) -> Result<Approval, Refusal> {
        let Applicant { approval, subject } = self.screen_applicant(claim).await?;
        self.settle_subject(subject, &claim.id.username).await?;
        Ok(approval)
    }

    pub async fn admit_applicant(
        &self,
        claim: &Claim,
    ) -> Result<Authorization<Applicant>, Refusal> {
        let Applicant { approval, subject } = self.screen_applicant(claim).await?;
        let username = &claim.id.username;
        match approval.proof() {
            proof @ (Proof::Challenge | Proof::Sasl | Proof::ChallengeOrSasl) => {
                return Ok(Authorization::ExchangeNeeded(proof));
            }
            Proof::Nothing => {}
            Proof::Password | Proof::Passphrase | Proof::PassphraseAndPassword => {
                self.passphrases.check_password(username, &claim.passphrase).await?
            }
        }
        let subject = self.settle_subject(subject, username).await?;
        Ok(Authorization::Granted(Applicant { approval, subject }))
    }

    /// After the proof, so that only those who give it learn of a ban.
    async fn settle_subject(
        &self,
        mut subject: Option<SubjectName>,
        username: &Text,
    ) -> Result<Option<SubjectName>, Refusal> {
        if subject.is_none() && self.signs_itself() {
            subject = self.subject_of(username).await?;
        }
        self.refuse_banned_subject(subject.as_ref()).await?;
        Ok(subject)
    }

    pub async fn certify(
        &self,
        Applicant { approval, subject }: Applicant,
        claim: &Claim,
        request: &CertificateRequest,
        lifetime: Option<Duration>,
    ) -> Result<(Chain, Rule), Refusal> {
        // The client chose how long to wait since the first step.
        let changed = Refusal::Busy("the config has just changed");
        if self.approve(subject.as_ref(), claim)? != approval {
            return Err(changed);
        }
        self.refuse_banned_subject(subject.as_ref()).await?;
        let ca = &self.config.ca;
        request.check_for_authority(ca.min_key_bits).map_err(Refusal::UnfitRequest)?;
        self.ask_checker(ca.request_checker.as_deref(), &request.pem()).await?;
        let certificate = match (&ca.issuer, &subject) {
            (Some(Issuer::Key(authority)), Some(subject)) => {
                self.sign(authority, subject, &claim.id.username, request, lifetime).await?
            }
            (Some(Issuer::Program(program)), _) => {
                self.ask_issuer(program, claim, request, lifetime).await?
            }
            _ => return Err(changed),
        };
        self.ask_checker(ca.issuer_checker.as_deref(), &pem_of(&certificate)).await?;

        let intermediates = ca.intermediates.iter().flat_map(Chain::iter).cloned();
        let chain = Chain::new([certificate].into_iter().chain(intermediates).map(Ok));
        Ok((chain.map_err(Refusal::internal)?, approval.rule()))
    }

    fn approve(&self, subject: Option<&SubjectName>, claim: &Claim) -> Result<Approval, Refusal> {
        let (name, offers_password) =
            (subject.map(SubjectName::name), !claim.passphrase.is_empty());
        Ok(self.config.policy.certify(
            &self.call.caller,
            &claim.id.username,
            name,
            offers_password,
        )?)
    }

    async fn refuse_banned_subject(&self, subject: Option<&SubjectName>) -> Result<(), Refusal> {
        refuse_banned(self.store, subject.map(|subject| subject.name().as_str())).await
    }

    fn signs_itself(&self) -> bool {
        matches!(self.config.ca.issuer, Some(Issuer::Key(_)))
    }

    /// An issuer program may know users that the map does not, and may have no map at all.
    async fn subject_of(&self, username: &Text) -> Result<Option<SubjectName>, Refusal> {
        let config = self.config;
        let line = if config.ca.ldap.is_on() {
            let found = ldap::subject_of(&config.ca.ldap, username).await;
            found.map_err(|cause| Refusal::ServiceDown("directory", cause))?
        } else if let Some(program) = &config.ca.map_program {
            let deadline = config.limits.callout_timeout;
            let outcome = callout::run(program, &[username.as_bytes()], b"", deadline).await?;
            if !outcome.stderr.is_empty() {
                tracing::info!(
                    "request {:016x}: certificate_mapapp: {}",
                    self.call.id,
                    outcome.stderr
                );
            }
            outcome.stdout.lines().next().filter(|line| outcome.succeeded && !line.is_empty())
        } else {
            let (path, is_needed) = (config.ca.map_file(), self.signs_itself());
            let load = move || (is_needed || path.exists()).then(|| MapFile::load(&path));
            off_thread(load)
                .await?
                .transpose()?
                .and_then(|map| map.names_of(username).next().cloned())
        };
        match line {
            Some(line) if config.ca.ldap.is_on() => {
                SubjectName::from_ldap(line.as_bytes()).map(Some).map_err(Refusal::internal)
            }
            Some(line) => SubjectName::parse(&line).map(Some).map_err(Refusal::internal),
            None if self.signs_itself() => Err(Refusal::UnknownUser(username.clone())),
            None => Ok(None),
        }
    }

    async fn sign(
        &self,
        authority: &Authority,
        subject: &SubjectName,
        username: &Text,
        request: &CertificateRequest,
        lifetime: Option<Duration>,
    ) -> Result<Certificate, Refusal> {
        let ca = &self.config.ca;
        // A token's subject is no mailbox.
        let domain = ca.email_domain.as_ref().filter(|_| !self.call.caller.is_service());
        let email = domain.map(|domain| email(username, domain)).transpose()?;
        let extensions =
            extensions::load(self.config, &ca.extensions, &[username.as_bytes()]).await?;
        let profile = Profile {
            subject,
            key: request.key(),
            serial: &*take_serial(self.store, ca).await?,
            lifetime: ca.lifetime(lifetime),
            extensions: extensions.as_ref(),
            email: email.as_deref(),
        };
        let unsigned = authority.draft(&profile, self.now).map_err(Refusal::internal)?;
        let certificate = signing::sign(self.config, authority, unsigned).await?;
        if let Some(directory) = ca.archive.clone() {
            let certificate = certificate.clone();
            off_thread(move || archive(&directory, &certificate)).await??;
        }
        Ok(certificate)
    }

    async fn ask_issuer(
        &self,
        program: &Path,
        claim: &Claim,
        request: &CertificateRequest,
        lifetime: Option<Duration>,
    ) -> Result<Certificate, Refusal> {
        const UNSET: &[u8] = b"NULL";
        let ca = &self.config.ca;
        let wanted = lifetime.unwrap_or(ca.lifetime(None)).as_secs().to_string();
        let longest = ca.max_lifetime.unwrap_or_default().as_secs().to_string();
        let mut input = Secret::default();
        for (field, value) in [
            ("username", claim.id.username.as_bytes()),
            ("passphrase", claim.passphrase.expose()),
            ("proxy_lifetime", wanted.as_bytes()),
            ("retrievers", UNSET),
            ("renewers", UNSET),
            ("credname", claim.id.name.as_ref().map_or(UNSET, Text::as_bytes)),
            ("creddesc", UNSET),
            ("authzcreds", UNSET),
            ("keyretrieve", UNSET),
            ("trusted_retrievers", UNSET),
            ("max_cert_lifetime", longest.as_bytes()),
        ] {
            if value.contains(&b'\n') {
                return Err(failure(program, format!("the {field} holds a line break")));
            }
            [field.as_bytes(), b"=", value, b"\n"].iter().for_each(|part| input.push(part));
        }
        input.push(b"\n");
        input.push(request.pem().expose());

        let output = output_of(self.config, program, &[], input.expose()).await?;
        let chain = Chain::from_pem(output.as_bytes()).map_err(|error| failure(program, error))?;
        if !chain.leaf().public_key().is_ok_and(|key| key.public_eq(request.key())) {
            return Err(failure(program, "its certificate is not for the requested key"));
        }
        refuse_banned(self.store, [chain.identity().as_str()]).await?;
        Ok(chain.leaf().clone())
    }

    async fn ask_checker(&self, checker: Option<&Path>, pem: &Secret) -> Result<(), Refusal> {
        let Some(checker) = checker else {
            return Ok(());
        };
        let deadline = self.config.limits.callout_timeout;
        let outcome = callout::run(checker, &[], pem.expose(), deadline).await?;
        if !outcome.succeeded {
            let (id, checker) = (self.call.id, checker.display());
            tracing::warn!("request {id:016x}: {checker} objects: {}", outcome.stderr);
            return Err(Refusal::CheckerObjects);
        }
        Ok(())
    }
}

/// Only a plain mailbox name, so that a username cannot choose the domain.
fn email(username: &Text, domain: &str) -> Result<String, Refusal> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-+'".contains(byte);
    if !username.as_bytes().iter().all(is_plain) {
        return Err(Refusal::internal(format!("{username:?} cannot be part of an email address")));
    }
    Ok(format!("{username}@{domain}"))
}

fn pem_of(certificate: &Certificate) -> Secret {
    let mut text = Secret::default();
    pem::append(&mut text, pem::CERTIFICATE, certificate.der());
    text
}

/// Named and laid out as MyProxy does it: `01:A4.pem`, with a description before the PEM.
fn archive(directory: &Path, certificate: &Certificate) -> Result<(), Refusal> {
    let pairs: Vec<_> =
        certificate.serial().as_bytes().chunks(2).map(String::from_utf8_lossy).collect();
    let decoded = certificate.openssl().map_err(Refusal::internal)?;
    let mut text = decoded.to_text().map_err(Refusal::internal)?;
    text.extend(pem_of(certificate).expose());
    Ok(files::create_private(&directory.join(pairs.join(":") + ".pem"), &text)?)
}

//! `procura logon`.

use std::io::{self, Read, Write};
use std::path::{self, Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use nix::unistd::{AccessFlags, access};

use super::identity::{self, UserCredential};
use super::proof_flags::ProofFlags;
use super::remote::{self, Remote};
use super::token::{TokenFlags, TokenSource};
use super::trust_roots::{self, TrustFlags};
use super::voms::{self, Voms};
use super::{keep_fresh, say};
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;
use crate::base::{files, text};
use crate::cli::input::credential_flags::Naming;
use crate::cli::input::prompt;
use crate::cli::input::values;
use crate::cli::output::logging;
use crate::cli::stock::Run;
use crate::cli::{Failure, block_on};
use crate::client::{Credential, Error, Get, Slot};
use crate::net::gsi::locations;
use crate::pki::issue::proxy;
use crate::pki::keys::key::RSA_BITS;
use crate::pki::pem;
use crate::pki::voms::AttributeCertificate;
use crate::protocol::voms::VomsRequest;
use crate::protocol::{CredentialId, TrustRoots};

const STANDARD_STREAM: &str = "-";
const MAX_REQUEST_BYTES: u64 = 64 * 1024;

#[derive(clap::Args)]
pub struct Logon {
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    naming: Naming,
    /// How long the proxy should last; 0 is as long as the server allows [default: 12]
    #[arg(short = 't', long = "proxy_lifetime", value_name = "HOURS", value_parser = values::hours)]
    proxy_lifetime: Option<Duration>,
    /// Where to write it; - is standard output [default: $X509_USER_PROXY or /tmp/x509up_uUID]
    #[arg(short, long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    proof: ProofFlags,
    /// Also install the server's trusted CAs; with no trust directory, trust the server's own CA first
    // The aliases here are abbreviations that later flags would have made ambiguous.
    #[arg(short = 'T', long, alias = "t")]
    trustroots: bool,
    #[command(flatten)]
    trust: TrustFlags,
    /// Only check that the server would issue a proxy
    #[arg(short = 'N', long = "no_credentials")]
    no_credentials: bool,
    #[command(flatten)]
    voms: Voms,
    /// Have the key in this PEM request certified, and write only certificates; - is standard input
    #[arg(short = 'Q', long, value_name = "FILE")]
    certreq: Option<PathBuf>,
    /// Keep running, and replace the proxy before it expires
    #[arg(long, conflicts_with_all = ["no_credentials", "certreq"])]
    keep_fresh: bool,
    #[command(flatten)]
    token: TokenFlags,
}

/// What is settled once, however many proxies are then fetched.
struct LogonPlan {
    flags: Logon,
    id: CredentialId,
    passphrase: Secret,
    out: PathBuf,
    voms: VomsRequest,
    /// Chosen at the start: the proxy that is fetched must not take its place.
    identity: Option<UserCredential>,
    token: Option<TokenSource>,
}

impl Run for Logon {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure> {
        logging::for_a_user(verbose);
        let out = self.out.clone().unwrap_or_else(locations::proxy_file);
        if self.keep_fresh && out == Path::new(STANDARD_STREAM) {
            return Err("--keep-fresh needs a file to write to".into());
        }
        let token = self.token.source(self.keep_fresh);
        let (own, why_anonymous) =
            if token.is_some() { (None, None) } else { identity::find_if_any() };
        let id = match self.token.from_ca {
            true => CredentialId::default(),
            false => self.proof.id(&self.naming, own.as_ref().map(|own| &own.credential))?,
        };
        self.proof.renewing()?;
        let (client, voms) = (self.remote.client(None)?, self.voms.request()?);
        block_on(async {
            if self.wants_trust_roots() {
                self.trust.clear_the_way(&client).await?;
            }
            let passphrase = match token.is_some() && !self.proof.prompt.from_stdin {
                true => Secret::default(),
                false => self.proof.passphrase()?,
            };
            let plan = LogonPlan { flags: self, id, passphrase, out, voms, identity: own, token };
            plan.run().await.map_err(|failure| {
                let failure = identity::with_reason(failure, why_anonymous.as_ref());
                let failure = remote::with_verdict("Failed to receive credentials.", &failure);
                // The stock program would not have tried, but a short one may be good for PAM.
                let heading = prompt::too_short(&plan.passphrase).map(|fault| fault + "\n");
                format!("{}{failure}", heading.unwrap_or_default())
            })?;
            Ok(ExitCode::SUCCESS)
        })
    }
}

impl Logon {
    fn wants_trust_roots(&self) -> bool {
        self.trustroots || self.trust.bootstrap
    }
}

impl LogonPlan {
    async fn run(&self) -> Result<(), Failure> {
        if self.flags.keep_fresh {
            let present = Credential::load(&self.out).ok().map(|proxy| proxy.renew_by());
            return keep_fresh::run(present, async |to_outlast| self.fetch(to_outlast).await).await;
        }
        if let Some(path) = &self.flags.certreq {
            return self.certify(&read_request(path)?).await;
        }
        if self.flags.no_credentials {
            let granted = self.ask(async |get| get.0.authorize().await).await?;
            return self.install(granted.trust_roots);
        }
        self.fetch(None).await.map(drop)
    }

    /// Writes nothing unless the proxy is whole and ends after `to_outlast`. Returns its end.
    async fn fetch(&self, to_outlast: Option<Timestamp>) -> Result<Timestamp, Failure> {
        let (proxy, roots) = self.ask(async |get| get.send_for_trust_roots_too().await).await?;
        let proxy = match self.voms.names.is_empty() {
            true => proxy,
            false => {
                let client = self.flags.remote.client(None)?;
                client.ensure_attributes(proxy, &self.voms).await.map_err(voms::with_heading)?
            }
        };
        if !self.flags.keep_fresh {
            voms::warn_if_shortened(&proxy);
            self.warn_if_short(&proxy);
        }
        let (start, end) = (proxy.0.chain().not_before(), proxy.renew_by());
        if start > Timestamp::now() {
            tracing::warn!(
                "The proxy is not valid until {start}: this machine's clock, or the server's, is wrong."
            );
        }
        if to_outlast.is_some_and(|present| end <= present) {
            return Err(format!(
                "the server offers nothing that lasts beyond {end}; upload the credential again"
            )
            .into());
        }
        self.deliver(&proxy.to_pem()?)?;
        self.install(roots).map(|()| end)
    }

    async fn certify(&self, request: &[u8]) -> Result<(), Failure> {
        let (chain, roots) = self.ask(async |get| get.0.certify(request).await).await?;
        if !chain.leaf().public_key()?.public_eq(&*proxy::requested_key(request, RSA_BITS)?) {
            return Err("the server certified another key than the request's".into());
        }
        if !self.voms.names.is_empty() && AttributeCertificate::all_in(chain.leaf())?.is_empty() {
            return Err("the server added no VOMS attributes, and with -Q only it can".into());
        }
        let mut text = Secret::default();
        chain
            .iter()
            .for_each(|certificate| pem::append(&mut text, pem::CERTIFICATE, certificate.der()));
        self.deliver(&text)?;
        self.install(roots)
    }

    /// A long run reads the files again, since they may have been renewed, unless it has written
    /// over them itself. If they have lapsed it goes on anonymously, as a new run would.
    fn own_credential(&self) -> Option<Credential> {
        let UserCredential { files, credential } = self.identity.as_ref()?;
        let is_valid = Timestamp::now() < credential.0.chain().not_after();
        let is_output = path::absolute(&files.key).ok() == path::absolute(&self.out).ok();
        if is_valid && (!self.flags.keep_fresh || is_output) {
            return Some(credential.clone());
        }
        identity::open(files, None)
            .inspect_err(|why| tracing::warn!("Connecting anonymously. {why}"))
            .ok()
    }

    async fn ask<T>(&self, send: impl AsyncFn(Get<'_>) -> Result<T, Error>) -> Result<T, Failure> {
        let own = self.own_credential();
        let renewing = self.flags.proof.renewing()?;
        let request = async |mut get: Get<'_>| {
            if let Some(span) = self.flags.proxy_lifetime {
                get.0.request.terms.lifetime = Some(span).filter(|span| !span.is_zero());
            }
            get.0.request.wants_trust_roots = self.flags.wants_trust_roots();
            get.0.request.voms = self.voms.clone();
            get.0.renewing.clone_from(&renewing);
            send(get.passphrase(self.passphrase.clone())).await
        };
        let (remote, slot) = (&self.flags.remote, || Slot(self.id.clone()));
        let Some(source) = &self.token else {
            return remote
                .with_or_without(own.as_ref(), async |client| request(client.get(slot())).await)
                .await;
        };
        let (client, token) = (remote.client(None)?, source.token().await?);
        let get = match self.flags.token.from_ca {
            true => client.certificate(&token),
            false => client.get(slot()).token(&token),
        };
        request(get).await.map_err(|error| match error {
            Error::Refused(why) if !self.flags.token.from_ca && !self.flags.naming.is_given() => {
                remote::explain(Error::Refused(format!(
                    "{why}
Name the credential with -l, or ask for a certificate of your own with --from-ca."
                )))
            }
            other => remote::explain(other),
        })
    }

    fn warn_if_short(&self, proxy: &Credential) {
        let left = proxy.0.chain().not_after().since(Timestamp::now());
        if !self.flags.trust.quiet
            && self.flags.proxy_lifetime.is_some_and(|asked| asked > left + proxy::CLOCK_SKEW)
        {
            logging::advise(format_args!(
                "you got {:.1} hours, which is less than you asked for. To allow more, store the credential \
                 again with a longer -t and -c; the server may have a limit too",
                left.as_secs_f64() / 3600.0
            ));
        }
    }

    fn is_quiet(&self) -> bool {
        self.flags.trust.quiet || self.out == Path::new(STANDARD_STREAM)
    }

    fn deliver(&self, pem: &Secret) -> Result<(), Failure> {
        if self.out == Path::new(STANDARD_STREAM) {
            return Ok(io::stdout().write_all(pem.expose())?);
        }
        files::replace_private(&self.out, pem.expose()).map_err(|why| {
            let cause = access(files::parent(&self.out), AccessFlags::W_OK).err();
            let heading = cause
                .map(|errno| format!("open({}) failed: {}\n", self.out.display(), errno.desc()));
            format!("{}{why}", heading.unwrap_or_default())
        })?;
        if !self.is_quiet() {
            // The proxy is safe, whether or not anybody is listening.
            let (out, username) = (self.out.display(), &self.id.username);
            let _ = match self.flags.token.from_ca {
                true => say(format_args!("A certificate has been received in {out}.")),
                false => say(format_args!(
                    "A credential has been received for user {username} in {out}."
                )),
            };
        }
        Ok(())
    }

    fn install(&self, roots: Option<TrustRoots>) -> Result<(), Failure> {
        if self.flags.wants_trust_roots() {
            trust_roots::install(roots, self.is_quiet())
        } else {
            Ok(())
        }
    }
}

/// The DER of a PEM or DER certificate request.
fn read_request(path: &Path) -> Result<Vec<u8>, Failure> {
    let mut file = Vec::new();
    if path == Path::new(STANDARD_STREAM) {
        io::stdin().take(MAX_REQUEST_BYTES).read_to_end(&mut file)?;
    } else {
        file = files::read(path)?.expose().into();
    }
    let text = text::normalise(&file).unwrap_or_default();
    let blocks = pem::blocks(text.expose())?;
    if let Some(block) = blocks.iter().find(|block| block.label.ends_with(b"CERTIFICATE REQUEST")) {
        file = block.decode()?.expose().into();
    }
    proxy::requested_key(&file, RSA_BITS)
        .map_err(|fault| format!("{}: {fault}", path.display()))?;
    Ok(file)
}

//! A snapshot of a hashed trust directory: CAs, their CRLs and signing policies.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use openssl::x509::store::{X509Store, X509StoreBuilder};
use openssl::x509::verify::{X509VerifyFlags, X509VerifyParam};
use parking_lot::Mutex;

use super::crl::Crls;
use super::signing_policy::SigningPolicy;
use crate::base::clock::Timestamp;
use crate::base::files::{self, FileError, Stamp};
use crate::pki::voms::{Attributes, VomsDir};
use crate::pki::{Certificate, Chain, PkiError};

/// OpenSSL's level 2 is 112 bits: no RSA under 2048, and no MD5 or SHA-1
/// signature, except on a root, where the signature proves nothing anyway.
const SECURITY_LEVEL: i32 = 2;
/// A verdict is a few hundred bytes, so this is a few megabytes.
const REMEMBERED_CHAINS: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

/// Never changes: a changed directory is loaded as a new store, which is also
/// what makes it safe to remember verdicts.
pub struct TrustStore {
    pub(in crate::pki) anchors: X509Store,
    pub(in crate::pki) authorities: Vec<Certificate>,
    pub(in crate::pki) crls: HashMap<u32, Crls>,
    pub(super) signing_policies: HashMap<u32, Vec<SigningPolicy>>,
    /// For a client that is on its way to fetch newer ones.
    pub tolerates_stale_crls: bool,
    requires_crls: bool,
    pub(super) vomsdir: VomsDir,
    pub(super) crl_ends: OnceLock<Vec<(u32, Timestamp)>>,
    unreadable: Vec<FileError>,
    pub(super) verdicts: Mutex<LruCache<[u8; 32], Arc<VerifiedPath>>>,
}

/// What is remembered of a chain that was found good.
pub(super) struct VerifiedPath {
    /// Ends when a certificate or a CRL does.
    pub holds: Range<Timestamp>,
    pub expires: Timestamp,
    pub attributes: Attributes,
    pub issuer: Certificate,
}

enum Entry {
    Authority,
    Crl,
    SigningPolicy,
}

impl TrustStore {
    /// A file that cannot be read costs only its own CA; see [`TrustStore::unreadable`].
    pub fn load(directory: &Path) -> Result<Self, FileError> {
        Self::from_entries(directory, entries(directory)?)
    }

    /// Only the CAs that could be above `chain`. A grid's hundred, with their CRLs, take long to read.
    pub fn load_above(directory: &Path, chain: &Chain) -> Result<Self, FileError> {
        let issuer = |each: &Certificate| Some(each.openssl().ok()?.issuer_name_hash());
        let (mut unread, mut wanted) = (entries(directory)?, Vec::new());
        let mut hashes: Vec<_> = chain.iter().filter_map(issuer).collect();
        while let Some(next) = hashes.pop() {
            for (path, hash, entry) in unread.extract_if(.., |(_, hash, _)| *hash == next) {
                if let Entry::Authority = entry {
                    hashes
                        .extend(read_authorities(&path, hash).iter().flatten().filter_map(issuer));
                }
                wanted.push((path, hash, entry));
            }
        }
        Self::from_entries(directory, wanted)
    }

    fn from_entries(
        directory: &Path,
        entries: Vec<(PathBuf, u32, Entry)>,
    ) -> Result<Self, FileError> {
        let mut authorities = Vec::new();
        let mut crls = HashMap::<u32, Crls>::new();
        let mut signing_policies = HashMap::new();
        let mut unreadable = Vec::new();
        for (path, hash, entry) in entries {
            let outcome = match entry {
                Entry::Authority => {
                    read_authorities(&path, hash).map(|found| authorities.extend(found))
                }
                Entry::Crl => {
                    let crls = crls.entry(hash).or_default();
                    files::read(&path)
                        .and_then(|file| {
                            crls.add(file.expose())
                                .map_err(|error| FileError::invalid(&path, error))
                        })
                        .inspect_err(|error| crls.damage = Some(error.cause.to_string()))
                }
                Entry::SigningPolicy => files::read_text(&path).and_then(|file| {
                    let policies = SigningPolicy::parse_all(file.expose());
                    signing_policies
                        .insert(hash, policies.map_err(|error| FileError::invalid(&path, error))?);
                    Ok(())
                }),
            };
            unreadable.extend(outcome.err());
        }
        let anchors = anchors(&authorities, X509VerifyFlags::ALLOW_PROXY_CERTS)
            .map_err(|error| FileError::invalid(directory, error))?;
        let verdicts = Mutex::new(LruCache::new(REMEMBERED_CHAINS));
        Ok(Self {
            anchors,
            authorities,
            crls,
            signing_policies,
            tolerates_stale_crls: false,
            requires_crls: false,
            vomsdir: VomsDir::default(),
            crl_ends: OnceLock::new(),
            unreadable,
            verdicts,
        })
    }

    /// Whether to refuse a path with a CA that has no CRL.
    pub fn requiring_crls(mut self, requires_crls: bool) -> Self {
        self.verdicts.get_mut().clear();
        Self { requires_crls, ..self }
    }

    /// Without one, no chain has attributes.
    pub fn with_vomsdir(mut self, vomsdir: VomsDir) -> Self {
        self.verdicts.get_mut().clear();
        Self { vomsdir, ..self }
    }

    pub fn requires_crls(&self) -> bool {
        self.requires_crls
    }

    /// Changes whenever [`TrustStore::load`] might give another result.
    pub fn stamp(directory: &Path) -> Stamp {
        Stamp::of(entries(directory).unwrap_or_default().into_iter().map(|(path, ..)| path))
    }

    pub fn authorities(&self) -> &[Certificate] {
        &self.authorities
    }

    pub fn unreadable(&self) -> &[FileError] {
        &self.unreadable
    }

    /// `chain` without its expired CAs, followed by those above it as far as they are known here.
    pub fn complete(&self, chain: &Chain) -> Result<Chain, PkiError> {
        let offered = chain.iter().skip(chain.own().count());
        let current = offered.filter(|ca| ca.not_after() > Timestamp::now());
        let mut certificates: Vec<_> = chain.own().chain(current).cloned().collect();
        while let Some(issuer) = certificates.last().and_then(|top| {
            let named = self.authorities.iter().filter(|ca| ca.subject() == top.issuer());
            named.filter(|ca| top.is_signed_by(ca)).max_by_key(|ca| ca.preference())
        }) && !certificates.contains(issuer)
        {
            certificates.push(issuer.clone());
        }
        Chain::new(certificates.into_iter().map(Ok))
    }
}

fn entries(directory: &Path) -> Result<Vec<(PathBuf, u32, Entry)>, FileError> {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let classify = |path: PathBuf| {
        let (hash, suffix) = path.file_name()?.to_str()?.split_once('.')?;
        let hash = u32::from_str_radix(hash, 16).ok().filter(|_| hash.len() == 8)?;
        let entry = match suffix {
            "signing_policy" => Entry::SigningPolicy,
            _ if is_number(suffix) => Entry::Authority,
            _ if suffix.strip_prefix('r').is_some_and(is_number) => Entry::Crl,
            _ => return None,
        };
        Some((path, hash, entry))
    };
    Ok(files::list(directory)?.into_iter().filter_map(classify).collect())
}

/// As in OpenSSL, a certificate counts only under the hash of its own name.
/// IGTF also links each one under an obsolete hash.
fn read_authorities(path: &Path, hash: u32) -> Result<Vec<Certificate>, FileError> {
    let file = files::read_text(path)?;
    let read = || {
        let mut found = Vec::new();
        for certificate in Chain::from_pem(file.expose())?.iter() {
            if certificate.openssl_at_any_cost()?.subject_name_hash() == hash {
                found.push(certificate.clone());
            }
        }
        Ok(found)
    };
    read().map_err(|error: PkiError| FileError::invalid(path, error))
}

pub(in crate::pki) fn anchors(
    authorities: &[Certificate],
    flags: X509VerifyFlags,
) -> Result<X509Store, PkiError> {
    let mut rules = X509VerifyParam::new()?;
    rules.set_flags(flags)?;
    rules.set_auth_level(SECURITY_LEVEL);
    let mut anchors = X509StoreBuilder::new()?;
    anchors.set_param(&rules)?;
    for authority in authorities {
        anchors.add_cert(authority.openssl_at_any_cost()?.clone())?;
    }
    Ok(anchors.build())
}

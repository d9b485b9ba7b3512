//! VOMS's attribute certificates (RFC 5755), and the proxy extension that carries them.

use openssl::hash::MessageDigest;
use openssl::sign::Verifier;
use openssl::x509::X509Extension;
use x509_parser::prelude::{ASN1Time, FromDer, X509Name};
use yasna::{ASN1Error, ASN1ErrorKind, ASN1Result, BERReader, BERReaderSeq, Tag};

use crate::base::clock::Timestamp;
use crate::base::text;
use crate::pki::issue::proxy;
use crate::pki::{Certificate, Chain, Name, PkiError, certificate};

/// In one proxy. Each costs a request to make, and a chain to verify.
pub const MAX_VOS: usize = 8;
/// A member of a large VO has some hundreds of groups. A proxy must also fit in a handshake.
const MAX_BYTES: usize = 48 << 10;

const IN_A_PROXY: &str = "1.3.6.1.4.1.8005.100.100.5";
const FQANS: &str = "1.3.6.1.4.1.8005.100.100.4";
const SIGNERS_CHAIN: &str = "1.3.6.1.4.1.8005.100.100.10";
const NEVER_REVOKED: &str = "2.5.29.56";
const TARGETS: &str = "2.5.29.55";

/// Nothing about it has been verified, but its text has no control character.
#[derive(Clone, Debug)]
pub struct AttributeCertificate {
    der: Vec<u8>,
    signed: Vec<u8>,
    algorithm: String,
    signature: Vec<u8>,
    /// VOMS writes the holder's subject here, or else its issuer as the RFC has it.
    holder_name: Name,
    holder_serial: String,
    pub(super) issuer: Name,
    pub not_before: Timestamp,
    pub not_after: Timestamp,
    pub vo: String,
    /// Of the VO's server, as that calls itself.
    pub(super) host: String,
    /// As they were signed. Each lies under `/vo`.
    pub fqans: Vec<String>,
    /// Each one's OID, whether it is critical, and its value.
    extensions: Vec<(String, bool, Vec<u8>)>,
}

impl AttributeCertificate {
    pub fn from_der(der: &[u8]) -> Result<Self, PkiError> {
        if der.len() > MAX_BYTES {
            return Err(malformed("it is larger than 48 KiB"));
        }
        let this = read(der).map_err(|_| malformed("it is not one of VOMS's, in valid DER"))?;
        let is_own = |fqan: &String| {
            let rest = fqan.strip_prefix('/').and_then(|path| path.strip_prefix(&this.vo));
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        match !this.vo.contains('/') && this.fqans.iter().all(is_own) {
            true => Ok(this),
            false => Err(malformed("it names a group outside its VO")),
        }
    }

    /// Those of one proxy.
    pub fn all_in(proxy: &Certificate) -> Result<Vec<Self>, PkiError> {
        let Some(value) = certificate::extension(&proxy.parsed()?, IN_A_PROXY)? else {
            return Ok(Vec::new());
        };
        let all = unwrap_list(value).map_err(|_| malformed("its extension is not valid DER"))?;
        if !(1..=MAX_VOS).contains(&all.len()) {
            return Err(malformed(format!("a proxy may hold from 1 to {MAX_VOS}")));
        }
        all.iter().map(|der| Self::from_der(der)).collect()
    }

    /// Those that count for a chain: of the proxy nearest its leaf that has any.
    pub fn all_for(chain: &Chain) -> Result<Vec<Self>, PkiError> {
        let proxies = chain.own().filter(|each| each.proxy_kind().is_some());
        let mut each = proxies.map(Self::all_in);
        each.find(|found| !found.as_ref().is_ok_and(Vec::is_empty)).unwrap_or(Ok(Vec::new()))
    }

    /// Whether it is about the certificate that a CA gave `chain`'s holder.
    pub fn is_held_by(&self, chain: &Chain) -> bool {
        chain.own().find(|each| each.proxy_kind().is_none()).is_some_and(|holder| {
            holder.serial().trim_start_matches('0') == self.holder_serial.trim_start_matches('0')
                && [holder.subject(), holder.issuer()].contains(&&self.holder_name)
        })
    }

    pub(in crate::pki) fn signers_chain(&self) -> Result<Chain, PkiError> {
        let value =
            self.extension(SIGNERS_CHAIN).ok_or(PkiError::Missing("signer's certificate"))?;
        Chain::from_der(&unwrap_list(value).map_err(|_| malformed("its signer's chain is broken"))?)
    }

    pub(in crate::pki) fn check_extensions(&self) -> Result<(), &'static str> {
        if self.extension(TARGETS).is_some() {
            Err("it is only for the hosts that it names as targets")
        } else if self.extensions.iter().any(|(_, is_critical, _)| *is_critical) {
            Err("it has an unknown critical extension")
        } else {
            self.extension(NEVER_REVOKED)
                .map(drop)
                .ok_or("it lacks noRevAvail, so it may be revoked")
        }
    }

    pub(in crate::pki) fn check_signature(&self, signer: &Certificate) -> Result<(), &'static str> {
        let digest = match self.algorithm.as_str() {
            "1.2.840.113549.1.1.11" | "1.2.840.10045.4.3.2" => MessageDigest::sha256(),
            "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => MessageDigest::sha384(),
            "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => MessageDigest::sha512(),
            _ => return Err("it is not signed with RSA or ECDSA over SHA-2"),
        };
        let verify = || -> Result<bool, PkiError> {
            Ok(Verifier::new(digest, &*signer.public_key()?)?
                .verify_oneshot(&self.signature, &self.signed)?)
        };
        let is_good = matches!(verify(), Ok(true));
        crate::pki::clear_openssl_errors();
        is_good.then_some(()).ok_or("its signature is wrong")
    }

    fn extension(&self, wanted: &str) -> Option<&[u8]> {
        self.extensions.iter().find(|(oid, ..)| oid == wanted).map(|(.., value)| value.as_slice())
    }
}

/// For a new proxy. None are no extension.
pub fn extension(all: &[AttributeCertificate]) -> Result<Option<X509Extension>, PkiError> {
    let value = yasna::construct_der(|outer| {
        outer.write_sequence(|outer| {
            outer.next().write_sequence(|list| {
                all.iter().for_each(|each| list.next().write_der(&each.der))
            });
        });
    });
    if value.len() > MAX_BYTES + 16 {
        return Err(malformed("together they are larger than 48 KiB"));
    }
    (!all.is_empty()).then(|| proxy::extension(IN_A_PROXY, false, &value)).transpose()
}

fn malformed(cause: impl ToString) -> PkiError {
    PkiError::malformed("attribute certificate", cause)
}

fn invalid<E>(_: E) -> ASN1Error {
    ASN1Error::new(ASN1ErrorKind::Invalid)
}

/// VOMS wraps a list in one more sequence.
fn unwrap_list(der: &[u8]) -> ASN1Result<Vec<Vec<u8>>> {
    yasna::parse_der(der, |outer| {
        outer.read_sequence(|outer| outer.next().collect_sequence_of(|each| each.read_der()))
    })
}

fn read(der: &[u8]) -> ASN1Result<AttributeCertificate> {
    let (signed, algorithm, (signature, _)) = yasna::parse_der(der, |all| {
        all.read_sequence(|all| {
            Ok((
                all.next().read_der()?,
                read_algorithm(all.next())?,
                all.next().read_bitvec_bytes()?,
            ))
        })
    })?;
    yasna::parse_der(&signed.clone(), |info| {
        info.read_sequence(|info| {
            (info.next().read_u8()? == 1).then_some(()).ok_or(()).map_err(invalid)?;
            let (holder_name, holder_serial) = info.next().read_sequence(|holder| {
                read_first_choice(holder.next(), |id| {
                    let (name, (serial, _)) =
                        (read_name(id.next())?, id.next().read_bigint_bytes()?);
                    id.read_optional(|unique_id| unique_id.read_der())?;
                    Ok((name, hex::encode_upper(serial)))
                })
            })?;
            let issuer = read_first_choice(info.next(), |form| read_name(form.next()))?;
            let (_algorithm_again, _serial) = (info.next().read_der()?, info.next().read_der()?);
            let (not_before, not_after) = info
                .next()
                .read_sequence(|span| Ok((read_time(span.next())?, read_time(span.next())?)))?;
            let mut found = info.next().collect_sequence_of(read_fqans)?.into_iter().flatten();
            let (Some((authority, fqans)), None) = (found.next(), found.next()) else {
                return Err(invalid(()));
            };
            let (vo, address) = authority.split_once("://").ok_or(()).map_err(invalid)?;
            Ok(AttributeCertificate {
                der: der.into(),
                signed,
                algorithm,
                signature,
                holder_name,
                holder_serial,
                issuer,
                not_before,
                not_after,
                vo: vo.into(),
                host: address.rsplit_once(':').map_or(address, |(host, _)| host).into(),
                fqans,
                extensions: info.next().collect_sequence_of(read_extension)?,
            })
        })
    })
}

/// A sequence under the tag `[0]`.
fn read_first_choice<'a, T>(
    reader: BERReader<'a, '_>,
    read: impl FnOnce(&mut BERReaderSeq<'a, '_>) -> ASN1Result<T>,
) -> ASN1Result<T> {
    reader.read_tagged_implicit(Tag::context(0), |tagged| tagged.read_sequence(read))
}

fn read_algorithm(reader: BERReader<'_, '_>) -> ASN1Result<String> {
    reader.read_sequence(|algorithm| {
        let oid = algorithm.next().read_oid()?;
        algorithm.read_optional(|parameters| parameters.read_der()).map(|_| oid.to_string())
    })
}

/// `GeneralNames` that hold one directory name.
fn read_name(reader: BERReader<'_, '_>) -> ASN1Result<Name> {
    let der = reader
        .read_sequence(|names| names.next().read_tagged(Tag::context(4), |name| name.read_der()))?;
    Name::from_x509(&X509Name::from_der(&der).map_err(invalid)?.1).map_err(invalid)
}

fn read_time(reader: BERReader<'_, '_>) -> ASN1Result<Timestamp> {
    Ok(Timestamp(ASN1Time::from_der(&reader.read_der()?).map_err(invalid)?.1.timestamp()))
}

fn read_text(reader: BERReader<'_, '_>) -> ASN1Result<String> {
    let text = String::from_utf8(reader.read_bytes()?).map_err(invalid)?;
    (!text.contains(|c: char| c.is_control() || text::rearranges_text(c)))
        .then_some(text)
        .ok_or(())
        .map_err(invalid)
}

/// `vo://host:port` and the FQANs, or `None` for another attribute.
fn read_fqans(reader: BERReader<'_, '_>) -> ASN1Result<Option<(String, Vec<String>)>> {
    reader.read_sequence(|attribute| {
        if attribute.next().read_oid()?.to_string() != FQANS {
            return attribute.next().read_der().map(|_| None);
        }
        let mut values = attribute.next().collect_set_of(|value| {
            value.read_sequence(|value| {
                let uri = |names: &mut BERReaderSeq| {
                    names.next().read_tagged_implicit(Tag::context(6), read_text)
                };
                Ok((
                    read_first_choice(value.next(), uri)?,
                    value.next().collect_sequence_of(read_text)?,
                ))
            })
        })?;
        values.pop().filter(|_| values.is_empty()).map(Some).ok_or(()).map_err(invalid)
    })
}

fn read_extension(reader: BERReader<'_, '_>) -> ASN1Result<(String, bool, Vec<u8>)> {
    reader.read_sequence(|extension| {
        let oid = extension.next().read_oid()?.to_string();
        let is_critical = extension.read_optional(|flag| flag.read_bool())?;
        Ok((oid, is_critical.unwrap_or(false), extension.next().read_bytes()?))
    })
}

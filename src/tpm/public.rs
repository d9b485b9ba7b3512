//! The public area of a TPM key: the key itself, and what the TPM lets it do.

use base64::prelude::{BASE64_STANDARD, Engine};
use openssl::bn::BigNum;
use openssl::ec::{EcGroup, EcKey};
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::rsa::Rsa;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::wire::{Reader, sized};
use super::{Digest, Hash, TpmError};
use crate::pki::keys::key::{self, PublicKey};

/// Algorithm identifiers.
pub(super) mod alg {
    pub const RSA: u16 = 0x01;
    pub const AES: u16 = 0x06;
    pub const NULL: u16 = 0x10;
    pub const RSASSA: u16 = 0x14;
    pub const RSAES: u16 = 0x15;
    pub const RSAPSS: u16 = 0x16;
    pub const ECDSA: u16 = 0x18;
    pub const ECDAA: u16 = 0x1A;
    pub const ECC: u16 = 0x23;
    pub const CFB: u16 = 0x43;
}

/// A bit of TPMA_OBJECT, and its name.
pub(super) type Attribute = (u32, &'static str);
pub(super) const FIXED_TPM: Attribute = (1 << 1, "fixedTPM");
pub(super) const FIXED_PARENT: Attribute = (1 << 4, "fixedParent");
pub(super) const MADE_INSIDE: Attribute = (1 << 5, "sensitiveDataOrigin");
pub(super) const RESTRICTED: Attribute = (1 << 16, "restricted");
pub(super) const DECRYPT: Attribute = (1 << 17, "decrypt");
pub(super) const SIGN: Attribute = (1 << 18, "sign");

/// Only a claim, until a TPM has activated a credential for its name.
#[derive(Clone, Debug)]
pub struct Public {
    /// A TPMT_PUBLIC.
    area: Vec<u8>,
    pub(super) name_hash: Hash,
    pub(super) attributes: u32,
    /// The size of the AES key, in CFB mode, that guards what is sent to this key.
    pub(super) aes_bits: Option<u16>,
    /// The signature scheme that the key is tied to, and its hash.
    scheme: (u16, u16),
    material: Material,
}

#[derive(Clone, Debug)]
enum Material {
    Rsa { exponent: u32, modulus: Vec<u8> },
    Ecc { curve: Nid, x: Vec<u8>, y: Vec<u8> },
}

impl Public {
    /// Reads a TPM2B_PUBLIC.
    pub fn parse(input: &[u8]) -> Result<Self, TpmError> {
        let mut outer = Reader::new("public area", input);
        let area = outer.sized()?;
        outer.finish()?;

        let mut fields = Reader::new("public area", area);
        let kind = fields.u16()?;
        let name_hash = Hash::from_id(fields.u16()?)
            .ok_or_else(|| fields.fault("its name must be made with SHA-256, -384 or -512"))?;
        let attributes = fields.u32()?;
        let _policy = fields.sized()?;
        let aes_bits = match fields.u16()? {
            alg::NULL => None,
            cipher => {
                let (bits, mode) = (fields.u16()?, fields.u16()?);
                (cipher == alg::AES && mode == alg::CFB).then_some(bits)
            }
        };
        let scheme = read_scheme(&mut fields)?;
        let material = match kind {
            alg::RSA => {
                let _bits = fields.u16()?;
                let exponent = Some(fields.u32()?).filter(|&given| given != 0).unwrap_or(65537);
                Material::Rsa { exponent, modulus: fields.sized()?.into() }
            }
            alg::ECC => {
                let curve = match fields.u16()? {
                    3 => Nid::X9_62_PRIME256V1,
                    4 => Nid::SECP384R1,
                    5 => Nid::SECP521R1,
                    _ => return Err(fields.fault("its curve must be P-256, P-384 or P-521")),
                };
                let _derivation = read_scheme(&mut fields)?;
                Material::Ecc { curve, x: fields.sized()?.into(), y: fields.sized()?.into() }
            }
            _ => return Err(fields.fault("it is neither an RSA nor an ECC key")),
        };
        fields.finish()?;
        Ok(Self { area: area.into(), name_hash, attributes, aes_bits, scheme, material })
    }

    /// The TPMT_PUBLIC: without the size that [`Public::to_bytes`] puts first.
    pub fn area(&self) -> &[u8] {
        &self.area
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        sized(&self.area)
    }

    /// What the TPM calls the key. It covers the attributes too.
    pub fn name(&self) -> Vec<u8> {
        [&(self.name_hash as u16).to_be_bytes()[..], &self.name_hash.of(&self.area)].concat()
    }

    /// Fails for a weak key, or a point that is not on its curve.
    pub fn key(&self) -> Result<PublicKey, TpmError> {
        let built = match &self.material {
            Material::Rsa { exponent, modulus } => {
                let (modulus, exponent) =
                    (BigNum::from_slice(modulus)?, BigNum::from_u32(*exponent)?);
                Rsa::from_public_components(modulus, exponent).and_then(PKey::from_rsa)
            }
            Material::Ecc { curve, x, y } => {
                let (group, x, y) = (
                    EcGroup::from_curve_name(*curve)?,
                    BigNum::from_slice(x)?,
                    BigNum::from_slice(y)?,
                );
                EcKey::from_public_key_affine_coordinates(&group, &x, &y)
                    .and_then(PKey::from_ec_key)
            }
        };
        let key = built.map_err(|_| TpmError::malformed("public area", "it holds no valid key"))?;
        key::check_strength(&key).map_err(|error| TpmError::malformed("public area", error))?;
        Ok(key)
    }

    /// Keylime's `hash_ek`, which is of the key's PEM text.
    pub fn keylime_hash(&self) -> Result<Digest, TpmError> {
        Ok(Digest::of(&self.key()?.public_key_to_pem()?))
    }

    /// The algorithm, the size in bits and the signature scheme, as Keylime names them.
    pub fn describe(&self) -> (&'static str, usize, &'static str) {
        match (&self.material, self.scheme.0) {
            (Material::Rsa { modulus, .. }, alg::RSAPSS) => ("rsa", modulus.len() * 8, "rsapss"),
            (Material::Rsa { modulus, .. }, _) => ("rsa", modulus.len() * 8, "rsassa"),
            (Material::Ecc { x, .. }, _) => ("ecc", (x.len() * 8).min(521), "ecdsa"),
        }
    }

    /// What it signs with.
    pub fn hash(&self) -> Hash {
        Hash::from_id(self.scheme.1).unwrap_or_default()
    }

    /// A key that is not restricted would sign a made-up quote, and one that can leave the
    /// TPM, or was made outside it, would sign anything.
    pub fn check_attests(&self, role: &'static str) -> Result<(), TpmError> {
        self.check(role, &[FIXED_TPM, FIXED_PARENT, MADE_INSIDE, RESTRICTED, SIGN], DECRYPT)?;
        let (scheme, hash) = self.scheme;
        if ![alg::RSASSA, alg::RSAPSS, alg::ECDSA].contains(&scheme)
            || Hash::from_id(hash).is_none()
        {
            let cause = "it must sign with RSASSA, RSAPSS or ECDSA, over SHA-256, -384 or -512";
            return Err(TpmError::UnfitKey { role, cause: cause.into() });
        }
        Ok(())
    }

    pub fn check_endorses(&self) -> Result<(), TpmError> {
        let wanted = [FIXED_TPM, FIXED_PARENT, MADE_INSIDE, RESTRICTED, DECRYPT];
        self.check("endorsement key", &wanted, SIGN)
    }

    fn check(
        &self,
        role: &'static str,
        wanted: &[Attribute],
        (unwanted, its_name): Attribute,
    ) -> Result<(), TpmError> {
        let lacking = wanted.iter().filter(|(bit, _)| self.attributes & bit == 0);
        let lacking: Vec<_> = lacking.map(|(_, name)| *name).collect();
        let cause = match lacking.as_slice() {
            [] if self.attributes & unwanted == 0 => return self.key().map(drop),
            [] => format!("it has the attribute {its_name}"),
            _ => format!("it lacks the attribute {}", lacking.join(", ")),
        };
        Err(TpmError::UnfitKey { role, cause })
    }

    /// An ECC key's first coordinate, as the TPM writes it.
    pub(super) fn x(&self) -> Option<&[u8]> {
        match &self.material {
            Material::Ecc { x, .. } => Some(x),
            Material::Rsa { .. } => None,
        }
    }
}

fn read_scheme(fields: &mut Reader<'_>) -> Result<(u16, u16), TpmError> {
    match fields.u16()? {
        scheme @ (alg::NULL | alg::RSAES) => Ok((scheme, alg::NULL)),
        alg::ECDAA => Err(fields.fault("ECDAA is not supported")),
        scheme => Ok((scheme, fields.u16()?)),
    }
}

impl PartialEq for Public {
    fn eq(&self, other: &Self) -> bool {
        self.area == other.area
    }
}

/// A TPM2B_PUBLIC in base64, as Keylime writes one.
impl Serialize for Public {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(self.to_bytes()))
    }
}

impl<'de> Deserialize<'de> for Public {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        use serde::de::Error;
        let bytes = BASE64_STANDARD.decode(String::deserialize(deserializer)?);
        Self::parse(&bytes.map_err(|_| Error::custom("a key is not base64"))?)
            .map_err(Error::custom)
    }
}

//! Where a TPM's maker leaves its endorsement keys, by the TCG's EK Credential Profile.

use super::Hash;
use super::public::{self, alg};
use super::wire::sized;

pub(super) const FIXED: u32 =
    public::FIXED_TPM.0 | public::FIXED_PARENT.0 | public::MADE_INSIDE.0 | public::RESTRICTED.0;
pub(super) const USER_WITH_AUTH: u32 = 1 << 6;
const ADMIN_WITH_POLICY: u32 = 1 << 7;
/// The first index of the profile's high range.
const HIGH_RANGE: u32 = 0x01C0_0012;

/// The profile's PolicyA, for the low range, and its PolicyB for each hash.
const POLICY_A: &str = "837197674484b3f81a90cc8d46a5d724fd52d76e06520b64f2a1da1b331469aa";
const POLICY_B_256: &str = "ca3d0a99a2b93906f7a3342414efcfb3a385d44cd1fd459089d19b5071c0b7a0";
const POLICY_B_384: &str = "b26e7d28d11a50bc53d882bcf5fd3a1a074148bb35d3b4e4cb1c0ad9bde419cacb47ba09699646150f9fc000f3f80e12";
const POLICY_B_512: &str = "b8221ca69e8550a4914de3faa6a18c072cc01208073a928d5d66d59ef79e49a429c41a6b269571d57edb25fbdb1838425608b413cd616a5f6db5b6071af99bea";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndorsementKind {
    Rsa,
    Ecc,
}

#[derive(Clone, Copy)]
pub(super) struct Place {
    kind: EndorsementKind,
    /// Of the key, if it is persistent.
    pub handle: u32,
    /// Of its certificate.
    pub index: u32,
    hash: Hash,
    /// RSA's bits, or the number of a curve.
    size: u16,
}

impl EndorsementKind {
    /// In the order of preference.
    pub(super) fn places(self) -> [Place; 4] {
        use Hash::{Sha256, Sha384, Sha512};
        let rows = match self {
            Self::Rsa => [
                (0x01, 0x02, Sha256, 2048),
                (0x12, 0x12, Sha256, 2048),
                (0x1C, 0x1C, Sha384, 3072),
                (0x1E, 0x1E, Sha384, 4096),
            ],
            Self::Ecc => [
                (0x02, 0x0A, Sha256, 3),
                (0x14, 0x14, Sha256, 3),
                (0x16, 0x16, Sha384, 4),
                (0x18, 0x18, Sha512, 5),
            ],
        };
        rows.map(|(handle, index, hash, size)| Place {
            kind: self,
            handle: 0x8101_0000 + handle,
            index: 0x01C0_0000 + index,
            hash,
            size,
        })
    }
}

impl Place {
    /// A key that is found in such a place comes before one that must be derived.
    pub fn is_often_persistent(&self) -> bool {
        self.index < HIGH_RANGE || self.handle == 0x8101_0016
    }

    /// The TPM derives from it the key that the maker certified.
    pub fn template(&self) -> Vec<u8> {
        let is_low = self.index < HIGH_RANGE;
        let (policy, aes_bits) = match self.hash {
            Hash::Sha256 => (if is_low { POLICY_A } else { POLICY_B_256 }, 128),
            Hash::Sha384 => (POLICY_B_384, 256),
            Hash::Sha512 => (POLICY_B_512, 256),
        };
        let zeros = |len| vec![0; if is_low { len } else { 0 }];
        let (algorithm, last, unique): (_, &[u16], _) = match self.kind {
            EndorsementKind::Rsa => (alg::RSA, &[0, 0], vec![zeros(256)]),
            EndorsementKind::Ecc => (alg::ECC, &[alg::NULL], vec![zeros(32); 2]),
        };
        let attributes =
            FIXED | public::DECRYPT.0 | ADMIN_WITH_POLICY | if is_low { 0 } else { USER_WITH_AUTH };
        let parameters = [&[alg::AES, aes_bits, alg::CFB, alg::NULL, self.size], last].concat();
        template(
            algorithm,
            self.hash,
            attributes,
            &hex::decode(policy).unwrap_or_default(),
            &parameters,
            &unique,
        )
    }
}

/// A TPMT_PUBLIC.
pub(super) fn template(
    kind: u16,
    name_hash: Hash,
    attributes: u32,
    policy: &[u8],
    parameters: &[u16],
    unique: &[impl AsRef<[u8]>],
) -> Vec<u8> {
    let mut area = [kind, name_hash as u16].map(u16::to_be_bytes).concat();
    area.extend(attributes.to_be_bytes().into_iter().chain(sized(policy)));
    area.extend(parameters.iter().flat_map(|field| field.to_be_bytes()));
    area.extend(unique.iter().flat_map(|part| sized(part.as_ref())));
    area
}

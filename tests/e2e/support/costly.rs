//! Inputs that are cheap to make, and costly for a server that works on them without a budget.

use openssl::bn::{BigNum, MsbOption};
use openssl::dsa::Dsa;
use openssl::rsa::Rsa;

use super::keys::Key;
use super::{Credential, Draft, Proxy};

/// A linear matcher follows 3,000 states through each digit of [`long_named_proxy`].
pub const PATTERN: &str = "(*1){3000}x";

/// An independent proxy whose name ends in 30,000 ones.
pub fn long_named_proxy(user: &Credential) -> Credential {
    Draft::proxy_named(user, Proxy::Independent, &"1".repeat(30_000)).signed_by(user)
}

/// A stranger's 71 certificates, with a 3071-bit exponent in all but the leaf.
pub fn chain() -> Credential {
    chain_of(71, &long_exponent_key())
}

/// A stranger's chain whose CAs all have `key`. The leaf's key is an ordinary one.
pub fn chain_of(length: usize, key: &Key) -> Credential {
    let authority = |number| Draft::authority(&format!("/CN={number}")).key(key.clone());
    let root = authority(0).self_signed();
    let lowest = (1..length).fold(root, |above, number| authority(number).signed_by(&above));
    Draft::user("/CN=stranger").signed_by(&lowest)
}

/// Its signatures are wrong, which takes as long to find out as if they were right.
pub fn long_exponent_key() -> Key {
    let [n, e, d, p, q, dp, dq, inverse] = [3072, 3071, 8, 8, 8, 8, 8, 8].map(odd);
    Rsa::from_private_components(n, e, d, p, q, dp, dq, inverse).unwrap().try_into().unwrap()
}

/// `user`'s chain with a huge DSA key, whose public half OpenSSL computes as it decodes it.
/// With a passphrase, `pem` puts it under PBKDF2.
pub fn with_dsa_key(user: &Credential) -> Credential {
    let [p, q, g, private, public] = [23_000, 160, 8, 23_000, 8].map(odd);
    let key = Dsa::from_private_components(p, q, g, private, public).unwrap();
    Credential::new(user.chain(), key.try_into().unwrap())
}

fn odd(bits: i32) -> BigNum {
    let mut number = BigNum::new().unwrap();
    number.rand(bits, MsbOption::ONE, true).unwrap();
    number
}

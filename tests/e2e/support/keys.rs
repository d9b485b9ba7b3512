//! Private keys. RSA keys are slow to make, so the whole process shares a few.

use std::cell::Cell;
use std::sync::OnceLock;

use openssl::ec::{Asn1Flag, EcGroup, EcKey};
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;

pub type Key = PKey<Private>;

/// More than the longest chain in any test, so no key appears twice in one.
const POOL_SIZE: usize = 12;

/// The next RSA-2048 key. Each thread takes its own turn, so parallel tests cannot make two
/// consecutive keys equal.
pub fn rsa() -> Key {
    static POOL: [OnceLock<Key>; POOL_SIZE] = [const { OnceLock::new() }; POOL_SIZE];
    thread_local!(static TURN: Cell<usize> = const { Cell::new(0) });
    let turn = TURN.replace((TURN.get() + 1) % POOL_SIZE);
    POOL[turn].get_or_init(|| fresh_rsa(2048)).clone()
}

/// An RSA-2048 key that [`rsa`] never returns.
pub fn spare() -> Key {
    static SPARE: OnceLock<Key> = OnceLock::new();
    SPARE.get_or_init(|| fresh_rsa(2048)).clone()
}

pub fn weak() -> Key {
    fresh_rsa(1024)
}

pub fn ec() -> Key {
    p256(Asn1Flag::NAMED_CURVE)
}

/// It carries its curve's parameters in place of the name.
pub fn ec_unnamed() -> Key {
    p256(Asn1Flag::EXPLICIT_CURVE)
}

fn p256(form: Asn1Flag) -> Key {
    let mut curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
    curve.set_asn1_flag(form);
    PKey::from_ec_key(EcKey::generate(&curve).unwrap()).unwrap()
}

fn fresh_rsa(bits: u32) -> Key {
    PKey::from_rsa(Rsa::generate(bits).unwrap()).unwrap()
}

/// It has the public numbers of `victim`, and the private ones of another key.
pub fn posing_as(victim: &Key) -> Key {
    let (public, own) = (victim.rsa().unwrap(), spare().rsa().unwrap());
    let of_primes = [own.p(), own.q(), own.dmp1(), own.dmq1(), own.iqmp()];
    let [p, q, dp, dq, inverse] = of_primes.map(|number| number.unwrap().to_owned().unwrap());
    let [n, e, d] = [public.n(), public.e(), own.d()].map(|number| number.to_owned().unwrap());
    Rsa::from_private_components(n, e, d, p, q, dp, dq, inverse).unwrap().try_into().unwrap()
}

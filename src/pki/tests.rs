//! The parts of `pki` together. Chains made by other software are tested end to end.

use std::time::Duration;

use openssl::pkey::PKey;
use openssl::rsa::Rsa;
use openssl::symm::Cipher;

use super::challenge::{self, Challenge, Digest};
use super::proxy::{self, Terms};
use super::throwaway::TestPki;
use super::*;
use crate::clock::Timestamp;
use crate::secret::Secret;

const HOUR: Duration = Duration::from_secs(3600);

fn with_key_pem(signer: &Signer, key_pem: &[u8]) -> Result<Credential, PkiError> {
    let mut text = Secret::from(key_pem);
    pem::append(&mut text, pem::CERTIFICATE, signer.chain().leaf().der());
    Credential::from_pem(text)
}

#[test]
fn a_proxy_speaks_for_its_issuer_and_never_outlasts_it() {
    let pki = TestPki::new();
    let first =
        TestPki::proxy(&pki.user("owner"), Terms { lifetime: Some(HOUR), ..Terms::default() });
    let second = TestPki::proxy(&first, Terms { lifetime: Some(9 * HOUR), ..Terms::default() });

    assert_eq!(pki.verified(&second).identity().as_str(), "/O=Procura Demo/CN=owner");
    assert_eq!(second.chain().leaf().not_after(), first.chain().leaf().not_after());
}

#[test]
fn a_limited_proxy_has_only_limited_offspring() {
    let limited =
        TestPki::proxy(&TestPki::new().user("owner"), Terms { limited: true, ..Terms::default() });
    let child = TestPki::proxy(&limited, Terms::default());
    assert_eq!(child.chain().leaf().proxy_kind(), Some(ProxyKind::Limited));
}

#[test]
fn a_remembered_verdict_ends_with_the_chain() {
    let pki = TestPki::new();
    let proxy =
        TestPki::proxy(&pki.user("owner"), Terms { lifetime: Some(HOUR), ..Terms::default() });
    let expires = pki.verified(&proxy).expires();
    for later in [expires, expires + HOUR] {
        assert!(matches!(pki.trust.verify(proxy.chain(), later), Err(Untrusted::Expired { .. })));
    }
}

#[test]
fn a_ca_of_the_same_name_is_not_trusted() {
    let impostor = TestPki::new().user("owner");
    assert!(TestPki::new().trust.verify(impostor.chain(), Timestamp::now()).is_err());
}

#[test]
fn a_stray_proxy_in_a_chain_is_refused() {
    let pki = TestPki::new();
    let stray = TestPki::proxy(&pki.user("other"), Terms::default());
    let certificates = [pki.user("owner").chain().leaf().clone(), stray.chain().leaf().clone()];
    let refusal = pki.trust.verify(&Chain::new(certificates.map(Ok)).unwrap(), Timestamp::now());
    assert!(refusal.unwrap_err().to_string().contains("no part of it"));
}

#[test]
fn a_damaged_crl_shuts_its_ca_out() {
    let pki = TestPki::new();
    let hash = pki.trust.authorities()[0].openssl().unwrap().subject_name_hash();
    std::fs::write(pki.directory.path().join(format!("{hash:08x}.r0")), "cut short").unwrap();
    let trust = TrustStore::load(pki.directory.path()).unwrap();

    let refusal = trust.verify(pki.user("owner").chain(), Timestamp::now());
    assert!(matches!(refusal, Err(Untrusted::CrlUnusable { .. })));
    assert_eq!(trust.unreadable().len(), 1);
}

#[test]
fn openssl_opens_the_keys_that_we_pack() {
    let owner = TestPki::new().user("owner");
    let packed = owner.pack(&"correct horse".into()).unwrap();

    let opened =
        PKey::private_key_from_pem_passphrase(packed.pem().expose(), b"correct horse").unwrap();
    assert!(opened.public_eq(owner.key()));
    assert!(packed.open(&"correct horse".into()).is_ok());
    assert!(matches!(packed.open(&"wrong horse".into()), Err(PkiError::WrongPassphrase)));
}

#[test]
fn we_open_the_keys_that_openssl_packs() {
    let owner = TestPki::new().user("owner");
    let (key, triple_des) = (owner.key(), Cipher::des_ede3_cbc());
    for key_pem in [
        key.private_key_to_pem_pkcs8_passphrase(Cipher::aes_256_cbc(), b"correct").unwrap(),
        key.private_key_to_pem_pkcs8_passphrase(triple_des, b"correct").unwrap(),
        key.ec_key().unwrap().private_key_to_pem_passphrase(triple_des, b"correct").unwrap(),
    ] {
        let credential = with_key_pem(&owner, &key_pem).unwrap();
        assert!(credential.is_encrypted() && credential.open(&"correct".into()).is_ok());
        for wrong in ["", "wrong", "correct\0", &"x".repeat(5000)] {
            // HMAC pads its key with zeros, so PBKDF2 cannot tell a trailing NUL.
            let same_to_pbkdf2 = wrong == "correct\0" && key_pem.starts_with(b"-----BEGIN ENC");
            assert_eq!(credential.open(&wrong.into()).is_ok(), same_to_pbkdf2, "{wrong:?}");
        }
    }
}

#[test]
fn a_plain_key_labelled_as_encrypted_opens_for_no_passphrase() {
    let owner = TestPki::new().user("owner");
    let plain = String::from_utf8(owner.key().private_key_to_pem_pkcs8().unwrap()).unwrap();
    assert!(
        with_key_pem(&owner, plain.replace("PRIVATE", "ENCRYPTED PRIVATE").as_bytes()).is_err()
    );

    let plain =
        String::from_utf8(owner.key().ec_key().unwrap().private_key_to_pem().unwrap()).unwrap();
    let headed =
        plain.replacen("-----\n", "-----\nProc-Type: 4,ENCRYPTED\nDEK-Info: NONE,00\n\n", 1);
    assert!(with_key_pem(&owner, headed.as_bytes()).unwrap().open(&"any guess".into()).is_err());
}

#[test]
fn a_dsa_key_is_refused_before_openssl_reads_it() {
    let owner = TestPki::new().user("owner");
    let dsa = PKey::from_dsa(openssl::dsa::Dsa::generate(1024).unwrap()).unwrap();
    let plain = String::from_utf8(dsa.private_key_to_pem_pkcs8().unwrap()).unwrap();
    let sealed = key::to_pem(&dsa, &"correct".into()).unwrap();
    for key_pem in
        [plain.as_bytes(), plain.replace("PRIVATE", "RSA PRIVATE").as_bytes(), sealed.expose()]
    {
        let refusal = with_key_pem(&owner, key_pem).unwrap().open(&"correct".into());
        assert!(matches!(refusal, Err(PkiError::UnsupportedKey(_))), "{refusal:?}");
    }
}

#[test]
fn a_key_copied_from_a_certificate_proves_nothing() {
    let owner = TestPki::new().ca.issue("owner", &[], key::generate_rsa(2048).unwrap()).unwrap();
    let (real, other) = (owner.key().rsa().unwrap(), Rsa::generate(2048).unwrap());
    let copy = |number: &openssl::bn::BigNumRef| number.to_owned().unwrap();
    let forged =
        openssl::rsa::RsaPrivateKeyBuilder::new(copy(real.n()), copy(real.e()), copy(other.d()));
    let forged =
        Signer::new(owner.chain().clone(), PKey::from_rsa(forged.unwrap().build()).unwrap());

    assert!(owner.prove_possession().is_ok());
    assert!(matches!(forged.unwrap().prove_possession(), Err(PkiError::KeyMismatch(_))));
}

#[test]
fn a_request_yields_its_key_unless_that_is_weak() {
    let read_back = |key| proxy::requested_key(&proxy::request(key).unwrap());
    let (strong, weak) = (key::generate_p256().unwrap(), key::generate_rsa(1024).unwrap());
    assert!(read_back(&strong).unwrap().public_eq(&strong));
    assert!(matches!(read_back(&weak), Err(PkiError::WeakKey { bits: 1024, .. })));
}

#[test]
fn an_answer_fits_one_challenge_and_one_signer() {
    let pki = TestPki::new();
    let (owner, other) = (pki.user("owner"), pki.user("other"));
    let [first, second, third] = [(); 3].map(|()| Challenge::new().unwrap());
    let answer = |challenge: &Challenge| {
        challenge::answer(&owner, Digest::Sha256, challenge.text().as_bytes()).unwrap()
    };
    let (to_first, to_third) = (answer(&first), answer(&third));

    assert!(first.check(owner.chain(), Digest::Sha256, &to_first).is_ok());
    assert!(second.check(owner.chain(), Digest::Sha256, &to_first).is_err());
    assert!(third.check(other.chain(), Digest::Sha256, &to_third).is_err());
    assert!(challenge::answer(&owner, Digest::Sha256, owner.chain().leaf().der()).is_err());
}

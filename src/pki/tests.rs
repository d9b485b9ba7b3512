//! The parts of `pki` together. Chains made by other software are tested end to end.

use std::time::Duration;

use openssl::bn::BigNum;
use openssl::ec::{Asn1Flag, EcGroup, EcKey};
use openssl::nid::Nid;
use openssl::pkey::PKey;
use openssl::rsa::Rsa;
use openssl::symm::Cipher;

use super::challenge::{self, Challenge, Digest};
use super::issue::proxy::{self, Terms};
use super::issue::throwaway::TestPki;
use super::keys::key;
use super::*;
use crate::base::clock::Timestamp;
use crate::base::secret::Secret;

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
fn every_traditional_cipher_opens() {
    let owner = TestPki::new().user("owner");
    let key = owner.key().ec_key().unwrap();
    for cipher in [Cipher::aes_128_cbc(), Cipher::aes_256_cfb128(), Cipher::des_ede3_cbc()] {
        let key_pem = key.private_key_to_pem_passphrase(cipher, b"correct").unwrap();
        let credential = with_key_pem(&owner, &key_pem).unwrap();
        assert!(credential.open(&"correct".into()).is_ok());
        assert!(matches!(credential.open(&"wrong".into()), Err(PkiError::WrongPassphrase)));
    }
}

/// `key` in each form that is read, plain or under the passphrase "correct".
fn every_form(key: &key::PrivateKey) -> Vec<Vec<u8>> {
    let (aes, triple_des) = (Cipher::aes_256_cbc(), Cipher::des_ede3_cbc());
    let pkcs8 = key.private_key_to_pkcs8().unwrap();
    let mut forms = vec![
        key.private_key_to_pem_pkcs8().unwrap(),
        key.private_key_to_pem_pkcs8_passphrase(aes, b"correct").unwrap(),
        key.private_key_to_pem_pkcs8_passphrase(triple_des, b"correct").unwrap(),
        key::to_pem(key, &"correct".into()).unwrap().expose().into(),
    ];
    let own = (key.dsa().is_err()).then(|| key.private_key_to_der().unwrap());
    for der in own.iter().chain([&pkcs8]) {
        let md5 = openssl::hash::MessageDigest::md5();
        let derived = openssl::pkcs5::bytes_to_key(triple_des, md5, b"correct", Some(&[0; 8]), 1);
        let sealed = openssl::symm::encrypt(triple_des, &derived.unwrap().key, Some(&[0; 8]), der);
        let headers: [&[u8]; 2] =
            [b"Proc-Type: 4,ENCRYPTED", b"DEK-Info: DES-EDE3-CBC,0000000000000000"];
        for (headers, der) in [(&[][..], der), (&headers, &sealed.unwrap())] {
            let mut text = Secret::default();
            pem::append_with_headers(&mut text, b"RSA PRIVATE KEY", headers, der);
            forms.push(text.expose().into());
        }
    }
    forms
}

fn number(bits: i32) -> BigNum {
    let mut number = BigNum::from_u32(1).unwrap();
    number.set_bit(bits - 1).unwrap();
    number
}

fn key_on_unnamed_curve() -> key::PrivateKey {
    let mut curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
    curve.set_asn1_flag(Asn1Flag::EXPLICIT_CURVE);
    EcKey::generate(&curve).unwrap().try_into().unwrap()
}

/// No real key: only the sizes of the modulus, both exponents and the primes are chosen.
fn rsa_of_sizes([n, e, d, p]: [i32; 4]) -> key::PrivateKey {
    let [n, e, d, p, q, dp, dq, inverse] = [n, e, d, p, p, p, p, p].map(number);
    Rsa::from_private_components(n, e, d, p, q, dp, dq, inverse).unwrap().try_into().unwrap()
}

#[test]
fn a_costly_private_key_is_refused_in_every_form_before_openssl_reads_it() {
    let open = |form: &[u8]| key::PackedKey::find(form).unwrap().open(&"correct".into());
    for form in every_form(&rsa_of_sizes([2048, 256, 2048, 1024])) {
        open(&form).unwrap();
    }
    let [p, q, g, private, public] = [1024, 160, 2, 160, 2].map(number);
    let dsa = openssl::dsa::Dsa::from_private_components(p, q, g, private, public).unwrap();
    for (key, cause) in [
        (dsa.try_into().unwrap(), "only RSA and EC"),
        (key_on_unnamed_curve(), "name its curve"),
        (rsa_of_sizes([8193, 17, 2048, 1024]), "8192 bits"),
        (rsa_of_sizes([2048, 257, 2048, 1024]), "256 bits"),
        (rsa_of_sizes([2048, 17, 2049, 1024]), "private numbers"),
        (rsa_of_sizes([2048, 17, 2048, 2048]), "private numbers"),
    ] {
        for form in every_form(&key) {
            let refusal = open(&form).unwrap_err().to_string();
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}

#[test]
fn a_costly_public_key_is_not_decoded_unless_the_operator_installed_it() {
    let owner = TestPki::new().user("owner");
    let certified = |key: &key::PrivateKey| {
        let chain = proxy::issue(&owner, key, Terms::default(), Timestamp::now()).unwrap();
        Certificate::from_der(chain.leaf().der()).unwrap()
    };
    assert!(certified(&rsa_of_sizes([8192, 256, 2, 2])).openssl().is_ok());
    for key in
        [key_on_unnamed_curve(), rsa_of_sizes([8193, 17, 2, 2]), rsa_of_sizes([3072, 257, 2, 2])]
    {
        let certificate = certified(&key);
        assert!(matches!(certificate.openssl(), Err(PkiError::UnsupportedKey(_))));
        let no_flags = openssl::x509::verify::X509VerifyFlags::empty();
        trust::store::anchors(std::slice::from_ref(&certificate), no_flags).unwrap();
        assert!(certificate.public_key().is_ok());
    }
    let (mut request, key) = (openssl::x509::X509Req::builder().unwrap(), key_on_unnamed_curve());
    request.set_pubkey(&key).unwrap();
    request.sign(&key, openssl::hash::MessageDigest::sha256()).unwrap();
    let request = request.build().to_der().unwrap();
    assert!(matches!(
        proxy::requested_key(&request, key::RSA_BITS),
        Err(PkiError::UnsupportedKey(_))
    ));
}

#[test]
fn a_key_copied_from_a_certificate_proves_nothing() {
    let owner = TestPki::new().ca.issue("owner", &[], key::generate_rsa(2048).unwrap()).unwrap();
    let (real, other) = (owner.key().rsa().unwrap(), Rsa::generate(2048).unwrap());
    let copy = |number: &openssl::bn::BigNumRef| number.to_owned().unwrap();
    let [p, q] = [other.p(), other.q()].map(|prime| copy(prime.unwrap()));
    let [dp, dq, inverse] = [other.dmp1(), other.dmq1(), other.iqmp()].map(|n| copy(n.unwrap()));
    let forged = Rsa::from_private_components(
        copy(real.n()),
        copy(real.e()),
        copy(other.d()),
        p,
        q,
        dp,
        dq,
        inverse,
    );
    let open = |form: &[u8]| with_key_pem(&owner, form).unwrap().open(&"correct".into());

    assert!(every_form(owner.key()).iter().all(|form| open(form).is_ok()));
    for form in every_form(&forged.unwrap().try_into().unwrap()) {
        assert!(matches!(open(&form), Err(PkiError::KeyMismatch(_))));
    }
}

#[test]
fn each_proxy_must_be_signed_by_the_next_but_no_ca_need_be_known() {
    let (pki, namesakes) = (TestPki::new(), TestPki::new());
    let (owner, namesake) = (pki.user("owner"), namesakes.user("owner"));
    let proxy = TestPki::proxy(&owner, Terms::default());
    let [proxy, owner, namesake] = [&proxy, &owner, &namesake].map(|each| each.chain().leaf());
    let [ca, other_ca] = [&pki, &namesakes].map(|each| &each.trust.authorities()[0]);
    let is_linked = |all: &[&Certificate]| {
        Chain::new(all.iter().map(|&each| Ok(each.clone()))).unwrap().check_links().is_ok()
    };

    assert!(is_linked(&[owner]) && is_linked(&[proxy, owner]) && is_linked(&[proxy, owner, ca]));
    assert!(is_linked(&[owner, other_ca, ca]));
    assert!(!is_linked(&[proxy]) && !is_linked(&[proxy, namesake]));
}

#[test]
fn a_request_yields_its_key_unless_that_is_weak() {
    let read_back = |key| proxy::requested_key(&proxy::request(key).unwrap(), key::RSA_BITS);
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

#[test]
fn a_kept_key_signs_only_for_its_own_chain() {
    let pki = TestPki::new();
    let (owner, other) = (pki.user("owner"), pki.user("other"));
    let kept = owner.without_chain();
    pki.verified(&TestPki::proxy(&kept.with_chain(owner.chain()).unwrap(), Terms::default()));
    assert!(kept.with_chain(other.chain()).is_none());
}

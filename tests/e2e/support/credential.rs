//! A certificate with its key and issuers, and the questions tests ask of one.

use openssl::asn1::{Asn1Time, Asn1TimeRef};
use openssl::pkey::PKey;
use openssl::stack::Stack;
use openssl::symm::Cipher;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::X509VerifyFlags;
use openssl::x509::{X509, X509StoreContext};

use super::draft::PROXY_CERT_INFO;
use super::keys::Key;
use super::{DAY, Draft, Proxy, now};

#[derive(Clone, Debug)]
pub struct Credential {
    pub cert: X509,
    pub key: Key,
    /// Nearest first.
    pub issuers: Vec<X509>,
}

impl Credential {
    pub fn new(mut chain: Vec<X509>, key: Key) -> Self {
        let cert = chain.remove(0);
        let issuers = chain;
        Self { cert, key, issuers }
    }

    pub fn from_pem(pem: &[u8], passphrase: &str) -> Self {
        let key = PKey::private_key_from_pem_passphrase(pem, passphrase.as_bytes()).unwrap();
        Self::new(X509::stack_from_pem(pem).unwrap(), key)
    }

    pub fn proxy(&self, kind: Proxy) -> Self {
        Draft::proxy(self, kind).signed_by(self)
    }

    pub fn chain(&self) -> Vec<X509> {
        [std::slice::from_ref(&self.cert), &self.issuers].concat()
    }

    pub fn is_root(&self) -> bool {
        self.cert.subject_name().to_der().unwrap() == self.cert.issuer_name().to_der().unwrap()
    }

    pub fn cert_pem(&self) -> String {
        pem_of(&self.cert)
    }

    /// The key as `grid-cert-request` leaves it: traditional PEM, under 3DES if it has a passphrase.
    pub fn key_pem(&self, passphrase: &str) -> String {
        let (cipher, secret) = (Cipher::des_ede3_cbc(), passphrase.as_bytes());
        let pem = match (self.key.rsa(), passphrase.is_empty()) {
            (Ok(rsa), true) => rsa.private_key_to_pem(),
            (Ok(rsa), false) => rsa.private_key_to_pem_passphrase(cipher, secret),
            (Err(_), true) => self.key.private_key_to_pem_pkcs8(),
            (Err(_), false) => self.key.private_key_to_pem_pkcs8_passphrase(cipher, secret),
        };
        String::from_utf8(pem.unwrap()).unwrap()
    }

    /// Certificate, key, issuers: the order of a proxy file.
    pub fn pem(&self, passphrase: &str) -> String {
        let issuers: String = self.issuers.iter().map(pem_of).collect();
        self.cert_pem() + &self.key_pem(passphrase) + &issuers
    }

    pub fn starts(&self) -> i64 {
        unix_time(self.cert.not_before())
    }

    pub fn ends(&self) -> i64 {
        unix_time(self.cert.not_after())
    }

    /// Whether the extension is critical, and its DER value.
    pub fn extension(&self, oid: &str) -> Option<(bool, Vec<u8>)> {
        let der = self.cert.to_der().unwrap();
        let (_, parsed) = x509_parser::parse_x509_certificate(&der).unwrap();
        let mut extensions = parsed.extensions().iter();
        let found = extensions.find(|extension| extension.oid.to_id_string() == oid)?;
        Some((found.critical, found.value.to_vec()))
    }

    /// Panics unless the certificate is an RFC 3820 proxy.
    pub fn proxy_kind(&self) -> Proxy {
        let (critical, der) = self.extension(PROXY_CERT_INFO).expect("not a proxy");
        assert!(critical, "proxyCertInfo must be critical");
        let language = yasna::parse_der(&der, |info| {
            info.read_sequence(|info| {
                info.read_optional(|path_length| path_length.read_u64())?;
                info.next().read_sequence(|policy| policy.next().read_oid())
            })
        })
        .unwrap();
        [Proxy::Full, Proxy::Limited, Proxy::Independent]
            .into_iter()
            .find(|kind| kind.language() == language)
            .unwrap_or(Proxy::UnknownLanguage)
    }

    /// Asserts that this is a usable proxy, descended from `ancestor` and trusted through `root`.
    #[track_caller]
    pub fn assert_proxy_of(&self, ancestor: &Self, root: &Self) {
        assert_ne!(self.proxy_kind(), Proxy::UnknownLanguage);
        assert!(self.cert.public_key().unwrap().public_eq(&self.key));
        assert!(self.issuers.contains(&ancestor.cert), "another's proxy");

        let mut store = X509StoreBuilder::new().unwrap();
        store.add_cert(root.cert.clone()).unwrap();
        store.set_flags(X509VerifyFlags::ALLOW_PROXY_CERTS).unwrap();
        let mut issuers = Stack::new().unwrap();
        for issuer in &self.issuers {
            issuers.push(issuer.clone()).unwrap();
        }
        let mut context = X509StoreContext::new().unwrap();
        let (verified, error) = context
            .init(&store.build(), &self.cert, &issuers, |context| {
                Ok((context.verify_cert()?, context.error()))
            })
            .unwrap();
        assert!(verified, "the proxy does not verify: {error}");
    }

    /// Allows two minutes, for a slow machine between issuing and asking.
    #[track_caller]
    pub fn assert_lasts(&self, seconds: i64) {
        let left = self.ends() - now();
        let expected = seconds - 120..=seconds;
        assert!(expected.contains(&left), "{left} s left, not {seconds}");
    }
}

fn pem_of(certificate: &X509) -> String {
    String::from_utf8(certificate.to_pem().unwrap()).unwrap()
}

fn unix_time(time: &Asn1TimeRef) -> i64 {
    let since = Asn1Time::from_unix(0).unwrap().diff(time).unwrap();
    i64::from(since.days) * DAY + i64::from(since.secs)
}

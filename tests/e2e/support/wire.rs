//! MyProxy's messages and the TLS connection that carries them, one step at a time.

use std::io::{Read, Write};
use std::net::TcpStream;

use openssl::hash::MessageDigest;
use openssl::sign::Signer;
use openssl::ssl::{SslRef, SslStream};
use openssl::x509::{X509, X509Req};

use super::keys::Key;
use super::outcome::Failure;
use super::{Credential, Outcome, PASSPHRASE};

/// A request's fields, in the order they are sent.
#[derive(Clone)]
pub struct Request(Vec<(String, String)>);

impl Request {
    pub fn get(username: &str) -> Self {
        Self::new(0, username)
    }

    pub fn put(username: &str) -> Self {
        Self::new(1, username)
    }

    pub fn info(username: &str) -> Self {
        Self::new(2, username).passphrase("DUMMY-PASSPHRASE")
    }

    pub fn destroy(username: &str) -> Self {
        Self::new(3, username).passphrase("DUMMY-PASSPHRASE")
    }

    pub fn change_passphrase(username: &str, new: &str) -> Self {
        Self::new(4, username).with("NEW_PHRASE", new)
    }

    pub fn store(username: &str) -> Self {
        Self::new(5, username).passphrase("")
    }

    pub fn retrieve(username: &str) -> Self {
        Self::new(6, username)
    }

    pub fn trust_roots() -> Self {
        Self::new(7, "").passphrase("").with("TRUSTED_CERTS", 1)
    }

    fn new(command: u8, username: &str) -> Self {
        Self(Vec::new())
            .with("VERSION", "MYPROXYv2")
            .with("COMMAND", command)
            .with("USERNAME", username)
            .passphrase(PASSPHRASE)
            .lifetime(0)
    }

    pub fn passphrase(self, passphrase: &str) -> Self {
        self.with("PASSPHRASE", passphrase)
    }

    pub fn lifetime(self, seconds: i64) -> Self {
        self.with("LIFETIME", seconds)
    }

    pub fn named(self, name: &str) -> Self {
        self.with("CRED_NAME", name)
    }

    /// Sets a field, in place if it is already there.
    pub fn with(mut self, field: &str, value: impl ToString) -> Self {
        match self.0.iter_mut().find(|(name, _)| name == field) {
            Some((_, old)) => *old = value.to_string(),
            None => self.0.push((field.to_owned(), value.to_string())),
        }
        self
    }

    pub fn without(mut self, field: &str) -> Self {
        self.0.retain(|(name, _)| name != field);
        self
    }

    /// Every line with its LF, but no NUL.
    pub fn text(&self) -> String {
        let line = |(name, value): &(String, String)| format!("{name}={value}\n");
        self.0.iter().map(line).collect()
    }

    pub fn bytes(&self) -> Vec<u8> {
        (self.text() + "\0").into_bytes()
    }
}

/// A reply's fields, in the order they came.
#[derive(Debug, PartialEq)]
pub struct Reply(pub Vec<(String, String)>);

impl Reply {
    /// Holds every reply to the form that all clients can read.
    pub fn parse(text: &str) -> Self {
        let well_formed = text.starts_with("VERSION=MYPROXYv2\nRESPONSE=") && text.ends_with('\n');
        assert!(well_formed, "malformed reply: {text:?}");
        let field = |line: &str| {
            let (name, value) = line.split_once('=').expect("a line that is not a field");
            (name.to_owned(), value.to_owned())
        };
        Self(text.lines().map(field).collect())
    }

    pub fn all(&self, field: &str) -> Vec<&str> {
        let matching = self.0.iter().filter(|(name, _)| name == field);
        matching.map(|(_, value)| value.as_str()).collect()
    }

    /// The value of a field that must appear exactly once.
    #[track_caller]
    pub fn field(&self, field: &str) -> &str {
        match self.all(field)[..] {
            [value] => value,
            _ => panic!("expected one {field} in {self:?}"),
        }
    }

    #[track_caller]
    pub fn number(&self, field: &str) -> i64 {
        self.field(field).parse().unwrap()
    }

    fn into_outcome(self) -> Outcome<Self> {
        match self.field("RESPONSE") {
            "0" => Ok(self),
            "1" => {
                let lines: Vec<_> = self.all("ERROR").into_iter().map(String::from).collect();
                assert!(!lines.is_empty(), "an ERROR without a cause");
                Err(Failure::Error(lines))
            }
            "2" => Err(Failure::Challenged(self)),
            other => panic!("unknown response {other}"),
        }
    }
}

/// The two ways to sign a challenge.
#[derive(Clone, Copy, Debug)]
pub enum Method {
    Sha1 = 2,
    Sha256 = 4,
}

impl Method {
    /// The text to sign, out of an AUTHORIZATION reply.
    pub fn challenge(self, reply: &Reply) -> &str {
        let prefix = match self {
            Self::Sha1 => "X509_certificate:",
            Self::Sha256 => "X509_certificate_SHA256:",
        };
        let mut offers = reply.all("AUTHORIZATION_DATA").into_iter();
        let found = offers.find_map(|offer| offer.strip_prefix(prefix));
        found.unwrap_or_else(|| panic!("{self:?} is not offered in {reply:?}"))
    }

    pub fn answer(self, challenge: &str, prover: &Credential) -> Vec<u8> {
        let digest = match self {
            Self::Sha1 => MessageDigest::sha1(),
            Self::Sha256 => MessageDigest::sha256(),
        };
        let mut signer = Signer::new(digest, &prover.key).unwrap();
        let signature = signer.sign_oneshot_to_vec(challenge.as_bytes()).unwrap();
        let length = u32::try_from(signature.len()).unwrap().to_be_bytes();
        let chain = encode_chain(&prover.chain());
        [&[self as u8, 0, 0, 0], &length, &signature[..], &chain].concat()
    }
}

/// A count byte, then each certificate in DER.
pub fn encode_chain(chain: &[X509]) -> Vec<u8> {
    let mut bytes = vec![u8::try_from(chain.len()).unwrap()];
    bytes.extend(chain.iter().flat_map(|cert| cert.to_der().unwrap()));
    bytes
}

/// A request with an empty subject, as some real clients send.
pub fn certificate_request(key: &Key, digest: MessageDigest) -> Vec<u8> {
    let mut request = X509Req::builder().unwrap();
    request.set_pubkey(key).unwrap();
    request.sign(key, digest).unwrap();
    request.build().to_der().unwrap()
}

pub struct Connection {
    stream: SslStream<TcpStream>,
    unread: Vec<u8>,
}

impl Connection {
    /// Takes a stream whose handshake is done, and reads the byte that TLS 1.3 owes.
    pub fn new(stream: SslStream<TcpStream>) -> Outcome<Self> {
        let unread = Vec::new();
        let mut connection = Self { stream, unread };
        if connection.tls().version_str() == "TLSv1.3" {
            match connection.record()?[..] {
                [0] => {}
                ref other => panic!("expected one zero byte after the handshake, got {other:?}"),
            }
        }
        Ok(connection)
    }

    pub fn tls(&self) -> &SslRef {
        self.stream.ssl()
    }

    /// Sends `bytes` as one TLS record, if they fit in one.
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> Outcome<()> {
        Ok(self.stream.write_all(bytes.as_ref())?)
    }

    /// Sends `bytes` and reads the reply, which a server may give before it has read them all.
    pub fn exchange(&mut self, bytes: impl AsRef<[u8]>) -> Outcome<Reply> {
        let sent = self.send(bytes);
        self.reply().and_then(|reply| sent.map(|()| reply))
    }

    /// One TLS record, for tests about how the server writes.
    pub fn record(&mut self) -> Outcome<Vec<u8>> {
        let mut record = vec![0; 16 * 1024];
        match self.stream.read(&mut record)? {
            0 => Err(Failure::Dropped("end of stream".to_owned())),
            length => Ok(record[..length].to_vec()),
        }
    }

    pub fn reply(&mut self) -> Outcome<Reply> {
        Reply::parse(&self.text()?).into_outcome()
    }

    /// Everything up to the next NUL, which is dropped.
    pub fn text(&mut self) -> Outcome<String> {
        loop {
            if let Some(end) = self.unread.iter().position(|&byte| byte == 0) {
                let text = self.take(end)?;
                self.take(1)?;
                return Ok(String::from_utf8(text).unwrap());
            }
            self.fill(self.unread.len() + 1)?;
        }
    }

    pub fn certificate_request(&mut self) -> Outcome<X509Req> {
        self.expect_data()?;
        Ok(X509Req::from_der(&self.der()?).unwrap())
    }

    pub fn chain(&mut self) -> Outcome<Vec<X509>> {
        Ok(self.der_chain()?.iter().map(|der| X509::from_der(der).unwrap()).collect())
    }

    pub fn der_chain(&mut self) -> Outcome<Vec<Vec<u8>>> {
        self.expect_data()?;
        (0..self.take(1)?[0]).map(|_| self.der()).collect()
    }

    /// An ERROR may come wherever data is due. No data starts with the `V` of `VERSION`.
    pub fn expect_data(&mut self) -> Outcome<()> {
        self.fill(1)?;
        if self.unread[0] == b'V' {
            panic!("expected data, got {:?}", self.reply()?);
        }
        Ok(())
    }

    /// Waits for the server to hang up, and says whether it sent close_notify first.
    pub fn closes_cleanly(mut self) -> bool {
        assert!(self.unread.is_empty() && self.record().is_err(), "more data");
        let state = self.stream.get_shutdown();
        state.contains(openssl::ssl::ShutdownState::RECEIVED)
    }

    /// Every certificate and request here is between 256 bytes and 64 KiB long.
    fn der(&mut self) -> Outcome<Vec<u8>> {
        self.fill(4)?;
        match self.unread[..4] {
            [0x30, 0x82, high, low] => self.take(4 + usize::from(u16::from_be_bytes([high, low]))),
            ref other => panic!("not the start of a certificate or request: {other:?}"),
        }
    }

    fn take(&mut self, length: usize) -> Outcome<Vec<u8>> {
        self.fill(length)?;
        Ok(self.unread.drain(..length).collect())
    }

    fn fill(&mut self, length: usize) -> Outcome<()> {
        while self.unread.len() < length {
            let record = self.record()?;
            self.unread.extend(record);
        }
        Ok(())
    }
}

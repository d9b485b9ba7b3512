//! A worker host, written from the two specifications alone. It uses none of Procura's extensions
//! but the encryption and `register-key`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::sync::LazyLock;

use openssl::base64::encode_block;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use openssl::ssl::{Ssl, SslContext, SslMethod, SslStream};
use openssl::symm::{Cipher, Crypter, Mode, decrypt_aead, encrypt_aead};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use super::keys::Key;
use super::now;
use super::process::DEADLINE;

pub type Block = [u8; 16];
pub type Headers = Vec<(&'static str, String)>;

pub fn random() -> Block {
    let mut block = [0; 16];
    openssl::rand::rand_bytes(&mut block).unwrap();
    block
}

pub fn text(block: Block) -> String {
    let digits = hex::encode(block);
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|part| digits.get(part).unwrap()).join("-")
}

#[track_caller]
pub fn block(text: &str) -> Block {
    hex::decode(text.trim().replace('-', "")).unwrap().try_into().unwrap()
}

fn aes(mode: Mode, key: Block, input: &[u8]) -> Block {
    let mut crypter = Crypter::new(Cipher::aes_128_ecb(), mode, &key, None).unwrap();
    crypter.pad(false);
    let mut output = [0; 32];
    crypter.update(input, &mut output).unwrap();
    output[..16].try_into().unwrap()
}

/// One connection, kept open. The server's certificate is not checked.
pub struct Link(BufReader<SslStream<TcpStream>>);

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    headers: Vec<String>,
    pub body: Vec<u8>,
}

impl Link {
    pub fn new(port: u16, source: Ipv4Addr) -> Self {
        static TLS: LazyLock<SslContext> =
            LazyLock::new(|| SslContext::builder(SslMethod::tls_client()).unwrap().build());
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((source, 0)).into()).unwrap();
        socket.connect(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into()).unwrap();
        let socket = TcpStream::from(socket);
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        Self(BufReader::new(Ssl::new(&TLS).unwrap().connect(socket).unwrap()))
    }

    pub fn post(&mut self, path: &str, headers: &Headers, body: &[u8]) -> Answer {
        let fields: String =
            headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let size = body.len();
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: localhost\r\n{fields}Content-Length: {size}\r\n\r\n"
        );
        self.0.get_mut().write_all(&[head.as_bytes(), body].concat()).unwrap();
        let lines = self.0.by_ref().lines().map(Result::unwrap);
        let headers: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        let status = headers[0].split(' ').nth(1).unwrap().parse().unwrap();
        let mut answer = Answer { status, headers, body: Vec::new() };
        answer.body = vec![0; answer.header("Content-Length").unwrap().parse().unwrap()];
        self.0.read_exact(&mut answer.body).unwrap();
        answer
    }
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut fields = self.headers.iter().filter_map(|line| line.split_once(": "));
        fields.find(|(field, _)| field.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    #[track_caller]
    pub fn is(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", String::from_utf8_lossy(&self.body));
        serde_json::from_slice(&self.body).unwrap()
    }

    /// The code of an error of the API, or the message of one of REGISTER.
    #[track_caller]
    pub fn fails(&self, status: u16, why: &str) {
        let body = self.is(status);
        let field = if body["status"] == "error" { "message" } else { "error" };
        assert_eq!(body[field], why, "{body}");
    }
}

#[derive(Clone)]
pub struct Worker {
    pub port: u16,
    pub source: Ipv4Addr,
    pub id: String,
    pub tag: Option<&'static str>,
    pub token: Block,
    /// While there is one, REGISTER is encrypted.
    pub key: Option<Block>,
    pub signing_key: Key,
    /// The proxies passed. The last one is expected to be challenged.
    pub proxies: Vec<String>,
}

impl Worker {
    pub fn new(port: u16, token: &str) -> Self {
        Self {
            port,
            source: Ipv4Addr::LOCALHOST,
            id: text(random()),
            tag: Some("workers"),
            token: block(token),
            key: None,
            signing_key: PKey::generate_ed25519().unwrap(),
            proxies: Vec::new(),
        }
    }

    #[track_caller]
    pub fn enrolled(mut self) -> Self {
        assert_eq!(self.register().is(200)["status"], "registered");
        self.bind().is(200);
        self
    }

    pub fn link(&self) -> Link {
        Link::new(self.port, self.source)
    }

    pub fn tell(&self, message: &Value) -> Answer {
        self.tell_as(&self.id, message)
    }

    /// With the key filed under `owner`.
    pub fn tell_as(&self, owner: &str, message: &Value) -> Answer {
        let mut headers = vec![
            ("GLPI-Agent-ID", self.id.clone()),
            ("Content-Type", "application/json".into()),
            ("Pragma", "no-cache".into()),
        ];
        if !self.proxies.is_empty() {
            headers.push(("GLPI-Proxy-ID", self.proxies.join(",")));
        }
        let (gcm, id, mut body) =
            (Cipher::aes_128_gcm(), self.id.as_bytes(), message.to_string().into_bytes());
        if let Some(key) = &self.key {
            let (nonce, mut tag) = (&random()[..12], [0; 16]);
            let sealed = encrypt_aead(gcm, key, Some(nonce), id, &body, &mut tag).unwrap();
            body = [nonce, &sealed, &tag].concat();
            headers.push(("GLPI-CryptoKey-ID", owner.into()));
        }
        let mut answer = self.link().post("/glpi", &headers, &body);
        assert_eq!(answer.header("GLPI-Agent-ID"), Some(self.id.as_str()));
        if let Some(key) = &self.key
            && (answer.status == 200 || answer.header("GLPI-CryptoKey-ID").is_some())
        {
            let (nonce, rest) = answer.body.split_at(12);
            let (sealed, tag) = rest.split_at(rest.len() - 16);
            answer.body = decrypt_aead(gcm, key, Some(nonce), id, sealed, tag).unwrap();
        }
        answer
    }

    pub fn hello(&self) -> Value {
        json!({"action": "register", "deviceid": "node", "port": 0, "name": "tests", "version": "1", "tag": self.tag})
    }

    /// The third message, for the second.
    pub fn answer_to(&self, reply: &Value) -> Value {
        let secret = aes(Mode::Decrypt, self.token, &block(reply["challenge"].as_str().unwrap()));
        let answer = match secret[8..] == block(self.proxies.last().unwrap_or(&self.id))[8..] {
            true => text(aes(Mode::Encrypt, self.token, &[&secret[..8], &random()[..8]].concat())),
            false => "failure".into(),
        };
        json!({"action": "register", "challenge": answer})
    }

    /// Sends the third message. If that brings a key, checks the server's proof and keeps the key.
    pub fn finish(&mut self, message: &Value) -> Answer {
        let answer = self.tell(message);
        let reply = answer.is(answer.status);
        if reply["crypto"].is_string() {
            let open =
                |field: &Value| aes(Mode::Decrypt, self.token, &block(field.as_str().unwrap()));
            let mut sent = open(&message["challenge"]);
            sent.rotate_left(8);
            assert_eq!(open(&reply["challenge"]), sent);
            self.key = Some(open(&reply["crypto"]));
        }
        answer
    }

    /// Returns the server's last word.
    pub fn register(&mut self) -> Answer {
        let first = self.tell(&self.hello());
        let reply = first.is(first.status);
        if reply["needs"] == "token-validation" {
            self.finish(&self.answer_to(&reply))
        } else {
            first
        }
    }

    pub fn public_key(&self) -> String {
        encode_block(&self.signing_key.raw_public_key().unwrap())
    }

    pub fn bind(&self) -> Answer {
        self.tell(&json!({"action": "register-key", "pk": self.public_key()}))
    }

    pub fn signature(&self, message: &[u8]) -> String {
        let mut signer = Signer::new_without_digest(&self.signing_key).unwrap();
        encode_block(&signer.sign_oneshot_to_vec(message).unwrap())
    }

    pub fn sign(&self, path: &str, time: i64, body: &[u8]) -> Headers {
        let start = format!("rd-api-v1\nPOST\n{path}\n{time}\n");
        let signature = self.signature(&[start.as_bytes(), &openssl::sha::sha256(body)].concat());
        vec![
            ("X-RD-Device-Id", self.id.clone()),
            ("X-RD-Signature", format!("v1.{time}.{signature}")),
        ]
    }

    /// `fields`, and the id.
    pub fn body(&self, mut fields: Value) -> Vec<u8> {
        fields["id"] = json!(self.id);
        fields.to_string().into_bytes()
    }

    pub fn post(&self, path: &str, fields: Value) -> Answer {
        self.post_at(now(), path, fields)
    }

    pub fn post_at(&self, time: i64, path: &str, fields: Value) -> Answer {
        let body = self.body(fields);
        self.link().post(path, &self.sign(path, time, &body), &body)
    }

    pub fn heartbeat(&self) -> Answer {
        self.heartbeat_on(&mut self.link())
    }

    pub fn heartbeat_on(&self, link: &mut Link) -> Answer {
        let body = self.body(json!({"nonce": text(random())}));
        link.post("/api/heartbeat", &self.sign("/api/heartbeat", now(), &body), &body)
    }
}

//! Whole MyProxy commands, built from the steps in [`super::wire`].

use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Public};
use openssl::ssl::{Ssl, SslContext, SslMethod, SslVersion};
use socket2::{Domain, Socket, Type};

use super::keys::{self, Key};
use super::outcome::Failure;
use super::process::DEADLINE;
use super::wire::{Connection, Method, Reply, certificate_request, encode_chain};
use super::{Credential, Draft, Outcome, Proxy, Request};

#[derive(Clone)]
pub struct Client {
    address: SocketAddr,
    credential: Option<Credential>,
    source: Option<Ipv4Addr>,
    tls: Option<SslVersion>,
    with_tickets: bool,
    prover: Option<(Credential, Method)>,
}

impl Client {
    pub fn new(address: SocketAddr, credential: Option<Credential>) -> Self {
        Self { address, credential, source: None, tls: None, with_tickets: false, prover: None }
    }

    /// Connects from another loopback address.
    pub fn from(mut self, source: Ipv4Addr) -> Self {
        self.source = Some(source);
        self
    }

    pub fn without_certificate(self) -> Self {
        Self { credential: None, ..self }
    }

    /// Speaks this version of TLS and no other.
    pub fn with_tickets(self) -> Self {
        Self { with_tickets: true, ..self }
    }

    pub fn tls(mut self, version: SslVersion) -> Self {
        self.tls = Some(version);
        self
    }

    /// Answers a challenge with `prover`.
    pub fn proving(self, prover: &Credential) -> Self {
        self.proving_by(Method::Sha256, prover)
    }

    pub fn proving_by(mut self, method: Method, prover: &Credential) -> Self {
        self.prover = Some((prover.clone(), method));
        self
    }

    /// Connects, and sends nothing after the handshake. The server's certificate is not checked.
    pub fn handshake(&self) -> Outcome<Connection> {
        Connection::new(self.stream()?)
    }

    /// The same caller on the HTTPS port, for requests that curl will not make.
    pub fn on_port(&self, port: u16) -> Self {
        Self { address: (self.address.ip(), port).into(), ..self.clone() }
    }

    pub fn stream(&self) -> Outcome<openssl::ssl::SslStream<TcpStream>> {
        let mut context = SslContext::builder(SslMethod::tls_client()).unwrap();
        // Refusing weak keys and old protocols is the server's job, so the client must offer them.
        context.set_security_level(0);
        // As Globus does, which is how the server knows that it wants TLS 1.3's extra byte.
        if !self.with_tickets {
            context.set_options(openssl::ssl::SslOptions::NO_TICKET);
        }
        context.set_min_proto_version(self.tls).unwrap();
        context.set_max_proto_version(self.tls).unwrap();
        if let Some(credential) = &self.credential {
            context.set_certificate(&credential.cert).unwrap();
            context.set_private_key(&credential.key).unwrap();
            for issuer in &credential.issuers {
                context.add_extra_chain_cert(issuer.clone()).unwrap();
            }
        }
        let socket = Socket::new(Domain::for_address(self.address), Type::STREAM, None)?;
        if let Some(source) = self.source {
            socket.bind(&SocketAddr::from((source, 0)).into())?;
        }
        socket.connect_timeout(&self.address.into(), DEADLINE)?;
        let socket = TcpStream::from(socket);
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(DEADLINE))?;
        socket.set_write_timeout(Some(DEADLINE))?;
        let stream = Ssl::new(&context.build()).unwrap().connect(socket);
        stream.map_err(|error| Failure::Dropped(error.to_string()))
    }

    /// Connects and declines GSI delegation, which leaves the server waiting for a request.
    pub fn connect(&self) -> Outcome<Connection> {
        let mut connection = self.handshake()?;
        connection.send("0")?;
        Ok(connection)
    }

    /// Sends a request, answers a challenge if it can, and stops at the first OK.
    pub fn begin(&self, request: &Request) -> Outcome<(Connection, Reply)> {
        let mut connection = self.connect()?;
        let reply = match (connection.exchange(request.bytes()), &self.prover) {
            (Err(Failure::Challenged(offer)), Some((prover, method))) => {
                connection.exchange(method.answer(method.challenge(&offer), prover))
            }
            (reply, _) => reply,
        }?;
        Ok((connection, reply))
    }

    /// Any command that has a single reply.
    pub fn ask(&self, request: Request) -> Outcome<Reply> {
        Ok(self.begin(&request)?.1)
    }

    pub fn get(&self, request: Request) -> Outcome<Credential> {
        self.get_for_key(request, keys::spare(), MessageDigest::sha256())
    }

    pub fn get_for_key(
        &self,
        request: Request,
        key: Key,
        digest: MessageDigest,
    ) -> Outcome<Credential> {
        let (mut connection, _) = self.begin(&request)?;
        connection.send(certificate_request(&key, digest))?;
        let chain = connection.chain()?;
        connection.reply()?;
        Ok(Credential::new(chain, key))
    }

    /// Delegates a full proxy of the client's own credential, good for seven days.
    pub fn put(&self, request: Request) -> Outcome<()> {
        self.put_from(request, self.credential.as_ref().unwrap())
    }

    pub fn put_from(&self, request: Request, source: &Credential) -> Outcome<()> {
        self.begin_put(&request)?.finish(Draft::proxy(source, Proxy::Full), source)
    }

    pub fn begin_put(&self, request: &Request) -> Outcome<PendingPut> {
        let (mut connection, _) = self.begin(request)?;
        let key = connection.certificate_request()?.public_key().unwrap();
        Ok(PendingPut { connection, key })
    }

    pub fn store(&self, request: Request, pem: &str) -> Outcome<()> {
        let (mut connection, _) = self.begin(&request)?;
        connection.exchange(format!("{pem}\0")).map(drop)
    }

    /// Returns the PEM text, without the blank line that the reference puts after it.
    pub fn retrieve(&self, request: Request) -> Outcome<String> {
        let (mut connection, _) = self.begin(&request)?;
        connection.expect_data()?;
        let pem = connection.text()?;
        connection.reply()?;
        Ok(pem.trim_end().to_owned() + "\n")
    }
}

/// A PUT in which the server has sent its key and waits for a chain.
pub struct PendingPut {
    pub connection: Connection,
    pub key: PKey<Public>,
}

impl PendingPut {
    pub fn finish(mut self, proxy: Draft, source: &Credential) -> Outcome<()> {
        let chain = encode_chain(&proxy.certify(&self.key, source));
        self.connection.exchange(chain).map(drop)
    }
}

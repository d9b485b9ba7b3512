//! A client that costs little: its TLS settings, key and certificate request are made once.
//!
//! Every request is a new connection with a full handshake, for no session is ever offered.

use std::net::{Ipv4Addr, SocketAddr, TcpStream};

use openssl::hash::MessageDigest;
use openssl::ssl::{Ssl, SslContext, SslMethod, SslStream};
use socket2::{Domain, Socket, Type};

use crate::support::client::PendingPut;
use crate::support::outcome::Failure;
use crate::support::process::DEADLINE;
use crate::support::wire::{Connection, Reply, certificate_request};
use crate::support::{Credential, Draft, Outcome, Proxy, Request, keys};

/// What Debian's `myproxy-logon` offers, in its order. Its key share is for the first.
const GLOBUS_GROUPS: &str = "P-384:P-521:P-256:X25519";

#[derive(Clone)]
pub struct Caller {
    context: SslContext,
    credential: Option<Credential>,
    certificate_request: Vec<u8>,
    source: Option<Ipv4Addr>,
}

impl Caller {
    pub fn new(credential: Credential) -> Self {
        Self::holding(Some(credential))
    }

    pub fn anonymous() -> Self {
        Self::holding(None)
    }

    fn holding(credential: Option<Credential>) -> Self {
        let mut context = SslContext::builder(SslMethod::tls_client()).unwrap();
        context.set_groups_list(GLOBUS_GROUPS).unwrap();
        context.set_options(openssl::ssl::SslOptions::NO_TICKET);
        if let Some(credential) = &credential {
            context.set_certificate(&credential.cert).unwrap();
            context.set_private_key(&credential.key).unwrap();
            for issuer in &credential.issuers {
                context.add_extra_chain_cert(issuer.clone()).unwrap();
            }
        }
        let certificate_request = certificate_request(&keys::spare(), MessageDigest::sha256());
        Self { context: context.build(), credential, certificate_request, source: None }
    }

    /// The same caller at another loopback address, of which there are 65,536 to number.
    pub fn at(&self, number: usize) -> Self {
        let [high, low] = u16::try_from(number).unwrap().to_be_bytes();
        Self { source: Some(Ipv4Addr::new(127, high, low, 2)), ..self.clone() }
    }

    pub fn stream(&self, server: SocketAddr) -> Outcome<SslStream<TcpStream>> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        if let Some(source) = self.source {
            socket.bind(&SocketAddr::from((source, 0)).into())?;
        }
        socket.connect(&server.into())?;
        let socket = TcpStream::from(socket);
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(DEADLINE))?;
        let stream = Ssl::new(&self.context).unwrap().connect(socket);
        stream.map_err(|error| Failure::Dropped(error.to_string()))
    }

    /// Leaves the server waiting for a request.
    pub fn connect(&self, server: SocketAddr) -> Outcome<Connection> {
        let mut connection = Connection::new(self.stream(server)?)?;
        connection.send("0")?;
        Ok(connection)
    }

    /// Any command that has a single reply.
    pub fn ask(&self, server: SocketAddr, request: Request) -> Outcome<Reply> {
        self.connect(server)?.exchange(request.bytes())
    }

    /// Panics unless a chain of a new proxy, the stored one and the user's certificate comes back.
    pub fn get(&self, server: SocketAddr, request: Request) {
        let mut connection = self.begin(server, request);
        connection.send(&self.certificate_request).unwrap();
        assert!(connection.der_chain().unwrap().len() >= 3);
        connection.reply().unwrap();
    }

    pub fn put(&self, server: SocketAddr, request: Request) {
        let mut connection = self.begin(server, request);
        let key = connection.certificate_request().unwrap().public_key().unwrap();
        let credential = self.credential.as_ref().unwrap();
        let proxy = Draft::proxy(credential, Proxy::Full);
        PendingPut { connection, key }.finish(proxy, credential).unwrap();
    }

    pub fn store(&self, server: SocketAddr, request: Request, pem: &str) {
        self.begin(server, request).exchange(format!("{pem}\0")).unwrap();
    }

    fn begin(&self, server: SocketAddr, request: Request) -> Connection {
        let mut connection = self.connect(server).unwrap();
        connection.exchange(request.bytes()).unwrap();
        connection
    }
}

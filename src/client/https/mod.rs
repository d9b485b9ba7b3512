//! An HTTPS client for one server, which it verifies as the MyProxy client does, or as a browser does.

pub(super) mod draw;
pub(super) mod error;
pub(super) mod issuer;
pub(super) mod sign_in;
pub(super) mod token;
mod tunnel;

use std::io::Cursor;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{HeaderMap, Method, Request};
use hyper_util::rt::TokioIo;
use openssl::ssl::SslConnector;
use openssl::x509::X509VerifyResult;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_openssl::SslStream;
use url::{Position, Url};

use super::connect::dial;
use super::{Client, Credential, Error};
use crate::pki::TrustStore;
use error::HttpsError;
use tunnel::Tunnel;

const REQUEST_TIME: Duration = Duration::from_secs(30);
const MAX_REPLY_BYTES: usize = 1 << 20;
/// The server is verified when a connection is made, so a CRL counts within this time.
const CONNECTION_LIFE: Duration = Duration::from_secs(3600);

type Sender = SendRequest<Full<Cursor<Vec<u8>>>>;

enum Transport {
    Clear,
    Grid(Box<Client>),
    Web(SslConnector),
}

pub(crate) struct HttpsClient {
    transport: Transport,
    max_reply: usize,
    /// `HOST:PORT`.
    authority: String,
    address: (String, u16),
    tunnel: Option<Tunnel>,
    connection: Option<(Sender, Instant)>,
}

/// From the server itself: nothing that a proxy or an impostor says becomes one of these.
pub(crate) struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl HttpsClient {
    pub fn to(
        host: &str,
        port: u16,
        trust_directory: Option<&Path>,
        own: Option<&Credential>,
    ) -> Result<Self, HttpsError> {
        let mut builder = Client::builder(format!("{host}:{port}"));
        if let Some(directory) = trust_directory {
            builder = builder.trust_directory(directory);
        }
        if let Some(own) = own {
            builder = builder.identity(own);
        }
        if let Some(name) = std::env::var("MYPROXY_SERVER_DN").ok().filter(|name| !name.is_empty())
        {
            builder = builder.server_name(name);
        }
        Self::over(Transport::Grid(builder.build()?.into()), host, port)
    }

    fn over(transport: Transport, host: &str, port: u16) -> Result<Self, HttpsError> {
        let tunnel = Tunnel::from_environment(host, port)?;
        Ok(Self { transport, tunnel, ..Self::in_the_clear(host, port) })
    }

    fn in_the_clear(host: &str, port: u16) -> Self {
        let (authority, address) = (format!("{host}:{port}"), (host.into(), port));
        Self {
            transport: Transport::Clear,
            max_reply: MAX_REPLY_BYTES,
            authority,
            address,
            tunnel: None,
            connection: None,
        }
    }

    pub fn reading_up_to(self, max_reply: usize) -> Self {
        Self { max_reply, ..self }
    }

    /// Never sends a request twice.
    pub async fn send(
        &mut self,
        method: Method,
        path: &str,
        headers: &[(&str, String)],
        body: Vec<u8>,
    ) -> Result<Response, HttpsError> {
        let mut request = Request::builder()
            .method(method)
            .uri(path)
            .header("Host", &self.authority)
            .header("User-Agent", concat!("procura-agent/", env!("CARGO_PKG_VERSION")));
        if headers.iter().all(|(name, _)| *name != "Content-Type") {
            request = request.header("Content-Type", "application/json");
        }
        for (name, value) in headers {
            request = request.header(*name, value);
        }
        let request = request.body(Full::new(Cursor::new(body)));
        let request = request.map_err(|error| HttpsError::Setup(error.to_string()))?;
        let exchange = async {
            let (mut sender, since) = self.connection().await?;
            let response = sender.send_request(request).await.map_err(HttpsError::unreachable)?;
            let (head, body) = response.into_parts();
            let body = Limited::new(body, self.max_reply).collect().await;
            let body = body.map_err(HttpsError::unreachable)?.to_bytes().into();
            self.connection = Some((sender, since));
            Ok(Response { status: head.status.as_u16(), headers: head.headers, body })
        };
        let late = |_| HttpsError::Unreachable(format!("no answer within {REQUEST_TIME:?}"));
        tokio::time::timeout(REQUEST_TIME, exchange).await.map_err(late)?
    }

    async fn connection(&mut self) -> Result<(Sender, Instant), HttpsError> {
        if let Some((mut sender, since)) = self.connection.take()
            && since.elapsed() < CONNECTION_LIFE
            && sender.ready().await.is_ok()
        {
            return Ok((sender, since));
        }
        let socket = match &self.tunnel {
            Some(tunnel) => Some(tunnel.open(&self.authority).await?),
            None => None,
        };
        let (host, port) = &self.address;
        let direct = async || dial(host, *port).await.map_err(HttpsError::unreachable);
        let sender = match (&self.transport, socket) {
            (Transport::Grid(client), socket) => {
                speak(client.verified_stream(socket).await?).await?
            }
            (Transport::Web(tls), Some(socket)) => {
                speak(handshake(tls, host, socket).await?).await?
            }
            (Transport::Web(tls), None) => {
                speak(handshake(tls, host, direct().await?).await?).await?
            }
            (Transport::Clear, _) => speak(direct().await?).await?,
        };
        Ok((sender, Instant::now()))
    }
}

/// One request from the server to another service. The outer error is that no reply came, and the
/// inner that it was no success.
pub(crate) async fn post(
    url: &Url,
    trust: Arc<TrustStore>,
    media_type: &str,
    body: Vec<u8>,
    max_reply: usize,
) -> Result<Result<Vec<u8>, String>, String> {
    let (host, port) = url.host_str().zip(url.port_or_known_default()).ok_or("it has no host")?;
    let exchange = async {
        let mut service = match url.scheme() {
            "http" => HttpsClient::in_the_clear(host, port),
            _ => HttpsClient::to(host, port, None, None)?,
        };
        if let Transport::Grid(client) = &mut service.transport {
            **client = client.clone().with_loaded_trust(trust);
        }
        let (path, headers) = (
            &url[Position::BeforePath..Position::AfterQuery],
            [("Content-Type", media_type.into())],
        );
        service.reading_up_to(max_reply).send(Method::POST, path, &headers, body).await
    };
    Ok(match exchange.await.map_err(|error| error.to_string())? {
        reply if (200..300).contains(&reply.status) => Ok(reply.body),
        reply => Err(format!("it answers {}", reply.status)),
    })
}

/// OpenSSL checks the chain and the name.
async fn handshake(
    tls: &SslConnector,
    host: &str,
    socket: TcpStream,
) -> Result<SslStream<TcpStream>, HttpsError> {
    let ssl = tls.configure().and_then(|it| it.into_ssl(host.trim_matches(['[', ']'])));
    let mut stream =
        ssl.and_then(|ssl| SslStream::new(ssl, socket)).map_err(HttpsError::unreachable)?;
    match (Pin::new(&mut stream).connect().await, stream.ssl().verify_result()) {
        (Ok(()), _) => Ok(stream),
        (Err(error), X509VerifyResult::OK) => Err(HttpsError::unreachable(error)),
        (Err(_), fault) => {
            Err(Error::UntrustedServer(format!("the server {host} is not trusted: {fault}")).into())
        }
    }
}

async fn speak(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> Result<Sender, HttpsError> {
    let (sender, driver) =
        http1::handshake(TokioIo::new(stream)).await.map_err(HttpsError::unreachable)?;
    tokio::spawn(driver);
    Ok(sender)
}

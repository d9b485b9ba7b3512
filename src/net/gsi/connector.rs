//! The client's end of the handshake.

use std::net::IpAddr;
use std::pin::Pin;

use openssl::ssl::{Ssl, SslContext, SslMethod};
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

use super::stream::Socket;
use super::tls::context;
use super::{Channel, ChannelError, Stream};
use crate::pki::{PkiError, Signer};
use crate::protocol::frame::Shape;

#[derive(Clone)]
pub struct Connector(SslContext);

impl Connector {
    /// With no `own` credential, the client is anonymous.
    pub fn new(own: Option<&Signer>) -> Result<Self, PkiError> {
        Ok(Self(context(SslMethod::tls_client(), own)?.build()))
    }

    /// Plain TLS. The peer is not yet trusted: see [`peer_chain`].
    pub async fn handshake(&self, tcp: TcpStream, host: &str) -> Result<Stream, ChannelError> {
        let mut ssl = Ssl::new(&self.0)?;
        if host.parse::<IpAddr>().is_err() {
            ssl.set_hostname(host)?;
        }
        let mut stream = SslStream::new(ssl, Socket::new(tcp))?;
        Pin::new(&mut stream).connect().await.map_err(ChannelError::Handshake)?;
        Ok(Stream(stream))
    }

    /// The peer is not yet trusted: see [`Channel::peer_chain`].
    pub async fn connect(&self, socket: TcpStream, host: &str) -> Result<Channel, ChannelError> {
        let mut channel = Channel::new(self.handshake(socket, host).await?);
        if channel.is_tls_1_3() {
            channel.receive(Shape::Byte, 1).await?;
        }
        Ok(channel)
    }
}

//! The server's end of the handshake.

use std::pin::Pin;
use std::task::{Context, Poll};

use openssl::error::ErrorStack;
use openssl::ssl;
use openssl::ssl::{
    ClientHelloResponse, ErrorCode, Ssl, SslContext, SslMethod, SslOptions, SslRef, SslVersion,
};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_openssl::SslStream;

use super::client_quirks::{self, Software};
use super::stream::Socket;
use super::tls::{SOFTWARE, context};
use super::{ChannelError, Stream};
use crate::base::clock::Timestamp;
use crate::config::TlsVersion;
use crate::pki::{self, PkiError, Signer, TrustStore};

/// The first for which the client has sent a share is taken, since asking for another would cost
/// it a round trip. Where the server chooses, as in TLS 1.2, the cheap ones come first.
const GROUPS: &str =
    "X25519MLKEM768:SecP256r1MLKEM768:SecP384r1MLKEM1024:X25519:P-256:P-384:P-521:X448";

/// A decoded certificate takes this many times the memory of its DER.
const DECODED_SIZE: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Port {
    MyProxy,
    Https,
}

#[derive(Clone)]
pub struct Acceptor {
    context: SslContext,
    /// When the host's chain does.
    pub expires: Timestamp,
}

impl Acceptor {
    /// `host`'s chain is sent with the CAs above it, so that a new client can bootstrap trust.
    pub fn new(host: &Signer, trust: &TrustStore, newest: TlsVersion) -> Result<Self, PkiError> {
        let host = &Signer::new(trust.complete(host.chain())?, host.key().clone())?;
        let mut context = context(SslMethod::tls_server(), Some(host))?;
        context.set_options(SslOptions::CIPHER_SERVER_PREFERENCE);
        // OpenSSL before 3.5 cannot read this list, and keeps its own.
        let _ = context.set_groups_list(GROUPS);
        if newest == TlsVersion::V1_2 {
            context.set_max_proto_version(Some(SslVersion::TLS1_2))?;
        }
        // Globus clients take a session ticket for a message of the protocol.
        context.set_num_tickets(0)?;
        context.set_client_hello_callback(|ssl, _| {
            choose_version(ssl).map(|()| ClientHelloResponse::SUCCESS)
        });
        let context = context.build();
        try_handshake(&context).map_err(|cause| {
            PkiError::malformed("host certificate", format!("a handshake with it fails: {cause}"))
        })?;
        Ok(Self { context, expires: trust.usable_until(host.chain(), Timestamp::now()) })
    }

    /// The peer is not yet trusted: see [`peer_chain`]. `hold` is told of the memory that its
    /// certificates take, as they arrive, and ends the handshake by failing.
    pub async fn accept(
        &self,
        tcp: TcpStream,
        port: Port,
        hold: impl Fn(usize) -> std::io::Result<()>,
    ) -> Result<Stream, ChannelError> {
        let mut ssl = Ssl::new(&self.context)?;
        if port == Port::MyProxy {
            ssl.set_ex_data(SOFTWARE.clone()?, Software::Other);
        }
        let mut stream = SslStream::new(ssl, Socket::new(tcp))?;
        let mut owes_go_ahead = false;
        if port == Port::MyProxy {
            // No early data is accepted, so this only runs the handshake until it is our turn.
            let hello = |stream: Pin<&mut SslStream<_>>, task: &mut Context<'_>| {
                stream.poll_read_early_data(task, &mut [0])
            };
            advance(&mut stream, &hold, hello).await?;
            owes_go_ahead = stream.ssl().version2() == Some(SslVersion::TLS1_3);
        }
        // Globus clients wait for this byte. It says nothing, so it need not wait for their
        // certificates, and goes with our first flight, unless that asked for another key share.
        if owes_go_ahead && stream.ssl().peer_tmp_key().is_ok() {
            let go_ahead = |stream: Pin<&mut SslStream<_>>, task: &mut Context<'_>| {
                stream.poll_write_early_data(task, &[0])
            };
            advance(&mut stream, &hold, go_ahead).await?;
            owes_go_ahead = false;
        }
        advance(&mut stream, &hold, SslStream::poll_accept).await?;
        let mut stream = Stream(stream);
        if owes_go_ahead {
            stream.write_all(&[0]).await?;
        }
        Ok(stream)
    }
}

async fn advance<T>(
    stream: &mut SslStream<Socket>,
    hold: &impl Fn(usize) -> std::io::Result<()>,
    step: impl Fn(Pin<&mut SslStream<Socket>>, &mut Context<'_>) -> Poll<Result<T, ssl::Error>>,
) -> Result<T, ChannelError> {
    let counted = |task: &mut Context<'_>| {
        pki::clear_openssl_errors();
        let progress = step(Pin::new(stream), task);
        hold(DECODED_SIZE * std::mem::take(&mut stream.get_mut().received))?;
        progress.map_err(ChannelError::Handshake)
    };
    std::future::poll_fn(counted).await
}

/// TLS 1.3 brings the go-ahead byte, which other clients than Globus take for an empty reply.
fn choose_version(ssl: &mut SslRef) -> Result<(), ErrorStack> {
    let extension = |number| pki::hello_extension(ssl, number);
    let (software, has_choice) =
        (Software::of(extension), client_quirks::offers_tls_1_2(extension));
    let Some(noted) = ssl.ex_data_mut(SOFTWARE.clone()?) else { return Ok(()) };
    *noted = software;
    if software != Software::Globus && has_choice {
        ssl.set_max_proto_version(Some(SslVersion::TLS1_2))?;
    }
    Ok(())
}

/// OpenSSL takes some chains, such as one with a SHA-1 signature in it, and then will not send them.
fn try_handshake(server: &SslContext) -> Result<(), Box<dyn std::error::Error>> {
    /// Each takes a flight or a socket's buffer further.
    const MAX_TURNS: usize = 64;

    let client = SslContext::builder(SslMethod::tls_client())?.build();
    let (mut accepting, mut connecting) = (Ssl::new(server)?, Ssl::new(&client)?);
    accepting.set_accept_state();
    connecting.set_connect_state();
    let (near, far) = std::os::unix::net::UnixStream::pair()?;
    near.set_nonblocking(true).and(far.set_nonblocking(true))?;
    let mut accepting = openssl::ssl::SslStream::new(accepting, near)?;
    let mut connecting = openssl::ssl::SslStream::new(connecting, far)?;
    pki::clear_openssl_errors();
    for _ in 0..MAX_TURNS {
        let _ = connecting.do_handshake();
        match accepting.do_handshake() {
            Err(error) if [ErrorCode::WANT_READ, ErrorCode::WANT_WRITE].contains(&error.code()) => {
            }
            outcome => return Ok(outcome?),
        }
    }
    Err("it does not finish".into())
}

//! What both ends of the handshake share.

use std::sync::LazyLock;

use openssl::error::ErrorStack;
use openssl::ex_data::Index;
use openssl::ssl::{
    Ssl, SslContextBuilder, SslMethod, SslMode, SslOptions, SslRef, SslSessionCacheMode, SslVersion,
};

use super::client_quirks::Software;
use crate::pki::{self, Certificate, Chain, PkiError, Signer};

/// Forward secrecy and AEADs only. Every TLS 1.3 suite has both.
const TLS_1_2_CIPHERS: &str = "ECDHE+AESGCM:ECDHE+CHACHA20";
/// Has OpenSSL wipe its copy of what it has decrypted. The binding has no name for it.
const CLEANSE_PLAINTEXT: SslOptions = SslOptions::from_bits_retain(1 << 1);

/// Set only on the MyProxy port, where the hello then says more.
pub(super) static SOFTWARE: LazyLock<Result<Index<Ssl, Software>, ErrorStack>> =
    LazyLock::new(Ssl::new_ex_index);

pub(super) fn software(ssl: &SslRef) -> Software {
    let noted = SOFTWARE.as_ref().ok().and_then(|index| ssl.ex_data(*index));
    noted.copied().unwrap_or(Software::Other)
}

pub(super) fn context(
    method: SslMethod,
    own: Option<&Signer>,
) -> Result<SslContextBuilder, PkiError> {
    let mut context = SslContextBuilder::new(method)?;
    context.set_min_proto_version(Some(SslVersion::TLS1_2))?;
    context.set_cipher_list(TLS_1_2_CIPHERS)?;
    context.set_options(SslOptions::NO_TICKET | SslOptions::NO_RENEGOTIATION | CLEANSE_PLAINTEXT);
    context.set_session_cache_mode(SslSessionCacheMode::OFF);
    // One system call for a flight of records, instead of two for each.
    context.set_read_ahead(true);
    context.set_mode(
        SslMode::RELEASE_BUFFERS
            | SslMode::NO_AUTO_CHAIN
            | SslMode::ACCEPT_MOVING_WRITE_BUFFER
            | SslMode::ENABLE_PARTIAL_WRITE,
    );
    // The handshake proves only that the peer holds its certificate's key. `pki`
    // judges the chain afterwards, so one verifier serves every purpose, and a
    // refusal can say why instead of being a bare TLS alert.
    pki::take_peers_unverified(&mut context);
    if let Some(own) = own {
        context.set_certificate(own.chain().leaf().openssl()?)?;
        context.set_private_key(own.key())?;
        for issuer in own.chain().issuers() {
            context.add_extra_chain_cert(issuer.openssl()?.clone())?;
        }
    }
    Ok(context)
}

/// What the peer showed. Only its key has been proved.
pub fn peer_chain(ssl: &SslRef) -> Result<Option<Chain>, PkiError> {
    let Some(leaf) = ssl.peer_certificate() else {
        return Ok(None);
    };
    let others = ssl.peer_cert_chain().into_iter().flatten();
    Chain::new([&*leaf].into_iter().chain(others).map(Certificate::from_openssl)).map(Some)
}

//! How the connection to PostgreSQL is verified.

use openssl::error::ErrorStack;
use openssl::pkey::PKey;
use openssl::ssl::{SslConnector, SslMethod, SslVersion};
use openssl::x509::X509;
use openssl::x509::store::X509StoreBuilder;
use postgres_openssl::MakeTlsConnector;

use crate::base::files::{self, FileError};
use crate::config::DatabaseTls;
use crate::store::StoreError;

pub fn connector(tls: Option<&DatabaseTls>) -> Result<MakeTlsConnector, StoreError> {
    let mut builder =
        SslConnector::builder(SslMethod::tls_client()).map_err(StoreError::unavailable)?;
    let Some(tls) = tls else {
        return Ok(MakeTlsConnector::new(builder.build()));
    };
    builder.set_min_proto_version(Some(SslVersion::TLS1_2)).map_err(StoreError::unavailable)?;
    // A new store, so that these are the only roots.
    builder.set_cert_store(
        roots(files::read_text(&tls.roots)?.expose()).ok().flatten().ok_or_else(|| {
            FileError::invalid(&tls.roots, "sslrootcert must hold certificates in PEM")
        })?,
    );
    if let Some((certificate, key)) = &tls.identity {
        builder
            .set_certificate_chain_file(certificate)
            .map_err(|error| FileError::invalid(certificate, error))?;
        // OpenSSL's own reader would ask the terminal for a passphrase.
        let file = files::read(key)?;
        PKey::private_key_from_pem_passphrase(file.expose(), b"")
            .or_else(|_| PKey::private_key_from_der(file.expose()))
            .and_then(|key| builder.set_private_key(&key))
            .map_err(|_| FileError::invalid(key, "sslkey must be sslcert's key, unencrypted"))?;
    }
    let (mut connector, checks_host_name) =
        (MakeTlsConnector::new(builder.build()), tls.checks_host_name);
    connector.set_callback(move |connection, _| {
        connection.set_verify_hostname(checks_host_name);
        Ok(())
    });
    Ok(connector)
}

fn roots(pem: &[u8]) -> Result<Option<openssl::x509::store::X509Store>, ErrorStack> {
    let (mut store, certificates) = (X509StoreBuilder::new()?, X509::stack_from_pem(pem)?);
    let is_empty = certificates.is_empty();
    certificates.into_iter().try_for_each(|certificate| store.add_cert(certificate))?;
    Ok((!is_empty).then(|| store.build()))
}

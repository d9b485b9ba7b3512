//! Getting attributes from a VO's servers. The server does it with this code too.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::address::Address;
use super::builder::Builder;
use super::{Client, Credential, Error, off_thread};
use crate::base::clock::Timestamp;
use crate::net::gsi::Connector;
use crate::pki::Signer;
use crate::pki::issue::proxy;
use crate::pki::voms::{self, AttributeCertificate};
use crate::protocol::voms::{Dialect, Query, VomsReply, VomsRequest, VomsServer, Vomses};

/// For each server, both dialects included.
pub(crate) const ANSWER_TIME: Duration = Duration::from_secs(5);
const MAX_SERVERS_TRIED: usize = 6;
const MAX_REPLY_BYTES: usize = 128 << 10;

/// Servers that last answered in XML, which spares the next request a handshake.
static SPEAK_XML: Mutex<BTreeSet<(String, u16)>> = Mutex::new(BTreeSet::new());
const MAX_REMEMBERED: usize = 1024;

impl Client {
    /// One that only asks VOs, and so has no MyProxy server.
    pub(crate) fn for_vos(trust_directory: Option<&Path>) -> Result<Self, Error> {
        let builder =
            trust_directory.into_iter().fold(Self::builder("unused"), Builder::trust_directory);
        builder.build()
    }

    /// `proxy` itself if its leaf has attributes, and otherwise a proxy of it that has.
    pub(crate) async fn ensure_attributes(
        &self,
        proxy: Credential,
        wanted: &VomsRequest,
    ) -> Result<Credential, Error> {
        if wanted.names.is_empty()
            || !AttributeCertificate::all_in(proxy.0.chain().leaf())?.is_empty()
        {
            return Ok(proxy);
        }
        let left = proxy.0.chain().not_after().since(Timestamp::now());
        self.proxy_with_attributes(&proxy, wanted, left).await
    }

    /// Asks each VO, as `source`, at the servers that this machine's `vomses` names.
    pub(crate) async fn proxy_with_attributes(
        &self,
        source: &Credential,
        wanted: &VomsRequest,
        lifetime: Duration,
    ) -> Result<Credential, Error> {
        let queries = wanted.queries().map_err(|error| Error::Invalid(error.to_string()))?;
        let (paths, signer, bits) = (self.vomses.clone(), source.0.clone(), self.key_bits);
        let (vomses, mut all) = (off_thread(move || Ok(Vomses::load(&paths))).await?, Vec::new());
        for query in &queries {
            let servers = vomses.named(query.alias());
            if servers.is_empty() {
                let places: Vec<_> =
                    self.vomses.iter().map(|path| path.display().to_string()).collect();
                let ignored: String = vomses
                    .ignored
                    .iter()
                    .take(3)
                    .map(|fault| format!("\nIgnored: {fault}"))
                    .collect();
                return Err(Error::Invalid(format!(
                    "no VOMS server is known for {}; add its line to {}, or set VOMS_USERCONF{ignored}",
                    query.alias(),
                    places.join(" or ")
                )));
            }
            all.push(self.ask_vo(&signer, query, &servers, lifetime).await?);
        }
        let extensions = voms::extension(&all)?.into_iter().collect();
        let terms = proxy::Terms { lifetime: Some(lifetime), limited: false, extensions };
        off_thread(move || Ok(Credential(proxy::create(&signer, bits, terms, Timestamp::now())?)))
            .await
    }

    /// Tries `servers` in order. The error is [`Error::Refused`] if any of them refused.
    pub(crate) async fn ask_vo(
        &self,
        holder: &Signer,
        query: &Query,
        servers: &[&VomsServer],
        lifetime: Duration,
    ) -> Result<AttributeCertificate, Error> {
        let client = Self { connector: Connector::new(Some(holder))?, ..self.clone() };
        let (mut causes, mut was_refused) = (Vec::new(), false);
        for server in servers.iter().take(MAX_SERVERS_TRIED) {
            let asked =
                client.ask_server(server, |dialect| dialect.request(query, server, lifetime));
            let cause = match timeout(ANSWER_TIME, asked).await {
                Ok(Ok(VomsReply::Granted(der))) => match check_granted(&der, holder, query, server)
                {
                    Ok(granted) => return Ok(granted),
                    Err(cause) => {
                        was_refused = true;
                        cause
                    }
                },
                Ok(Ok(VomsReply::Refused(reason))) => {
                    was_refused = true;
                    format!("it refuses: {reason}")
                }
                Ok(Err(error)) => error.to_string(),
                Err(_) => format!("it did not answer within {ANSWER_TIME:?}"),
            };
            causes.push(format!("the VOMS server {server} of {}: {cause}", query.alias()));
        }
        Err(if was_refused { Error::Refused } else { Error::Connection }(causes.join("\n")))
    }

    /// A server that does not speak a dialect hangs up, or sends no document.
    async fn ask_server(
        &self,
        server: &VomsServer,
        request: impl Fn(Dialect) -> String,
    ) -> Result<VomsReply, Error> {
        let key = (server.host.clone(), server.port);
        let dialects = match SPEAK_XML.lock().contains(&key) {
            true => [Dialect::Xml, Dialect::Rest],
            false => [Dialect::Rest, Dialect::Xml],
        };
        for dialect in dialects {
            if let Some(reply) = self.exchange(server, &request(dialect)).await? {
                let mut known = SPEAK_XML.lock();
                known.remove(&key);
                if dialect == Dialect::Xml && known.len() < MAX_REMEMBERED {
                    known.insert(key);
                }
                return Ok(reply);
            }
        }
        Err(Error::Connection(
            "it gives no answer as VOMS does; it may not trust the credential's CA".into(),
        ))
    }

    async fn exchange(
        &self,
        server: &VomsServer,
        request: &str,
    ) -> Result<Option<VomsReply>, Error> {
        let address = Address { host: server.host.clone(), port: server.port };
        let (mut stream, chain) = self.unverified_stream(&address, None).await?;
        let (trust, subject) = (self.trust.clone(), server.subject.clone());
        off_thread(move || match trust.for_chain(&chain)?.verify(&chain, Timestamp::now()) {
            Ok(chain) if chain.identity().is_mapped_as(subject.as_bytes()) => Ok(()),
            Ok(chain) => Err(Error::UntrustedServer(format!(
                "it is \"{}\", and vomses expects \"{subject}\"",
                chain.identity()
            ))),
            Err(fault) => Err(Error::UntrustedServer(format!("it is not trusted: {fault}"))),
        })
        .await?;

        let mut received = Vec::with_capacity(8192);
        let mut is_open = stream.write_all(request.as_bytes()).await.is_ok();
        while is_open && received.len() <= MAX_REPLY_BYTES {
            is_open = stream.read_buf(&mut received).await.is_ok_and(|count| count > 0);
            // Only where a document could end, so that a trickle of bytes costs little.
            let tail = received.trim_ascii_end();
            if (!is_open || tail.ends_with(b"</voms>") || tail.ends_with(b"</vomsans>"))
                && let Some(reply) = VomsReply::parse(&received)
            {
                return Ok(Some(reply));
            }
        }
        Ok(None)
    }
}

/// Its signature is for whoever relies on it to check. Here the connection vouches for it.
fn check_granted(
    der: &[u8],
    holder: &Signer,
    query: &Query,
    server: &VomsServer,
) -> Result<AttributeCertificate, String> {
    let granted = AttributeCertificate::from_der(der).map_err(|error| error.to_string())?;
    if granted.vo != server.vo || !granted.is_held_by(holder.chain()) {
        Err("its answer is about another VO or another certificate".into())
    } else if granted.not_after <= Timestamp::now() {
        Err(format!("its answer expired on {}; check the clocks", granted.not_after))
    } else if let Some(fqan) = query.missing(server, &granted.fqans) {
        Err(format!("it does not grant {fqan}"))
    } else {
        Ok(granted)
    }
}

impl Credential {
    /// The VOMS attributes that it carries, such as `/cms/Role=NULL/Capability=NULL`.
    /// They are not verified, so they prove nothing about somebody else's credential.
    pub fn fqans(&self) -> Vec<String> {
        let all = AttributeCertificate::all_for(self.0.chain()).unwrap_or_default();
        all.into_iter().flat_map(|each| each.fqans).collect()
    }

    /// When it must be replaced: at its own end, or that of the attributes that were made for it.
    pub(crate) fn renew_by(&self) -> Timestamp {
        let all = AttributeCertificate::all_in(self.0.chain().leaf()).unwrap_or_default();
        all.iter().map(|each| each.not_after).fold(self.0.chain().not_after(), Ord::min)
    }
}

//! A whole site in a temporary directory: CA, host, user, config and server.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tempfile::TempDir;

use crate::base::clock::Timestamp;
use crate::base::files;
use crate::base::secret::Secret;
use crate::client::{Client, Credential};
use crate::net::gsi::locations::CredentialFiles;
use crate::pki::issue::throwaway::ThrowawayCa;
use crate::pki::keys::key;
use crate::pki::{Signer, TrustStore, VerifiedChain};
use crate::server::Options;

pub const USERNAME: &str = "demo";
/// No secret: it is printed, and guards a credential that nothing else trusts.
pub const PASSPHRASE: &str = "demo-passphrase";
const STORED_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

const CONFIG: &str = r#"accepted_credentials       "/O=Procura Demo/*"
authorized_retrievers      "*"
authorized_renewers        "/O=Procura Demo/*"
default_renewers           "none"
authorized_key_retrievers  "/O=Procura Demo/*"
trusted_retrievers         "/O=Procura Demo/*"
default_trusted_retrievers "none"
cert_dir                   certificates
https_listen               127.0.0.1:0
"#;

/// Its files are removed when it is dropped.
pub struct DemoSite {
    directory: TempDir,
    user: Signer,
}

impl DemoSite {
    pub fn create() -> Result<Self, Box<dyn Error>> {
        // RSA throughout: Globus tools cannot make a proxy under an EC signature.
        let ca = ThrowawayCa::new(&key::generate_rsa(key::RSA_BITS)?)?;
        let issue = |name, hosts: &[&str]| ca.issue(name, hosts, key::generate_rsa(key::RSA_BITS)?);
        let host = issue("localhost", &["localhost", "127.0.0.1"])?;
        let site = Self {
            directory: TempDir::with_prefix("procura-demo-")?,
            user: issue("Demo User", &[])?,
        };

        files::create_private_directory(&site.trust_directory())?;
        ca.install(&site.trust_directory())?;
        for (name, signer) in [("host.pem", &host), ("user.pem", &site.user)] {
            files::create_private(
                &site.path().join(name),
                signer.pack(&Secret::default())?.pem().expose(),
            )?;
        }
        files::create_private(&site.path().join("server.config"), CONFIG.as_bytes())?;
        Ok(site)
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    fn trust_directory(&self) -> PathBuf {
        self.path().join("certificates")
    }

    pub fn server_options(&self, port: u16) -> Options {
        Options {
            config: self.path().join("server.config"),
            storage: self.path().join("store"),
            host: Some("127.0.0.1".into()),
            port,
            key_bits: key::RSA_BITS,
            voms_directory: self.path().join("vomsdir"),
            trust_directory: self.trust_directory(),
            host_credential: CredentialFiles::both_in(self.path().join("host.pem")),
        }
    }

    /// What a scientist does once a week.
    pub async fn store_credential(&self, server: &str) -> Result<(), Box<dyn Error>> {
        let user = Credential(self.user.clone());
        let client = Client::builder(server)
            .trust_directory(self.trust_directory())
            .identity(&user)
            .build()?;
        Ok(client.upload(USERNAME).delegate(&user, STORED_LIFETIME, PASSPHRASE).await?)
    }

    /// What a portal with no certificate of its own does at each login.
    pub async fn fetch_proxy(
        &self,
        server: &str,
        passphrase: &str,
    ) -> Result<VerifiedChain, Box<dyn Error>> {
        let client = Client::builder(server).trust_directory(self.trust_directory()).build()?;
        let Credential(proxy) = client.get(USERNAME).passphrase(passphrase).send().await?;
        Ok(TrustStore::load(&self.trust_directory())?.verify(proxy.chain(), Timestamp::now())?)
    }
}

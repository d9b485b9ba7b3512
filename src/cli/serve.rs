//! `procura serve`.

use std::path::PathBuf;
use std::process::ExitCode;

use tracing::Level;

use super::{Failure, logging};
use crate::gsi::locations::{self, CredentialFiles};
use crate::protocol::DEFAULT_PORT;
use crate::server::{Options, Server};

#[derive(clap::Args)]
#[command(after_help = "Environment:\n  \
    X509_CERT_DIR   trusted CAs [default: /etc/grid-security/certificates]\n  \
    X509_USER_CERT  host certificate [default: /etc/grid-security/hostcert.pem]\n  \
    X509_USER_KEY   host key [default: /etc/grid-security/hostkey.pem]")]
pub struct Serve {
    /// Config file [default: /etc/myproxy-server.config]
    #[arg(short, long, value_name = "CONFIG")]
    config: Option<PathBuf>,
    /// Directory for the store, created if absent [default: /var/lib/myproxy]
    #[arg(short, long, value_name = "STORAGE_DIR")]
    storage: Option<PathBuf>,
    /// Host name or address to listen on [default: all]
    #[arg(short, long, value_name = "HOST")]
    listen: Option<String>,
    /// TCP port; 0 lets the system choose
    #[arg(short, long, env = "MYPROXY_SERVER_PORT", default_value_t = DEFAULT_PORT)]
    port: u16,
    /// Also log connections that end before their request does
    #[arg(short, long)]
    verbose: bool,
}

impl Serve {
    pub fn run(self) -> Result<ExitCode, Failure> {
        logging::to_stderr(if self.verbose { Level::DEBUG } else { Level::INFO });
        actix::System::new().block_on(async {
            Server::start(self.options()).await?.run().await;
            Ok(ExitCode::SUCCESS)
        })
    }

    fn options(self) -> Options {
        Options {
            config: self.config.unwrap_or_else(default_config),
            storage: self.storage.unwrap_or_else(default_storage),
            host: self.listen,
            port: self.port,
            trust_directory: locations::trust_directory(),
            host_credential: CredentialFiles::of_host(),
        }
    }
}

pub fn default_config() -> PathBuf {
    first_existing("/etc/myproxy-server.config", &[], "etc/myproxy-server.config")
}

pub fn default_storage() -> PathBuf {
    first_existing("/var/lib/myproxy", &["/var/myproxy"], "var/myproxy")
}

fn first_existing(usual: &str, older: &[&str], under_globus: &str) -> PathBuf {
    let globus = locations::from_env("GLOBUS_LOCATION").map(|root| root.join(under_globus));
    let mut candidates = [&usual].into_iter().chain(older).map(PathBuf::from).chain(globus);
    candidates.find(|path| path.exists()).unwrap_or_else(|| usual.into())
}

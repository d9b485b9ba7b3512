//! `procura serve`.

pub mod daemon;

use std::io;
use std::path::{PathBuf, absolute};
use std::process::ExitCode;

use socket2::SockRef;

use super::output::logging;
use super::{Failure, block_on};
use crate::config::Config;
use crate::net::gsi::locations::{self, CredentialFiles};
use crate::protocol::DEFAULT_PORT;
use crate::server::{Options, Server, inetd};

#[derive(clap::Args)]
pub struct Serve {
    #[command(flatten)]
    server: ServerFlags,
    /// Also log connections that end before their request does
    #[arg(short, long)]
    verbose: bool,
}

impl Serve {
    pub fn run(self) -> Result<ExitCode, Failure> {
        if inetd::has_started_us() {
            return self.server.refuse_inetd();
        }
        logging::to_stderr(logging::level(self.verbose));
        block_on(async {
            Server::start(self.server.options()?).await?.run().await;
            Ok(ExitCode::SUCCESS)
        })
    }
}

#[derive(clap::Args)]
#[command(after_help = "Environment:\n  \
    X509_CERT_DIR   trusted CAs [default: /etc/grid-security/certificates]\n  \
    X509_USER_CERT  host certificate [default: /etc/grid-security/hostcert.pem]\n  \
    X509_USER_KEY   host key [default: /etc/grid-security/hostkey.pem]")]
pub struct ServerFlags {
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
}

impl ServerFlags {
    /// Under inetd standard error is the client's socket, so the advice goes to syslog.
    pub fn refuse_inetd(self) -> Result<ExitCode, Failure> {
        let options = self.options()?;
        let syslog = Config::load(&options.config).map(|config| config.syslog).unwrap_or_default();
        logging::to_syslog(logging::level(false), syslog)?;
        tracing::error!("{}", inetd::ADVICE);
        if let Err(error) = block_on(inetd::tell_the_client(&options)) {
            tracing::warn!("the client could not be told: {error}");
        }
        if SockRef::from(&io::stderr())
            .local_addr()
            .is_ok_and(|address| address.as_socket().is_some())
        {
            return Ok(ExitCode::FAILURE);
        }
        Err(inetd::ADVICE.into())
    }

    /// Paths are made absolute, for a daemon and for admin commands run from elsewhere.
    pub fn options(self) -> io::Result<Options> {
        let host = CredentialFiles::of_host();
        Ok(Options {
            config: absolute(self.config.unwrap_or_else(locations::default_config))?,
            storage: absolute(self.storage.unwrap_or_else(locations::default_storage))?,
            host: self.listen,
            port: self.port,
            key_bits: locations::key_bits().map_err(io::Error::other)?,
            voms_directory: locations::voms_directory(),
            trust_directory: absolute(locations::trust_directory())?,
            host_credential: CredentialFiles {
                certificate: absolute(host.certificate)?,
                key: absolute(host.key)?,
            },
        })
    }
}

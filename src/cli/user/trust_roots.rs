//! `procura get-trustroots`, and the same work for `-T` and `-b`.

use std::process::ExitCode;

use super::remote::{self, Remote};
use super::{identity, say};
use crate::cli::output::logging;
use crate::cli::stock::Run;
use crate::cli::{Failure, block_on, complain};
use crate::client::Client;
use crate::client::bootstrap::{self, TrustGap};
use crate::net::gsi::locations;
use crate::protocol::TrustRoots;

#[derive(Default, clap::Args)]
pub struct TrustFlags {
    /// Trust the server's CA even though your trust directory lacks it, and install the server's trusted CAs
    #[arg(short, long)]
    pub bootstrap: bool,
    /// Print only errors and fingerprints
    #[arg(short, long)]
    pub quiet: bool,
}

impl TrustFlags {
    /// Makes the trust directory good enough to reach the server, where the user has allowed that.
    pub async fn clear_the_way(&self, anonymous: &Client) -> Result<(), Failure> {
        let directory = locations::trust_directory_to_fill();
        match anonymous.look_for_obstacle().await.map_err(remote::explain)? {
            Some(TrustGap::Stranger(stranger))
                if self.bootstrap || !locations::trust_directory().exists() =>
            {
                complain("Bootstrapping MyProxy server root of trust.");
                complain(format_args!("New trusted MyProxy server: {}", stranger.server()));
                for (ca, _) in stranger.authorities() {
                    complain(format_args!(
                        "New trusted CA ({:08x}.0): {}\n  SHA-256 fingerprint: {}",
                        ca.openssl()?.subject_name_hash(),
                        ca.subject(),
                        ca.fingerprint()
                    ));
                }
                stranger.accept(&directory)?;
            }
            Some(TrustGap::StaleCrl) => {
                complain("The CRL of the server's CA has expired; fetching the server's own.");
                install(
                    anonymous.trust_roots_despite_stale_crls().await.map_err(remote::explain)?,
                    true,
                )?;
            }
            Some(TrustGap::Stranger(_)) => {
                // This sends nothing, and fails with the particulars.
                anonymous.trust_roots().await.map_err(|why| {
                    format!(
                        "Error authenticating:\n\
                         The CA that signed the myproxy-server's certificate is untrusted.\n\
                         If you want to trust the CA, re-run with the -b option.\n{why}"
                    )
                })?;
            }
            None => {}
        }
        Ok(())
    }
}

pub fn install(roots: Option<TrustRoots>, quiet: bool) -> Result<(), Failure> {
    let Some(roots) = roots else {
        tracing::warn!("The server has no trust roots to send.");
        return Ok(());
    };
    let directory = locations::trust_directory_to_fill();
    bootstrap::install(&roots, &directory)?;
    if !quiet {
        say(format_args!("Trust roots have been installed in {}.", directory.join("").display()))?;
    }
    Ok(())
}

#[derive(clap::Args)]
#[command(
    after_help = "With no trust directory at all, the server's own CA is trusted first, and its fingerprint printed."
)]
pub struct GetTrustRoots {
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    trust: TrustFlags,
}

impl Run for GetTrustRoots {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure> {
        logging::for_a_user(verbose);
        let (own, why_anonymous) = identity::find_if_any();
        block_on(async {
            self.trust.clear_the_way(&self.remote.client(None)?).await?;
            let own = own.as_ref().map(|own| &own.credential);
            let roots =
                self.remote.with_or_without(own, async |client| client.trust_roots().await).await;
            let roots = roots.map_err(|failure| {
                let failure = identity::with_reason(failure, why_anonymous.as_ref());
                remote::with_verdict("Failed to receive trustroots.", &failure)
            })?;
            install(roots, self.trust.quiet)?;
            Ok(ExitCode::SUCCESS)
        })
    }
}

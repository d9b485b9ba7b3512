//! `procura check`: what is wrong with an installation, or is about to be.
//!
//! Everything is loaded by the code that the server loads it with. Nothing is
//! written, and no call-out is run. The site's services are tried.

mod certificates;
mod config;
mod modes;
mod record;
mod report;
mod services;
mod store;
mod unit;
mod voms;

pub use record::{Fault, examine};
pub use report::{Finding, Kind, Report, Severity};

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use super::{AdminError, Installation, Location};
use crate::base::account;
use crate::base::clock::Timestamp;
use crate::base::files::FileError;
use crate::store::StoreError;

pub const USUAL_NOTICE_DAYS: u16 = 30;

/// `notice` is how long before its end a certificate is reported.
///
/// The error is that this account may not look, so that any finding would be a guess.
pub async fn run(location: &Location, notice: Duration) -> Result<Report, FileError> {
    let mut report = Report::default();
    let installation = match Installation::find(location).await {
        Ok(installation) => installation,
        Err(AdminError::Store(StoreError::File(error)))
            if error.cause.kind() == ErrorKind::PermissionDenied
                && account::assumed().is_none() =>
        {
            return Err(error);
        }
        Err(error) => {
            let cure = "Give the storage directory to the server's account; restart a server that is stuck.";
            report.add(Severity::Error, &location.storage(), error, cure);
            Installation::of_environment(location)
        }
    };
    Ok(inspect(report, &installation, notice, Records::Read).await)
}

/// For a caller that has the store open, and can [`examine`] the records as it reads them.
pub async fn all_but_records(installation: &Installation, notice: Duration) -> Report {
    inspect(Report::default(), installation, notice, Records::Skipped).await
}

#[derive(PartialEq, Eq)]
enum Records {
    Read,
    Skipped,
}

async fn inspect(
    mut report: Report,
    installation: &Installation,
    notice: Duration,
    records: Records,
) -> Report {
    report.server_is_running = installation.server_is_running;
    let now = Timestamp::now();
    let window = certificates::ExpiryWindow { now, soon: now + notice };

    let config = config::check(&mut report, &installation.config);
    // All else would be judged by defaults that the server does not use.
    if std::fs::File::open(&installation.config)
        .is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
    {
        return report;
    }
    let trust =
        certificates::check_trust(&mut report, &installation.trust_directory, &config, window)
            .map(Arc::new);
    certificates::check_host(&mut report, installation, trust.as_deref(), window);
    certificates::check_issuer(&mut report, &installation.config, &config, window);
    certificates::check_tpm_trust(&mut report, &config);
    voms::check(&mut report, &config, installation, trust.as_deref());
    services::check(&mut report, &config, installation, trust.as_ref()).await;
    let directory = installation.directory(&config);
    if config.database.is_none() {
        store::check_key_is_apart(&mut report, &directory);
    }
    if store::check(&mut report, &directory).await && records == Records::Read {
        store::check_records(&mut report, &directory, trust.as_deref(), now).await;
    }
    unit::check(&mut report, installation, &config);
    report.findings.sort_by_key(|finding| std::cmp::Reverse(finding.severity));
    report
}

//! `procura check`: what is wrong with an installation, or is about to be.
//!
//! Everything is loaded by the code that the server loads it with. Nothing is
//! written, and no call-out is run.

mod certificates;
mod config;
mod modes;
mod report;
mod store;

pub use report::{Finding, Report, Severity};

use std::time::Duration;

use crate::admin::{Installation, Location};
use crate::clock::Timestamp;

/// `notice` is how long before its end a certificate is reported.
pub async fn run(location: &Location, notice: Duration) -> Report {
    let mut report = Report::default();
    let installation = Installation::find(location).await.unwrap_or_else(|error| {
        let cure = "Run this as root or as the server's account; restart a server that is stuck.";
        report.add(Severity::Error, &location.storage(), error, cure);
        Installation::of_environment(location)
    });
    report.server_is_running = installation.server_is_running;
    let now = Timestamp::now();
    let horizon = certificates::Horizon { now, soon: now + notice };

    let config = config::check(&mut report, &installation.config);
    let trust = certificates::check_trust(&mut report, &installation.trust_directory, horizon);
    certificates::check_host(&mut report, &installation.host, trust.as_ref(), horizon);
    certificates::check_issuer(&mut report, &installation.config, &config, horizon);
    store::check(&mut report, &installation.directory(&config), trust.as_ref(), now).await;
    report.findings.sort_by_key(|finding| std::cmp::Reverse(finding.severity));
    report
}

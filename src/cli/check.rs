//! `procura check`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use super::output::json;
use super::{block_on, complain};
use crate::admin::Location;
use crate::admin::check::{self, Finding, Report, Severity};
use crate::base::files;
use crate::base::text::Text;

/// A trust directory has about a hundred CAs, and a store any number of credentials.
const ITEMS_SHOWN: usize = 3;
/// What monitoring systems read as "unknown".
const NOT_REPORTED: u8 = 3;

#[derive(clap::Args)]
#[command(
    after_help = "It asks the running server for its files, or else its systemd unit, or else reads the same environment as serve.\n\n\
    Exit status: 0 all is well, 1 warnings, 2 errors, 3 it could not look, or not write the report."
)]
pub struct Check {
    /// Config file [default: the running server's, or /etc/myproxy-server.config]
    #[arg(short, long, value_name = "CONFIG")]
    config: Option<PathBuf>,
    /// The server's storage directory [default: /var/lib/myproxy]
    #[arg(short, long, value_name = "STORAGE_DIR")]
    storage: Option<PathBuf>,
    /// Warn of certificates that end within this many days
    #[arg(long, default_value_t = check::USUAL_NOTICE_DAYS)]
    days: u16,
    /// Print nothing unless there is a warning or an error
    #[arg(short, long)]
    quiet: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn run(self) -> ExitCode {
        let location = Location { storage: self.storage, config: self.config };
        let notice = Duration::from_secs(u64::from(self.days) * 86_400);
        let report = match block_on(check::run(&location, notice)) {
            Ok(report) => report,
            Err(denied) => return cannot_look(files::parent(&denied.path), self.json),
        };
        let (code, status) = match report.findings.iter().map(|each| each.severity).max() {
            None | Some(Severity::Note) => (0, "ok"),
            Some(Severity::Warning) => (1, "warning"),
            Some(Severity::Error) => (2, "error"),
        };
        let out = &mut io::stdout().lock();
        let written = if self.quiet && code == 0 {
            Ok(())
        } else if self.json {
            let Report { server_is_running, findings, .. } = &report;
            let report = serde_json::json!({
                "status": status, "server_is_running": server_is_running, "findings": findings,
            });
            json::write(out, &report)
        } else {
            write(out, status, &report)
        };
        match written {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                complain(format_args!("procura: {error}"));
                NOT_REPORTED.into()
            }
            _ => code.into(),
        }
    }
}

fn cannot_look(storage: &Path, as_json: bool) -> ExitCode {
    let problem = "this account may not look there, so nothing was checked";
    let (path, cure) =
        (storage.display().to_string(), "Run this with sudo, or as the server's account.");
    let out = &mut io::stdout().lock();
    let _ = if as_json {
        let finding = Finding {
            severity: Severity::Error,
            path,
            line: None,
            problem: problem.into(),
            items: Vec::new(),
            cure,
        };
        json::write(
            out,
            &serde_json::json!({ "status": "unknown", "server_is_running": null, "findings": [finding] }),
        )
    } else {
        writeln!(out, "UNKNOWN: {path}: {problem}. {cure}")
    };
    NOT_REPORTED.into()
}

/// The summary comes first, since monitoring systems show only that line.
fn write(out: &mut impl Write, status: &str, report: &Report) -> io::Result<()> {
    let [errors, warnings, notes] =
        [Severity::Error, Severity::Warning, Severity::Note].map(|each| report.count(each));
    let server = if report.server_is_running { "running" } else { "not running" };
    writeln!(
        out,
        "{}: errors {errors}, warnings {warnings}, notes {notes}; the server is {server}",
        status.to_uppercase()
    )?;
    for Finding { severity, path, line, problem, items, cure } in &report.findings {
        let severity = format!("{severity:?}").to_lowercase();
        let line = line.map(|line| format!(":{line}")).unwrap_or_default();
        writeln!(out, "\n{severity}: {}", Text::from(format!("{path}{line}: {problem}")))?;
        for item in items.iter().take(ITEMS_SHOWN) {
            writeln!(out, "    {}", Text::from(item.as_str()))?;
        }
        if items.len() > ITEMS_SHOWN {
            writeln!(out, "    and {} more, which --json lists", items.len() - ITEMS_SHOWN)?;
        }
        writeln!(out, "  {cure}")?;
    }
    Ok(())
}

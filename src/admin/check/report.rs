//! Findings, each with a severity, a place and a cure.

use std::fmt::Display;
use std::path::Path;

use serde::Serialize;

use crate::base::files::FileError;
use crate::config::Diagnostic;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Worth knowing, and normal on many sites.
    Note,
    /// Probably a mistake, or it will become an error.
    Warning,
    /// The server will not start, turns away callers that it should serve, or is unsafe.
    Error,
}

/// These field names are what `--json` prints.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    pub severity: Severity,
    pub path: String,
    pub line: Option<usize>,
    pub problem: String,
    /// The CAs, files or credentials that share the problem.
    pub items: Vec<String>,
    pub cure: &'static str,
}

#[derive(Debug, Default)]
pub struct Report {
    pub server_is_running: bool,
    pub findings: Vec<Finding>,
    /// Those that the server must reach.
    pub(super) files: Vec<std::path::PathBuf>,
}

impl Report {
    pub fn count(&self, severity: Severity) -> usize {
        self.findings.iter().filter(|finding| finding.severity == severity).count()
    }

    pub(super) fn add(
        &mut self,
        severity: Severity,
        path: &Path,
        problem: impl Display,
        cure: &'static str,
    ) {
        let diagnostic = Diagnostic { path: path.into(), line: None, text: problem.to_string() };
        self.add_diagnostic(severity, diagnostic, cure);
    }

    pub(super) fn add_error(&mut self, error: FileError, cure: &'static str) {
        self.add_diagnostic(Severity::Error, error.into(), cure);
    }

    pub(super) fn add_diagnostic(
        &mut self,
        severity: Severity,
        diagnostic: Diagnostic,
        cure: &'static str,
    ) {
        let Diagnostic { path, line, text: problem } = diagnostic;
        let path = path.display().to_string();
        let finding = Finding { severity, path, line, problem, items: Vec::new(), cure };
        if !self.findings.contains(&finding) {
            self.findings.push(finding);
        }
    }

    /// Files `item` under the one finding for its kind, however many there come to be.
    pub(super) fn add_item(&mut self, kind: &Kind, path: &Path, item: impl Display) {
        let (Kind(severity, problem, cure), path) = (*kind, path.display().to_string());
        let is_same = |known: &&mut Finding| known.problem == problem && known.path == path;
        match self.findings.iter_mut().find(is_same) {
            Some(finding) => finding.items.push(item.to_string()),
            None => {
                let (problem, items) = (problem.into(), vec![item.to_string()]);
                self.findings.push(Finding { severity, path, line: None, problem, items, cure });
            }
        }
    }
}

/// A problem that many things may share, and its cure.
#[derive(Clone, Copy)]
pub struct Kind(pub Severity, pub &'static str, pub &'static str);

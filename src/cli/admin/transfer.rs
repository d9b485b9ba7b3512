//! `procura admin import` and `export`.

use std::path::Path;
use std::process::ExitCode;

use super::Context;
use crate::admin::Admin;
use crate::cli::{Failure, exit_code};

pub async fn import(context: &Context, directory: &Path) -> Result<ExitCode, Failure> {
    let report = Admin::import(&context.location, directory).await?;
    context.print(&report, |out| {
        warn(&report.warnings());
        writeln!(out, "{}", report.summary(directory))
    })?;
    Ok(exit_code(report.is_complete()))
}

pub async fn export(context: &Context, directory: &Path) -> Result<ExitCode, Failure> {
    let report = Admin::export(&context.location, directory).await?;
    context.print(&report, |out| {
        warn(&report.warnings());
        writeln!(out, "{}", report.summary(directory))
    })?;
    Ok(exit_code(report.is_complete()))
}

fn warn(lines: &[String]) {
    lines.iter().for_each(|line| tracing::warn!("{line}"));
}

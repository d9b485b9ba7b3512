//! `procura furnish`: what goes beside the binary in an installation, made from the commands' own
//! definitions so that it cannot fall behind them.

mod config_page;
mod examples;

#[cfg(test)]
pub(super) use examples::EXAMPLES;

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{ArgGroup, Command};
use clap_complete::{Generator, Shell};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::Failure;
use super::stock::programs::PROGRAMS;
use crate::base::files::{AtPath, FileError};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const SOURCE: &str = concat!("Procura ", env!("CARGO_PKG_VERSION"));
/// A prefix of their own keeps the clients' names off `PATH`, where MyProxy's may be.
const CLIENTS: &str = "lib/procura";

#[derive(clap::Args)]
pub struct PackageFiles {
    /// The directory that holds bin/procura
    prefix: PathBuf,
}

impl PackageFiles {
    pub fn run(self, procura: Command) -> Result<ExitCode, Failure> {
        let (prefix, clients) = (&self.prefix, &self.prefix.join(CLIENTS));
        let binary = prefix.join("bin/procura");
        fs::metadata(&binary).at(&binary)?;
        document(prefix, "procura", "1", procura.clone())?;
        let page = prefix.join(format!("share/man/man5/{}.5", config_page::NAME));
        write(&page, |out| out.write_all(config_page::render(SOURCE).as_bytes()))?;
        for program in PROGRAMS {
            let name = program.name;
            let command = program.command().version(VERSION);
            if name == "myproxy-server" || name.starts_with("myproxy-admin-") {
                link(&prefix.join("sbin"), name, "../bin/procura")?;
                document(prefix, name, "8", command)?;
            } else {
                link(&clients.join("bin"), name, "../../../bin/procura")?;
                document(clients, name, "1", command)?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Never replaces a file, which might be MyProxy's own program.
fn link(directory: &Path, name: &str, target: &str) -> Result<(), FileError> {
    let path = directory.join(name);
    if fs::read_link(&path).is_ok_and(|present| present == Path::new(target)) {
        return Ok(());
    }
    fs::create_dir_all(directory).and_then(|()| symlink(target, &path)).at(&path)
}

fn document(
    prefix: &Path,
    name: &'static str,
    section: &str,
    command: Command,
) -> Result<(), FileError> {
    let mut offered = without_hidden(name, &command).bin_name(name);
    offered.build();
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let share = prefix.join("share");
    for (shell, path) in [
        (Shell::Bash, format!("bash-completion/completions/{name}")),
        (Shell::Zsh, format!("zsh/site-functions/_{name}")),
        (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
    ] {
        write(&share.join(path), |out| shell.try_generate(&offered, out))?;
    }
    write_pages(&share.join(format!("man/man{section}")), section, &command)
}

/// Completions would offer hidden flags and subcommands too, and clap cannot remove them.
fn without_hidden(name: &'static str, command: &Command) -> Command {
    // Flags may refer to groups by name.
    let groups = command.get_groups().map(|group| ArgGroup::new(group.get_id()).multiple(true));
    Command::new(name)
        .version(VERSION)
        .groups(groups)
        .args(command.get_arguments().filter(|flag| !flag.is_hide_set()))
        .subcommands(command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set()))
}

fn write_pages(directory: &Path, section: &str, command: &Command) -> Result<(), FileError> {
    // No date, so that builds are reproducible. Unquoted, the empty field would vanish.
    let page = Man::new(command.clone().version(VERSION))
        .section(section)
        .date("\"\"")
        .source(SOURCE)
        .manual("Procura Manual");
    let mut examples = Roff::new();
    for (place, (line, purpose)) in
        examples::of(command.get_bin_name().unwrap_or(command.get_name())).into_iter().enumerate()
    {
        if place == 0 {
            examples.control("SH", ["EXAMPLES"]);
        }
        examples.control("TP", []).text([bold(line)]).text([roman(purpose)]);
    }
    write(&directory.join(page.get_filename()), |out| {
        page.render(out).and_then(|()| examples.to_writer(out))
    })?;
    command
        .get_subcommands()
        .filter(|subcommand| !subcommand.is_hide_set())
        .try_for_each(|subcommand| write_pages(directory, section, subcommand))
}

fn write(
    path: &Path,
    render: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
) -> Result<(), FileError> {
    let mut text = Vec::new();
    render(&mut text)
        .and_then(|()| path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::write(path, text))
        .at(path)
}

//! The subcommands of `procura`, and where the program starts.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Command, CommandFactory, FromArgMatches, Parser};
use nix::sys::resource::{Resource, setrlimit};

use super::stock::programs::{PROGRAMS, Program};
#[cfg(feature = "server")]
use super::{admin::tasks::AdminCommand, agent, check, demo, package_files, serve, ticket};
use super::{conclude, user};

/// A repository for X.509 credentials that issues short-lived proxies, compatible with MyProxy
#[derive(Parser)]
#[command(name = "procura", version)]
enum Procura {
    /// Run the server in the foreground
    #[cfg(feature = "server")]
    Serve(serve::Serve),
    /// Try it out: a throw-away CA, user and server on loopback
    #[cfg(feature = "server")]
    Demo(demo::Demo),
    /// Say what is wrong with the config, certificates and store, or is about to be
    #[cfg(feature = "server")]
    Check(check::Check),
    /// Look after the store, whether or not a server is running on it
    #[cfg(feature = "server")]
    Admin(AdminCommand),
    /// Enrol this host with a token or a TPM, and keep its proxy files fresh
    #[cfg(feature = "server")]
    Agent(agent::Agent),
    /// Make a ticket with which a portal vouches for a user, or a portal's key
    #[cfg(feature = "server")]
    Ticket(ticket::Ticket),
    /// Write man pages, shell completions and MyProxy's names into an installation
    #[command(name = "furnish", hide = true)]
    #[cfg(feature = "server")]
    PackageFiles(package_files::PackageFiles),
    /// Show whose a proxy or certificate is, its type, its chain and its time left
    Inspect(user::inspect::Inspect),
}

/// The whole program. No part of the library's API.
pub fn main() -> ExitCode {
    if let Err(error) = forbid_core_dumps() {
        return conclude("procura: cannot turn core dumps off: ", Err(error.into()));
    }
    let called_as = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    if let Some(program) = called_as.file_name().and_then(Program::named) {
        return program.main(std::env::args_os());
    }
    if let Some(program) =
        std::env::args_os().nth(1).and_then(|word| Program::for_subcommand(&word))
    {
        return program.main_as_subcommand(std::env::args_os().skip(1));
    }
    let outcome = match Procura::from_arg_matches(&command().get_matches())
        .unwrap_or_else(|usage| usage.exit())
    {
        #[cfg(feature = "server")]
        Procura::Serve(serve) => serve.run(),
        #[cfg(feature = "server")]
        Procura::Demo(demo) => demo.run(),
        #[cfg(feature = "server")]
        Procura::Check(check) => Ok(check.run()),
        #[cfg(feature = "server")]
        Procura::Admin(admin) => admin.run(),
        #[cfg(feature = "server")]
        Procura::Agent(agent) => agent.run(),
        #[cfg(feature = "server")]
        Procura::Ticket(ticket) => ticket.run(),
        #[cfg(feature = "server")]
        Procura::PackageFiles(package_files) => package_files.run(command()),
        Procura::Inspect(inspect) => inspect.run(),
    };
    conclude("procura: ", outcome)
}

/// The users' commands are listed here, but [`main`] hands them their own arguments.
fn command() -> Command {
    Procura::command().subcommands(PROGRAMS.iter().filter_map(Program::as_subcommand))
}

/// Every command handles keys or passphrases. The limit alone does not stop a
/// dump into a pipe, and the flag also keeps the account's other processes from tracing this one.
fn forbid_core_dumps() -> nix::Result<()> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
    nix::sys::prctl::set_dumpable(false)
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_command_has_clashing_flags() {
        super::command().debug_assert();
    }
}

#[cfg(test)]
#[test]
fn each_example_on_a_man_page_is_a_valid_command() {
    for (line, _) in package_files::EXAMPLES {
        let (plain, quoted) =
            line.split_once(" '").map_or((*line, None), |(plain, rest)| (plain, Some(rest)));
        let words: Vec<_> = plain.split(' ').chain(quoted).collect();
        let stock = Program::named(words[0].as_ref()).map(Program::command);
        stock.unwrap_or_else(command).try_get_matches_from(words).unwrap();
    }
}

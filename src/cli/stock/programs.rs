//! The list of programs, and reading flags as they do.

use std::ffi::{OsStr, OsString};
use std::process::ExitCode;

use clap::{Arg, ArgAction, ArgMatches, Command};

use super::Run;
#[cfg(feature = "server")]
use super::{admin, server};
use crate::cli::{Failure, conclude, user};

/// One of MyProxy's programs.
pub struct Program {
    pub name: &'static str,
    /// What it is called after `procura`.
    subcommand: Option<&'static str>,
    about: &'static str,
    flags: fn(Command) -> Command,
    run: fn(&ArgMatches) -> Result<ExitCode, Failure>,
}

pub const PROGRAMS: &[Program] = &[
    #[cfg(feature = "server")]
    Program::of::<server::MyProxyServer>(
        "myproxy-server",
        "Run the credential repository as a daemon",
    ),
    #[cfg(feature = "server")]
    Program::of::<admin::Query>("myproxy-admin-query", "List, lock or remove stored credentials"),
    #[cfg(feature = "server")]
    Program::of::<admin::Load>(
        "myproxy-admin-load-credential",
        "Store a certificate and key from files",
    ),
    #[cfg(feature = "server")]
    Program::of::<admin::ChangePass>(
        "myproxy-admin-change-pass",
        "Change a stored credential's passphrase",
    ),
    Program::of::<user::init::Init>(
        "myproxy-init",
        "Store a proxy of your certificate on a server",
    )
    .also("init"),
    Program::of::<user::logon::Logon>("myproxy-logon", "Get a proxy from a server").also("logon"),
    Program::of::<user::logon::Logon>("myproxy-get-delegation", "Get a proxy from a server"),
    Program::of::<user::manage::Info>("myproxy-info", "List your credentials on a server")
        .also("info"),
    Program::of::<user::manage::Destroy>(
        "myproxy-destroy",
        "Remove a credential of yours from a server",
    )
    .also("destroy"),
    Program::of::<user::manage::ChangePassPhrase>(
        "myproxy-change-pass-phrase",
        "Change the passphrase of a credential of yours",
    )
    .also("change-pass-phrase"),
    Program::of::<user::store::Store>(
        "myproxy-store",
        "Store your certificate and key themselves on a server",
    )
    .also("store"),
    Program::of::<user::retrieve::Retrieve>(
        "myproxy-retrieve",
        "Get a stored certificate and key back",
    )
    .also("retrieve"),
    Program::of::<user::trust_roots::GetTrustRoots>(
        "myproxy-get-trustroots",
        "Install the CAs that a server trusts",
    )
    .also("get-trustroots"),
];

impl Program {
    const fn of<P: Run>(name: &'static str, about: &'static str) -> Self {
        let run =
            |matches: &ArgMatches| P::from_arg_matches(matches)?.run(matches.get_flag("verbose"));
        Self { name, subcommand: None, about, flags: P::augment_args, run }
    }

    const fn also(self, subcommand: &'static str) -> Self {
        Self { subcommand: Some(subcommand), ..self }
    }

    pub fn for_subcommand(word: &OsStr) -> Option<&'static Self> {
        PROGRAMS
            .iter()
            .find(|program| program.subcommand.is_some_and(|subcommand| word == subcommand))
    }

    pub fn as_subcommand(&self) -> Option<Command> {
        Some(self.command().name(self.subcommand?))
    }

    pub fn named(name: &OsStr) -> Option<&'static Self> {
        PROGRAMS.iter().find(|program| name == program.name)
    }

    /// Reads flags as `getopt_long` does: the last of a repeat wins, long ones may be cut short,
    /// and a value may begin with a hyphen.
    pub fn command(&self) -> Command {
        let flag = |short, long, action, help| {
            Arg::new(long).short(short).long(long).action(action).help(help).help_heading(None)
        };
        (self.flags)(Command::new(self.name))
            .about(self.about)
            .version(concat!("version MYPROXYv2 (Procura ", env!("CARGO_PKG_VERSION"), ")"))
            .args_override_self(true)
            .infer_long_args(true)
            .mut_args(|flag| {
                let takes_value = flag.get_action().takes_values()
                    && flag.get_num_args().is_none_or(|count| count.takes_values());
                flag.allow_hyphen_values(takes_value)
            })
            .arg(flag('v', "verbose", ArgAction::SetTrue, "Say more"))
            .arg(flag('u', "usage", ArgAction::HelpShort, "Print help"))
    }

    pub fn main(&self, arguments: impl Iterator<Item = OsString>) -> ExitCode {
        crate::cli::output::logging::note_stock_name();
        self.parse_and_run(self.command(), arguments)
    }

    pub fn main_as_subcommand(&self, arguments: impl Iterator<Item = OsString>) -> ExitCode {
        let name = format!("procura {}", self.subcommand.unwrap_or_default());
        self.parse_and_run(self.command().bin_name(name), arguments)
    }

    /// Every failure is status 1, a mistake in the flags included.
    fn parse_and_run(
        &self,
        command: Command,
        arguments: impl Iterator<Item = OsString>,
    ) -> ExitCode {
        match command.try_get_matches_from(arguments) {
            Ok(matches) => conclude("", (self.run)(&matches)),
            Err(usage) => crate::cli::exit_code(usage.print().is_ok() && !usage.use_stderr()),
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_program_has_clashing_flags() {
        super::PROGRAMS.iter().for_each(|program| program.command().debug_assert());
    }
}

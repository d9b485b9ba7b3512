//! The names of MyProxy's programs, to which this binary answers through symlinks.

mod admin;
mod server;

use std::ffi::OsStr;
use std::process::ExitCode;

use clap::{Arg, ArgAction, ArgMatches, Args, Command};

use super::{Failure, conclude};

/// One of MyProxy's programs.
pub struct Program {
    pub name: &'static str,
    about: &'static str,
    flags: fn(Command) -> Command,
    run: fn(&ArgMatches) -> Result<ExitCode, Failure>,
}

/// A program's own flags, and what it does with them.
trait Run: Args {
    fn run(self, verbose: bool) -> Result<ExitCode, Failure>;
}

pub const PROGRAMS: &[Program] = &[
    Program::of::<server::MyProxyServer>(
        "myproxy-server",
        "Run the credential repository as a daemon",
    ),
    Program::of::<admin::Query>("myproxy-admin-query", "List, lock or remove stored credentials"),
    Program::of::<admin::Load>(
        "myproxy-admin-load-credential",
        "Store a certificate and key from files",
    ),
    Program::of::<admin::ChangePass>(
        "myproxy-admin-change-pass",
        "Change a stored credential's passphrase",
    ),
];

impl Program {
    const fn of<P: Run>(name: &'static str, about: &'static str) -> Self {
        let run =
            |matches: &ArgMatches| P::from_arg_matches(matches)?.run(matches.get_flag("verbose"));
        Self { name, about, flags: P::augment_args, run }
    }

    pub fn named(name: &OsStr) -> Option<&'static Self> {
        PROGRAMS.iter().find(|program| name == program.name)
    }

    /// Reads flags as `getopt_long` does: the last of a repeat wins, and long ones may be cut short.
    pub fn command(&self) -> Command {
        let flag = |short, long, action, help| {
            Arg::new(long).short(short).long(long).action(action).help(help)
        };
        (self.flags)(Command::new(self.name))
            .about(self.about)
            .version(concat!("version MYPROXYv2 (Procura ", env!("CARGO_PKG_VERSION"), ")"))
            .args_override_self(true)
            .infer_long_args(true)
            .arg(flag('v', "verbose", ArgAction::SetTrue, "Say more"))
            .arg(flag('u', "usage", ArgAction::HelpShort, "Print help"))
    }

    /// Every failure is status 1, a mistake in the flags included.
    pub fn main(&self) -> ExitCode {
        match self.command().try_get_matches() {
            Ok(matches) => conclude("", (self.run)(&matches)),
            Err(usage) => super::exit_code(usage.print().is_ok() && !usage.use_stderr()),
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

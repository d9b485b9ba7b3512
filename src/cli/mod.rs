//! Arguments, prompts and printing. No rules.

mod demo;
mod logging;
mod serve;

use std::process::ExitCode;

use clap::Parser;

/// Whatever stops a command. It is printed, and the exit status is 1.
type Failure = Box<dyn std::error::Error>;

/// A repository for X.509 credentials that issues short-lived proxies, compatible with MyProxy
#[derive(Parser)]
#[command(name = "procura", version)]
enum Procura {
    /// Run the server in the foreground
    Serve(serve::Serve),
    /// Try it out: a throw-away CA, user and server on loopback
    Demo(demo::Demo),
}

/// The whole program. No part of the library's API.
pub fn main() -> ExitCode {
    let outcome = match Procura::parse() {
        Procura::Serve(serve) => serve.run(),
        Procura::Demo(demo) => demo.run(),
    };
    outcome.unwrap_or_else(|failure| {
        eprintln!("procura: {failure}");
        ExitCode::FAILURE
    })
}

//! `procura admin console`.

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use super::Context;
use crate::admin::console::{self, LINK_LIFETIME, Link};
use crate::cli::{Failure, complain};

#[derive(clap::Args)]
pub struct Console {
    /// End every link and session instead, on every server
    #[arg(long)]
    sign_out_all: bool,
}

impl Console {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        if self.sign_out_all {
            console::sign_out_everybody(&context.location).await?;
            let done = serde_json::json!({ "signed_out": true });
            context.print(&done, |out| writeln!(out, "Every link and session has ended."))?;
        } else {
            let link = Link::make(&context.location).await?;
            context.print(&link, |out| writeln!(out, "{}", *link.url))?;
            if io::stdout().is_terminal() {
                let minutes = LINK_LIFETIME.as_secs() / 60;
                complain(format_args!(
                    "It works once, within {minutes} minutes, for whoever has it."
                ));
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

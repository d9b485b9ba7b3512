//! `procura admin change-pass`.

use std::process::ExitCode;

use super::Context;
use crate::admin::Absent;
use crate::base::secret::Secret;
use crate::base::text::Text;
use crate::cli::Failure;
use crate::cli::input::prompt::Prompt;
use crate::cli::input::values;
use crate::protocol::CredentialId;

#[derive(clap::Args)]
#[command(
    after_help = "It asks for the current passphrase and then the new one. An empty one is none."
)]
pub struct ChangePass {
    /// The credential's username [default: $LOGNAME]
    #[arg(short = 'l', long)]
    username: Option<Text>,
    /// The credential's name
    #[arg(short = 'k', long, value_name = "NAME")]
    credname: Option<Text>,
    #[command(flatten)]
    prompt: Prompt,
}

impl ChangePass {
    pub async fn run(self, context: &Context) -> Result<ExitCode, Failure> {
        let id =
            CredentialId::new(self.username.map_or_else(values::login_name, Ok)?, self.credname);
        let admin = context.open(Absent::Fail).await?;
        let stored = admin.credential(&id).await?;
        // A script sends both lines, whether or not there is a passphrase now.
        let old = match stored.record.has_passphrase() || self.prompt.from_stdin {
            true => self.prompt.ask("Enter (current) MyProxy pass phrase:")?,
            false => Secret::default(),
        };
        let new = self.prompt.ask_new("Enter new MyProxy pass phrase:")?;
        admin.change_passphrase(&stored, &old, &new).await?;
        context.print(&serde_json::json!({ "changed": [id] }), |out| {
            writeln!(out, "Pass phrase changed.")
        })?;
        Ok(ExitCode::SUCCESS)
    }
}

//! Adding VOMS attributes, which `voms-proxy-init` does.

use std::io;
use std::process::{Command, Stdio};

use crate::base::clock::Timestamp;
use crate::cli::Failure;
use crate::client::Credential;
use crate::net::gsi::locations;

#[derive(clap::Args)]
pub struct Voms {
    /// Add this VO's attributes, by running voms-proxy-init; may be repeated
    #[arg(short = 'm', long, value_name = "VO")]
    voms: Vec<String>,
}

impl Voms {
    pub fn is_wanted(&self) -> bool {
        !self.voms.is_empty()
    }

    /// Works in a private directory, so a failure leaves no proxy without its attributes behind.
    pub fn add_attributes(&self, proxy: Credential) -> Result<Credential, Failure> {
        if !self.is_wanted() {
            return Ok(proxy);
        }
        let directory = tempfile::tempdir()?;
        let file = directory.path().join("proxy");
        proxy.save(&file)?;
        // It refuses to outlive its input, so it is asked for a minute less.
        let minutes =
            (proxy.0.chain().not_after().since(Timestamp::now()).as_secs() / 60).saturating_sub(1);
        let lifetime = format!("{}:{}", minutes / 60, minutes % 60);

        let mut command = Command::new("voms-proxy-init");
        command.args(self.voms.iter().flat_map(|vo| ["-voms", vo]));
        command.args(["-valid", &lifetime, "-vomslife", &lifetime, "-rfc", "-noregen"]);
        command.arg("-bits").arg(locations::key_bits()?.to_string());
        command.arg("-cert").arg(&file).arg("-key").arg(&file).arg("-out").arg(&file);
        command.args(proxy.0.chain().is_limited().then_some("-limited"));
        command
            .env("X509_USER_PROXY", &file)
            .env_remove("X509_USER_CERT")
            .env_remove("X509_USER_KEY");
        // Standard output may be carrying the credential.
        match command.stdin(Stdio::null()).stdout(io::stderr()).status() {
            Ok(status) if status.success() => match Credential::load(file)? {
                same if same.0.chain() == proxy.0.chain() => {
                    Err("voms-proxy-init made no proxy".into())
                }
                new => Ok(new),
            },
            Ok(status) => Err(format!("voms-proxy-init failed ({status})").into()),
            Err(error) => {
                Err(format!("cannot run voms-proxy-init: {error}; install the VOMS clients").into())
            }
        }
    }
}

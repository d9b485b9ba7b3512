//! `procura demo`.

mod site;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::process::ExitCode;

use tracing::Level;

use super::output::logging;
use super::{Failure, block_on};
use crate::admin::{Location, console};
use crate::server::Server;
use site::{DemoSite, PASSPHRASE, USERNAME};

#[derive(clap::Args)]
pub struct Demo {
    /// Exit after the walk-through instead of serving on
    #[arg(long)]
    once: bool,
    /// TCP port on 127.0.0.1; 0 lets the system choose
    #[arg(short, long, default_value_t = 0)]
    port: u16,
}

impl Demo {
    pub fn run(self) -> Result<ExitCode, Failure> {
        let site = DemoSite::create()?;
        writeln!(
            io::stdout(),
            "1. Made a throw-away CA, host and user in {}",
            site.path().display()
        )?;
        block_on(async {
            let server = Server::start(site.server_options(self.port)).await?;
            let port = server.port();
            walk_through(&site, &format!("127.0.0.1:{port}")).await?;
            if self.once {
                server.stop().await;
            } else {
                logging::to_stderr(Level::INFO);
                let location =
                    Location { storage: Some(site.server_options(port).storage), config: None };
                let link = console::Link::make(&location).await?;
                invite(
                    &site,
                    port,
                    server.https_address().ok_or("the demo has no HTTPS port")?,
                    &link,
                )?;
                server.run().await;
            }
            Ok(ExitCode::SUCCESS)
        })
    }
}

async fn walk_through(site: &DemoSite, server: &str) -> Result<(), Failure> {
    let mut out = io::stdout();
    writeln!(out, "2. Started a server on {server}")?;
    site.store_credential(server).await?;
    writeln!(out, "3. Stored a week-long credential as \"{USERNAME}\", by delegation")?;
    let proxy = site.fetch_proxy(server, PASSPHRASE).await?;
    writeln!(out, "4. Fetched a proxy with the passphrase, and verified it up to the CA")?;
    writeln!(out, "     subject  {}", proxy.leaf().subject())?;
    writeln!(out, "     identity {}", proxy.identity())?;
    writeln!(out, "     expires  {}", proxy.expires())?;
    let refusal = site.fetch_proxy(server, "a wrong guess").await.err();
    let refusal = refusal.ok_or("a wrong passphrase was accepted")?;
    Ok(writeln!(out, "5. Tried a wrong passphrase, and was refused: {refusal}")?)
}

fn invite(site: &DemoSite, port: u16, https: SocketAddr, link: &console::Link) -> io::Result<()> {
    let directory = shell_word(&site.path().to_string_lossy());
    let procura = shell_word(&std::env::current_exe()?.to_string_lossy());
    writeln!(
        io::stdout(),
        "
To try more, paste this into another terminal. MyProxy's own clients take the same flags.

  cd {directory}
  export MYPROXY_SERVER=localhost MYPROXY_SERVER_PORT={port} X509_CERT_DIR=\"$PWD/certificates\"
  export X509_USER_CERT=\"$PWD/user.pem\" X509_USER_KEY=\"$PWD/user.pem\" X509_USER_PROXY=\"$PWD/proxy.pem\"
  echo {PASSPHRASE} | {procura} logon -l {USERNAME} -S -t 2
  echo another-passphrase | {procura} init -l {USERNAME} -k second -S
  {procura} info -l {USERNAME}
  {procura} inspect proxy.pem
  {procura} admin -s store query
  curl --capath certificates --cert user.pem 'https://{https}/api/v1/credentials?username={USERNAME}'

The console is at this link, which works once. Your browser will warn of the throw-away CA.
For another, run: {procura} admin -s {directory}/store console

  {}

Serving until Ctrl-C, which also removes the directory.",
        *link.url
    )
}

fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

//! What a web portal does when a user logs in: it trades the passphrase for a short-lived proxy.
//!
//!     echo PASSPHRASE | cargo run --example portal -- HOST:PORT PORTAL_CREDENTIAL USERNAME PROXY_FILE

use std::time::Duration;

use procura::client::{Client, Credential, Error};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [server, portal, username, out] = arguments.as_slice() else {
        return Err("usage: portal HOST:PORT PORTAL_CREDENTIAL USERNAME PROXY_FILE".into());
    };
    let passphrase = std::io::stdin().lines().next().ok_or("no passphrase")??;

    let client = Client::builder(server).identity(&Credential::load(portal)?).build()?;
    let request = client.get(username.as_str()).passphrase(passphrase);
    let proxy = match request.lifetime(Duration::from_secs(3600)).send().await {
        Err(Error::Refused(why)) => return Err(format!("login refused: {why}").into()),
        outcome => outcome?,
    };
    proxy.save(out)?;
    println!("acting as {} for an hour", proxy.identity());
    Ok(())
}

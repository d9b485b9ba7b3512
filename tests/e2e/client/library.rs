//! `procura::client`, as another program uses it.

use std::time::{Duration, SystemTime};

use procura::client::{self, Error, Slot};

use super::*;
use crate::support::peers::{example, require};
use crate::support::process::run;

const AN_HOUR: Duration = Duration::from_secs(3600);

fn client_of(server: &Server, user: &Credential) -> (client::Client, client::Credential) {
    let own = client::Credential::load(server.site.write("own.pem", user.pem(""))).unwrap();
    let builder = client::Client::builder(server.address.to_string())
        .trust_directory(&server.site.trust.path);
    (builder.identity(&own).build().unwrap(), own)
}

#[tokio::test]
async fn a_credential_lives_its_whole_life_in_a_spawned_task() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (client, own) = client_of(&server, &site.user("owner"));
    let whole = site.user("owner").pem(PASSPHRASE);

    let life = async move {
        let upload =
            client.upload(Slot::named("u", "n")).description("note").retrievers("*/CN=owner");
        upload.max_proxy_lifetime(AN_HOUR).delegate(&own, 9 * AN_HOUR, PASSPHRASE).await?;
        let listed = client.info("u").await?;
        assert_eq!(
            (listed[0].name.as_deref(), listed[0].description.as_deref()),
            (Some("n"), Some("note"))
        );

        client.change_passphrase(Slot::named("u", "n"), PASSPHRASE, "new phrase").await?;
        let get = client.get(Slot::named("u", "n"));
        assert!(matches!(get.clone().passphrase(PASSPHRASE).send().await, Err(Error::Refused(_))));
        let get = get.passphrase("new phrase");
        assert!(!format!("{get:?}").contains("new phrase"));
        let proxy = get.send().await?;
        assert_eq!(proxy.identity(), dn("owner"));
        assert!(
            proxy.expires() <= SystemTime::now() + AN_HOUR && proxy.expires() > SystemTime::now()
        );

        client.upload("u").key_retrievers("*").store(whole.as_str()).await?;
        let retrieved = client.retrieve("u").passphrase(PASSPHRASE).send().await?;
        // The reference adds a newline.
        assert_eq!(retrieved.expose().trim_ascii_end(), whole.trim_end().as_bytes());
        client.destroy("u").await?;
        client.info("u").await.map(|left| left.len())
    };
    assert_eq!(tokio::spawn(life).await.unwrap().unwrap(), 1);
}

#[tokio::test]
async fn a_long_lived_client_follows_its_trust_directory() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (client, _) = client_of(&server, &site.user("owner"));
    assert!(matches!(client.info("u").await, Err(Error::Refused(_))));
    site.trust.remove(&site.ca, "0");
    assert!(matches!(
        client.info("u").await,
        Err(Error::UntrustedServer(_) | Error::IdentityRefused(_))
    ));
}

#[tokio::test]
async fn a_users_text_cannot_add_a_field_to_a_request() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let (client, _) = client_of(&server, &site.user("portal"));
    assert!(matches!(client.get("u\nCRED_NAME=other").send().await, Err(Error::Invalid(_))));
}

#[test]
fn the_portal_example_gets_a_proxy() {
    require!(Examples);
    let site = Site::new();
    let server = site.serve(OPEN);
    let user = site.user("owner");
    server.client(&user).put(Request::put("u").with("RETRIEVER", "*/CN=portal")).unwrap();
    let portal = Account::of(&server, &site.user("portal"));
    let log_in = |passphrase| {
        let mut command = portal.command(example("portal"));
        run(command.args([&server.address.to_string(), "proxy.pem", "u", "out.pem"]), passphrase)
    };
    log_in("a wrong guess").fails_with("login refused");
    log_in(PASSPHRASE).succeeds();
    portal.credential("out.pem").assert_proxy_of(&user, &site.ca);
}

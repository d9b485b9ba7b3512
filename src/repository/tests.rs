//! What cannot be arranged from outside: changes between the steps of one request.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use super::commands::{change_passphrase, get, info, retrieve, store};
use super::*;
use crate::pki::issue::proxy;
use crate::pki::issue::throwaway::TestPki;
use crate::pki::keys::key;
use crate::pki::{CertificateRequest, Chain};
use crate::policy::Caller;
use crate::protocol::{CredentialId, Terms};
use crate::store::{Record, StorageDirectory, StoreError};

const PASSPHRASE: &str = "correct horse";

struct Fixture {
    pki: TestPki,
    repository: Arc<Repository>,
    commands: Commands,
    owner: Call,
}

fn config(text: &str) -> Arc<Config> {
    Arc::new(Config::parse(Path::new("config"), text.as_bytes()).unwrap())
}

fn claim(passphrase: &str) -> Claim {
    Claim { id: CredentialId::new("user", None), passphrase: passphrase.into() }
}

/// Runs `test` against a repository that holds one credential.
fn with_credential(test: impl AsyncFnOnce(Fixture)) {
    actix::System::new().block_on(async {
        let pki = TestPki::new();
        let store =
            StorageDirectory::new(&pki.directory.path().join("store"), None).open().await.unwrap();
        let config =
            config("accepted_credentials *\nauthorized_retrievers *\nauthorized_key_retrievers *");
        let repository = Repository::start(
            store,
            Audit::start(pki.directory.path()).unwrap(),
            Site::new(config, Arc::clone(&pki.trust)),
            key::RSA_BITS,
        )
        .unwrap();
        let caller = Caller::holding(&pki.verified(&pki.user("owner")));
        let owner = Call::new(Ipv4Addr::LOCALHOST.into(), caller);
        let fixture = Fixture { commands: Commands::start(&repository), pki, repository, owner };
        fixture.upload(PASSPHRASE).await;
        test(fixture).await;
    });
}

impl Fixture {
    async fn upload(&self, passphrase: &str) {
        let prepare = store::Prepare { id: claim("").id, terms: Terms::default() };
        let deposit = self.commands.send(&self.owner, prepare).await.unwrap();
        let pem = self.pki.user("owner").pack(&passphrase.into()).unwrap().pem().clone();
        self.commands.send(&self.owner, store::Complete { deposit, pem }).await.unwrap();
    }

    async fn lock(&self) {
        let lock = |stored: Option<&crate::store::Stored>| {
            Ok::<_, StoreError>(Some(Record {
                lock: Some("on leave\nask us".into()),
                ..stored.unwrap().record.clone()
            }))
        };
        self.repository.store.update_credential(&claim("").id, lock).await.unwrap();
    }

    async fn authorize(&self, passphrase: &str) -> Result<get::Release, String> {
        match self.commands.send(&self.owner, get::Authorize(claim(passphrase))).await {
            Ok(Authorization::Granted(release)) => Ok(release),
            Ok(Authorization::ExchangeNeeded(_)) => panic!("no renewers are configured"),
            Err(refusal) => Err(refusal.to_string()),
        }
    }

    async fn issue(&self, release: get::Release) -> Result<Chain, Refusal> {
        let request = proxy::request(&key::generate_p256().unwrap()).unwrap();
        let request = CertificateRequest::from_der(&request, key::RSA_BITS).unwrap();
        self.commands
            .send(
                &self.owner,
                get::Issue { release, request, lifetime: None, voms: Default::default() },
            )
            .await
    }
}

#[test]
fn a_lock_stops_every_use_and_is_shown_to_those_who_pass() {
    with_credential(async |site| {
        site.lock().await;

        assert_eq!(
            site.authorize(PASSPHRASE).await.err().unwrap(),
            "credential locked\non leave\nask us"
        );
        assert_eq!(
            site.authorize("wrong horse").await.err().unwrap(),
            "invalid credential passphrase"
        );
        let export = site.commands.send(&site.owner, retrieve::Export(claim(PASSPHRASE))).await;
        assert!(matches!(export, Err(Refusal::Locked(_))));
        let change = change_passphrase::Change {
            claim: claim(PASSPHRASE),
            new_passphrase: "new horse".into(),
        };
        assert!(matches!(site.commands.send(&site.owner, change).await, Err(Refusal::Locked(_))));
        let listing = site.commands.send(&site.owner, info::List(claim("").id)).await.unwrap();
        assert!(listing[0].lock.is_some());
    });
}

#[test]
fn a_lock_between_the_steps_of_a_get_holds() {
    with_credential(async |site| {
        let release = site.authorize(PASSPHRASE).await.unwrap();
        site.lock().await;
        assert!(matches!(site.issue(release).await, Err(Refusal::Locked(_))));
    });
}

#[test]
fn a_new_upload_between_the_steps_of_a_get_is_judged_afresh() {
    with_credential(async |site| {
        let (first, second) =
            (site.authorize(PASSPHRASE).await.unwrap(), site.authorize(PASSPHRASE).await.unwrap());
        site.upload(PASSPHRASE).await;
        assert!(site.issue(first).await.is_ok());
        site.upload("other horse").await;
        assert!(matches!(site.issue(second).await, Err(Refusal::WrongPassphrase)));
    });
}

#[test]
fn a_new_policy_or_trust_between_the_steps_of_a_get_holds() {
    with_credential(async |site| {
        let (first, second) =
            (site.authorize(PASSPHRASE).await.unwrap(), site.authorize(PASSPHRASE).await.unwrap());
        let before = site.repository.site();
        site.repository.set_site(Site { config: config(""), ..before.clone() });
        assert!(matches!(site.issue(first).await, Err(Refusal::Denied(_))));
        site.repository.set_site(before.clone());
        let third = site.authorize(PASSPHRASE).await.unwrap();
        site.repository.set_site(Site { trust: TestPki::new().trust, ..before });
        assert!(matches!(site.issue(second).await, Err(Refusal::UntrustedCaller(_))));
        let site = Fixture { owner: Call::new(site.owner.source, Caller::anonymous()), ..site };
        assert!(matches!(site.issue(third).await, Err(Refusal::UntrustedStored(_))));
    });
}

#[test]
fn an_open_key_serves_its_own_passphrase_and_revision_for_five_minutes() {
    with_credential(async |site| {
        let (id, key_cache) = (claim("").id, &site.repository.key_cache);
        let stored = async || site.repository.store.credential(&id).await.unwrap().unwrap();
        site.authorize(PASSPHRASE).await.unwrap();
        assert!(key_cache.get(&stored().await, &"wrong horse".into()).is_none());

        let first = stored().await;
        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(200)).await;
        assert!(key_cache.get(&first, &PASSPHRASE.into()).is_some());
        tokio::time::advance(Duration::from_secs(100)).await;
        site.repository.tidy();
        assert!(!key_cache.holds(&id));
        tokio::time::resume();

        site.authorize(PASSPHRASE).await.unwrap();
        site.lock().await;
        assert!(key_cache.get(&stored().await, &PASSPHRASE.into()).is_none());
        assert!(site.authorize(PASSPHRASE).await.is_err() && !key_cache.holds(&id));
    });
}

#[test]
fn the_key_cache_can_be_turned_off() {
    with_credential(async |site| {
        site.authorize(PASSPHRASE).await.unwrap();
        assert!(site.repository.key_cache.holds(&claim("").id));
        let config = config("authorized_retrievers *\nkey_cache_lifetime 0");
        site.repository.set_site(Site { config, ..site.repository.site() });
        site.authorize(PASSPHRASE).await.unwrap();
        assert!(!site.repository.key_cache.holds(&claim("").id));
    });
}

#[test]
fn a_panic_fails_one_request_and_its_actor_serves_on() {
    struct Faulty;

    impl Step for Faulty {
        type Actor = get::GetActor;
        type Output = ();

        async fn run(self, _: &mut step::context::StepContext) -> Result<(), Refusal> {
            panic!("on purpose")
        }
    }

    with_credential(async |site| {
        assert!(matches!(site.commands.send(&site.owner, Faulty).await, Err(Refusal::Internal(_))));
        site.authorize(PASSPHRASE).await.unwrap();
    });
}

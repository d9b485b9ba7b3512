use std::time::Duration;

use super::lists::Access;
use super::*;
use crate::base::clock::Timestamp;
use crate::pki::Name;
use crate::protocol::Patterns;

const HOUR: Duration = Duration::from_secs(3600);

fn list(pattern: &str) -> Vec<Pattern> {
    vec![Pattern::new(&pattern.into()).unwrap()]
}

fn access(server: &str, default: &str) -> Access {
    Access { server: list(server), default: list(default) }
}

/// Every feature on, with each left to the credential's owner.
fn usual() -> Policy {
    Policy {
        accepted_credentials: list("*"),
        retrievers: access("*", "*"),
        renewers: access("*", "none"),
        key_retrievers: access("*", "none"),
        trusted_retrievers: access("*", "none"),
        ..Policy::default()
    }
}

fn name(common_name: &str) -> Name {
    Name::of(&[("CN", common_name)])
}

fn caller(common_name: &str) -> Caller {
    Caller {
        principal: Principal::Certificate(name(common_name)),
        end_entity: Some(name(common_name)),
        ..Caller::anonymous()
    }
}

struct Case {
    policy: Policy,
    patterns: Patterns,
    has_passphrase: bool,
    offers_password: bool,
    wanted: Wanted,
}

impl Case {
    fn new(has_passphrase: bool, set: impl FnOnce(&mut Patterns)) -> Self {
        let mut patterns = Patterns::default();
        set(&mut patterns);
        Self {
            policy: usual(),
            patterns,
            has_passphrase,
            offers_password: has_passphrase,
            wanted: Wanted::Proxy,
        }
    }

    fn grant(&self, caller: &Caller) -> Result<Grant, Denial> {
        let subject = Subject {
            id: &crate::protocol::CredentialId::new("user", None),
            identity: &name("owner"),
            end_entity: &name("owner"),
            patterns: &self.patterns,
            has_passphrase: self.has_passphrase,
            is_limited: false,
            max_lifetime: Some(3 * HOUR),
        };
        self.policy.release(caller, self.wanted, &subject, self.offers_password)
    }

    fn proof(&self, caller: &Caller) -> Result<Proof, Denial> {
        self.grant(caller).map(|grant| grant.proof())
    }
}

#[test]
fn an_empty_policy_admits_nobody() {
    let mut case = Case::new(true, |patterns| patterns.retrievers = Some("*".into()));
    case.policy = Policy::default();
    assert!(case.grant(&caller("owner")).is_err());
    assert!(case.policy.admit_depositor(&caller("owner")).is_err());
    assert!(case.policy.admit_to_trust_roots(&caller("owner")).is_err());
}

#[test]
fn a_credentials_pattern_replaces_the_default_but_not_the_servers_list() {
    let policy = Policy { retrievers: access("/CN=(a|b)", "/CN=a"), ..usual() };
    let consult = |who, own: Option<&str>| {
        let patterns = Patterns { retrievers: own.map(Into::into), ..Patterns::default() };
        policy.consult(List::Retrievers, &caller(who), &patterns)
    };
    assert_eq!(consult("a", None), Ok(Rule::Default(List::Retrievers)));
    assert_eq!(consult("b", None), Err(Rule::Default(List::Retrievers)));
    assert_eq!(consult("b", Some("*")), Ok(Rule::Credential(List::Retrievers)));
    assert_eq!(consult("a", Some("/CN=b")), Err(Rule::Credential(List::Retrievers)));
    assert_eq!(consult("a", Some("(*")), Err(Rule::Credential(List::Retrievers)));
    assert_eq!(consult("c", Some("*")), Err(Rule::Server(List::Retrievers)));
}

#[test]
fn a_passphrase_is_always_needed_where_there_is_one() {
    let case = Case::new(true, |patterns| {
        (patterns.trusted_retrievers, patterns.renewers) = (Some("*".into()), Some("*".into()));
    });
    let renewer = Caller { renewing: Some(name("owner")), ..caller("robot") };
    assert_eq!(case.proof(&renewer), Ok(Proof::Passphrase));
}

#[test]
fn no_passphrase_is_never_open_to_all() {
    assert!(matches!(Case::new(false, |_| {}).proof(&caller("robot")), Err(Denial::NoProof(..))));
}

#[test]
fn a_trusted_retriever_has_a_certificate_of_another_and_is_a_retriever() {
    let mut case = Case::new(false, |patterns| patterns.trusted_retrievers = Some("*".into()));
    assert_eq!(case.proof(&caller("robot")), Ok(Proof::Nothing));
    assert_eq!(case.proof(&Caller::anonymous()), Err(Denial::AnonymousTrustedRetriever));
    assert_eq!(case.proof(&caller("OWNER")), Err(Denial::SelfAuthorization));
    case.policy.allow_self_authorization = true;
    assert_eq!(case.proof(&caller("owner")), Ok(Proof::Nothing));
    assert_eq!(case.proof(&Caller::anonymous()), Err(Denial::AnonymousTrustedRetriever));
    case.patterns.retrievers = Some("/CN=portal".into());
    assert!(case.proof(&caller("robot")).is_err());
}

#[test]
fn a_renewer_proves_the_credentials_own_identity() {
    let case = Case::new(false, |patterns| patterns.renewers = Some("/CN=(robot|owner)|<*".into()));
    let answered = |who, identity| Caller { renewing: Some(name(identity)), ..who };
    assert_eq!(case.proof(&caller("robot")), Ok(Proof::Challenge));
    assert_eq!(case.proof(&answered(caller("robot"), "owner")), Ok(Proof::Nothing));
    assert_eq!(
        case.proof(&answered(caller("robot"), "robot")),
        Err(Denial::WrongRenewalIdentity(name("robot")))
    );
    assert!(case.proof(&answered(caller("portal"), "owner")).is_err());
    for itself in [caller("owner"), Caller::anonymous()] {
        assert_eq!(case.proof(&answered(itself, "owner")), Err(Denial::SelfAuthorization));
    }
}

#[test]
fn a_key_needs_its_own_list_and_a_full_proxy() {
    let mut case = Case::new(true, |patterns| patterns.key_retrievers = Some("/CN=owner".into()));
    case.wanted = Wanted::Key;
    let limited = Caller { limited: true, ..caller("owner") };
    assert_eq!(case.proof(&caller("owner")), Ok(Proof::Passphrase));
    assert!(matches!(
        case.proof(&caller("portal")),
        Err(Denial::NotListed(_, Rule::Credential(List::KeyRetrievers)))
    ));
    assert_eq!(case.proof(&limited), Err(Denial::LimitedExport));
    case.policy.ignore_limited_proxy_flag = true;
    assert_eq!(case.proof(&limited), Ok(Proof::Passphrase));
}

#[test]
fn pam_adds_to_a_passphrase_and_stands_in_for_none() {
    let proof = |pam, has_passphrase, offers_password| {
        let policy = Policy { pam, ..usual() };
        Case { policy, offers_password, ..Case::new(has_passphrase, |_| {}) }
            .proof(&caller("portal"))
            .ok()
    };
    assert_eq!(proof(Requirement::Required, true, true), Some(Proof::PassphraseAndPassword));
    assert_eq!(proof(Requirement::Required, false, false), Some(Proof::Password));
    assert_eq!(proof(Requirement::Sufficient, true, true), Some(Proof::Passphrase));
    assert_eq!(proof(Requirement::Sufficient, false, true), Some(Proof::Password));
    assert_eq!(proof(Requirement::Sufficient, false, false), None);
    assert_eq!(proof(Requirement::Disabled, false, true), None);
}

#[test]
fn the_shortest_lifetime_wins() {
    let mut case = Case::new(true, |_| {});
    let lifetime =
        |case: &Case, requested| case.grant(&caller("portal")).unwrap().lifetime(requested);
    assert_eq!(lifetime(&case, Some(HOUR)), Some(HOUR));
    assert_eq!(lifetime(&case, None), Some(3 * HOUR));
    case.policy.max_proxy_lifetime = Some(2 * HOUR);
    assert_eq!(lifetime(&case, Some(9 * HOUR)), Some(2 * HOUR));
}

#[test]
fn a_stored_lifetime_may_pass_the_limit_by_under_an_hour() {
    let policy = Policy { max_cred_lifetime: Some(HOUR), ..usual() };
    assert!(policy.check_stored_lifetime(Timestamp(7199), Timestamp(0)).is_ok());
    assert!(policy.check_stored_lifetime(Timestamp(7200), Timestamp(0)).is_err());
}

#[test]
fn trusting_anybody_is_noticed_however_it_is_spelled() {
    let trusts = |trusted_retrievers| Policy { trusted_retrievers, ..usual() }.trusts_anybody();
    assert!(trusts(Access { server: list("*"), default: Vec::new() }));
    assert!(trusts(access("/*", "SUBJECT:*/CN=*")));
    assert!(!trusts(access("*", "none")) && !trusts(access("/O=Grid/*", "*")));
}

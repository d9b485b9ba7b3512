//! Sessions, nonces, the pace, and when a node may draw a proxy.

use std::thread::sleep;
use std::time::Duration;

use openssl::base64::{decode_block, encode_block};
use serde_json::json;

use crate::support::node::{Node, ZEROS, grant, trusting};
use crate::support::peers::require;
use crate::support::postgres::Postgres;
use crate::support::tpm::{AK, RSA_EK, Tpm};
use crate::support::*;

fn enrolled<'a>(server: &Server<'a>, tpm: &'a Tpm) -> Node<'a> {
    let node = Node::new(server.https(), tpm);
    node.register();
    enroll(server.site, &node);
    node
}

fn enroll(site: &Site, node: &Node) {
    site.admin(&format!("node enroll {} --pcr 0={ZEROS} 7=0x{ZEROS}", node.id)).succeeds();
}

#[test]
fn a_node_draws_proxies_only_while_its_latest_quote_is_good() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm, other_tpm) = (Site::new(), Tpm::start(0), Tpm::start(1));
    let server = site.serve(&(trusting(&site) + "admin_clients \"*/CN=admin\"\n"));
    let stranger = Node::new(server.https(), &tpm);
    let owner = grant(&server, &stranger.id);
    assert_eq!(stranger.token(), None);
    stranger.register();
    assert_eq!(stranger.token(), None);
    enroll(&site, &stranger);
    stranger.offer().is(403);

    let token = stranger.token().unwrap();
    let node = Node { curl: server.https().bearing(&token), ..stranger };
    node.draw().fails(403, "not yet proved");
    assert_eq!(node.attest().1, 30);
    node.draw().proxy().assert_proxy_of(&owner, &site.ca);
    node.curl.send("DELETE", "/api/v1/credentials?username=u", None).is(403);
    let early = node.offer();
    assert_eq!(early.is(429)["errors"][0]["status"], "429");
    assert!((1..=30).contains(&early.header("Retry-After").unwrap().parse().unwrap()));

    let other = enrolled(&server, &other_tpm).authenticated();
    other.attest();
    other.draw().fails(403, "TPM:");
    other.named(&node.id).offer().is(403);

    tpm.extend([(7, "11".repeat(32))]);
    enroll(&site, &node);
    node.draw().is(403);
    let (demand, _) = node.attest();
    site.assert_failed(&node.id, "PCR 7 is ");
    let page = server.https().holding(&site.user("admin")).get("/console/hosts").text;
    let places = [&node.id, "PCR 7 is ", "Trusted and bound", "Failed", &other.id, "Good"];
    let places = places.map(|words| page.find(words).unwrap_or_else(|| panic!("{words}: {page}")));
    assert!(places.is_sorted(), "{page}");
    node.draw().fails(403, "failed");
    node.offer().is(503);
    node.submit(&demand, &node.evidence(&demand)).is(503);
    let again = Node::new(server.https(), &tpm);
    again.register();
    again.authenticated().offer().is(503);

    site.admin(&format!("node enroll {} --pcr 0={ZEROS}", node.id)).succeeds();
    node.attest();
    node.draw().is(200);
    site.admin(&format!("node remove {}", node.id)).succeeds();
    node.draw().is(401);
    let trail = site.admin("audit").succeeds() + &server.log();
    assert!(trail.contains(&format!("granted GET by \"TPM:{}\"", node.id)), "{trail}");
    assert!(!trail.contains(token.get(37..101).unwrap()));
}

#[test]
fn a_quote_counts_once_for_its_own_nonce_and_only_from_the_registered_key() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm, other_tpm) = (Site::new(), Tpm::start(0), Tpm::start(1));
    let server = site.serve(&trusting(&site));
    let node = enrolled(&server, &tpm).authenticated();
    grant(&server, &node.id);

    let (superseded, demand) = (node.demand(), node.demand());
    node.submit(&superseded, &node.evidence(&superseded)).is(400);
    let evidence = node.evidence(&demand);
    node.submit(&demand, &json!([])).is(400);
    node.submit(&demand, &evidence).is(202);
    assert_eq!(node.submit(&demand, &evidence).is(400)["errors"][0]["code"], "invalid_nonce");
    enroll(&site, &node);
    node.submit(&node.demand(), &evidence).is(400);
    node.draw().is(403);

    let demand = node.demand();
    node.submit(&demand, &Node { tpm: &other_tpm, ..node.clone() }.evidence(&demand)).is(202);
    site.assert_failed(&node.id, "not the registered key's");

    // PCR 7 is now wrong. The host gives its old value, and then leaves it out of the quote.
    tpm.extend([(7, "11".repeat(32))]);
    enroll(&site, &node);
    let demand = node.demand();
    let mut lie = node.evidence(&demand);
    lie[0]["data"]["subject_data"] = evidence[0]["data"]["subject_data"].clone();
    node.submit(&demand, &lie).is(202);
    site.assert_failed(&node.id, "not the ones that the TPM signed");

    enroll(&site, &node);
    let mut demand = node.demand();
    demand.requests[0]["chosen_parameters"]["selected_subjects"]["sha256"] = json!([0, 6]);
    let mut lie = node.evidence(&demand);
    let mut values = decode_block(lie[0]["data"]["subject_data"].as_str().unwrap()).unwrap();
    values[7] = 0b1000_0001;
    lie[0]["data"]["subject_data"] = json!(encode_block(&values));
    node.submit(&demand, &lie).is(202);
    site.assert_failed(&node.id, "PCR 7 is not in the quote");
    node.draw().is(403);
}

#[test]
fn a_session_takes_one_fresh_proof_by_the_registered_key_and_stores_nothing_before() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm, other_tpm) = (Site::new(), Tpm::start(0), Tpm::start(1));
    let server = site.serve(&trusting(&site));
    let node = enrolled(&server, &tpm);
    let commits =
        || site.store_files().into_iter().find(|(path, _)| path.ends_with("commits")).unwrap();
    let before = commits();
    let [(path, nonce), (_, other_nonce), _] =
        [&node, &node, &node.named("nobody")].map(Node::open_session);
    assert_eq!(commits(), before);

    node.prove(&path, &tpm.certify(AK, AK, &other_nonce)).is(401);
    node.prove(&path, &other_tpm.certify(AK, AK, &nonce)).is(401);
    node.prove(&path, &tpm.quote_quickly(&nonce)).is(401);
    let proof = tpm.certify(AK, AK, &nonce);
    node.prove("/v3.0/sessions/ffffffff-ffff-7000-8000-000000000000", &proof).is(404);
    let token = node.prove(&path, &proof).is(200)["data"]["attributes"]["token"]
        .as_str()
        .unwrap()
        .to_owned();
    node.prove(&path, &proof).is(401);

    let forged = token.replace(token.get(37..101).unwrap(), ZEROS);
    for (token, status) in [(forged.as_str(), 401), ("a.b", 401), (&token, 201)] {
        Node { curl: node.curl.bearing(token), ..node.clone() }.offer().is(status);
    }
}

#[test]
fn nonces_quotes_and_tokens_expire_and_a_good_quote_extends_its_token() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, tpm) = (Site::new(), Tpm::start(0));
    let limits = "attestation_interval 1\ntpm_nonce_lifetime 5\ntpm_token_lifetime 10\n";
    let server = site.serve(&(trusting(&site) + limits));
    let stranger = enrolled(&server, &tpm);
    grant(&server, &stranger.id);
    let (idle, node) = (stranger.authenticated(), stranger.authenticated());
    let ((session, nonce), demand) = (stranger.open_session(), node.demand());
    sleep(Duration::from_secs(5));
    node.submit(&demand, &node.evidence(&demand)).is(400);
    node.attest();
    let late = stranger.prove(&session, &tpm.certify(AK, AK, &nonce)).is(200);
    assert_eq!(late["data"]["attributes"]["evaluation"], "fail");

    sleep(Duration::from_secs(5));
    idle.draw().is(401);
    node.draw().fails(403, "too old");
    assert_eq!(site.node(&node.id)["state"], "stale");
    eventually("a fresh quote counts", || {
        node.attest();
        node.draw().status == 200
    });
}

#[test]
fn a_quote_from_before_a_reboot_does_not_serve_what_runs_after_it() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, mut tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&trusting(&site));
    grant(&server, &tpm.id(RSA_EK));
    let node = enrolled(&server, &tpm).authenticated();
    node.attest();
    Node::new(server.https(), &tpm).authenticated().draw().is(200);
    tpm.reboot();
    Node::new(server.https(), &tpm).authenticated().draw().fails(403, "not yet proved");
}

#[test]
fn a_token_from_a_boot_that_sent_no_quote_does_not_share_in_the_next_good_one() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let (site, mut tpm) = (Site::new(), Tpm::start(0));
    let server = site.serve(&trusting(&site));
    grant(&server, &tpm.id(RSA_EK));
    tpm.extend([(7, "ee".repeat(32))]);
    let node = enrolled(&server, &tpm);
    let [kept, carried] = [(); 2].map(|()| server.https().bearing(&node.token().unwrap()));

    tpm.reboot();
    let [kept, carried] = [kept, carried].map(|curl| Node::new(curl, &tpm));
    carried.attest();
    carried.draw().is(200);
    kept.draw().fails(403, "from another boot");
    Node::new(server.https(), &tpm).authenticated().draw().is(200);
}

#[test]
fn servers_that_share_a_database_share_every_step() {
    only_procura!("attests no hosts");
    require!(Tpm);
    let Some(database) = Postgres::start() else { return };
    let (tpm, (sites, shared)) = (Tpm::start(0), crate::cluster::machines::<2>(&database));
    let servers = sites.each_ref().map(|site| site.serve(&(trusting(site) + &shared)));
    let [one, other] = servers.each_ref().map(|server| Node::new(server.https(), &tpm));
    grant(&servers[0], &one.id);
    other.ask_registrar("PUT", &one.answer(&one.ask_registrar("POST", &one.identity()))).is(200);
    enroll(&sites[0], &one);
    let (path, nonce) = one.open_session();
    let reply = other.prove(&path, &tpm.certify(AK, AK, &nonce)).is(200);
    let token = reply["data"]["attributes"]["token"].as_str().unwrap();
    let nodes = [one, other].map(|node| Node { curl: node.curl.bearing(token), ..node });

    let demand = nodes[0].demand();
    let evidence = nodes[0].evidence(&demand);
    let mut statuses = std::thread::scope(|threads| {
        let racing =
            nodes.each_ref().map(|node| threads.spawn(|| node.submit(&demand, &evidence).status));
        racing.map(|thread| thread.join().unwrap())
    });
    statuses.sort_unstable();
    assert_eq!(statuses, [202, 400]);
    nodes.iter().for_each(|node| _ = node.draw().is(200));
}

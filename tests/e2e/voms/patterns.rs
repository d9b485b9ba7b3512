//! `FQAN:` patterns, and which attributes count for them.

use crate::support::peers::require;
use crate::support::voms::{self, Vo, faked, trust_signer};
use crate::support::*;

const OPS: &str = "-voms lab -fqan /lab/ops/Role=NULL/Capability=NULL";
const AS_EXTENSION: &str = "1.3.6.1.4.1.8005.100.100.5";

/// Holds a credential that only `/lab/ops` may have, and one for the name `guest`.
fn guarded(site: &Site) -> (Server<'_>, Credential) {
    trust_signer(site, "lab", &dn("voms"));
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    owner.put(Request::put("ops").with("RETRIEVER", "fqan:/lab/admins/*|/lab/ops/*")).unwrap();
    owner.put(Request::put("named").with("RETRIEVER", "*/CN=guest")).unwrap();
    (server, Draft::host(&dn("voms")).signed_by(&site.ca))
}

/// A proxy of `holder` with `donor`'s attribute certificates, after `edit`.
fn transplanted(
    holder: &Credential,
    donor: &Credential,
    edit: impl Fn(&mut Vec<u8>),
) -> Credential {
    let (_, mut value) = donor.extension(AS_EXTENSION).unwrap();
    edit(&mut value);
    Draft::proxy(holder, Proxy::Full).extension(AS_EXTENSION, &value).signed_by(holder)
}

#[test]
fn only_a_verified_attribute_counts_and_a_bad_one_leaves_the_name_usable() {
    only_procura!("needs its VOMS module");
    require!(Voms);
    let site = Site::new();
    let (server, signer) = guarded(&site);
    let guest = site.user("guest");
    let good = faked(&site, &guest, &signer, &format!("{OPS} -fqan /lab/Genève"));
    for holder in [&good, &good.proxy(Proxy::Limited), &transplanted(&guest, &good, |_| ())] {
        server.client(holder).get(Request::get("ops")).unwrap();
    }

    let signed_by = |signer: Credential| faked(&site, &guest, &signer, OPS);
    let with = |flags| faked(&site, &guest, &signer, flags);
    let lookalike_ca = Draft::authority(&dn("Root CA")).self_signed();
    let promoted = |value: &mut Vec<u8>| {
        let at = value.windows(8).position(|bytes| bytes == b"/lab/opz").unwrap();
        value[at + 7] = b's';
    };
    for (why, bad) in [
        ("no attributes", guest.proxy(Proxy::Full)),
        ("another group", with("-voms lab -fqan /lab/opsx/Role=NULL")),
        ("expired", with(&format!("{OPS} -vomslife 1 -pastac 2:00"))),
        ("a VO with no signer", with("-voms other -fqan /lab/ops/Role=NULL")),
        ("targeted", with(&format!("{OPS} -acextension 2.5.29.55/false:x"))),
        ("a critical extension", with(&format!("{OPS} -acextension 1.2.3.4/true:x"))),
        ("another signer", signed_by(site.user("guest"))),
        (
            "a signer from another CA",
            signed_by(Draft::host(&dn("voms")).signed_by(&site.second_ca())),
        ),
        ("an untrusted signer", signed_by(Draft::host(&dn("voms")).signed_by(&lookalike_ca))),
        ("changed", transplanted(&guest, &with("-voms lab -fqan /lab/opz/Role=NULL"), promoted)),
        ("another's", transplanted(&site.user("guest"), &good, |_| ())),
        ("garbage", transplanted(&guest, &good, |value| value.truncate(99))),
        ("garbage nearer the leaf", transplanted(&good, &good, Vec::clear)),
    ] {
        eprintln!("{why}");
        server.client(&bad).get(Request::get("ops")).refused_for("not authorized");
        server.client(&bad).get(Request::get("named")).unwrap();
    }
    server
        .client(&good.proxy(Proxy::Independent))
        .get(Request::get("ops"))
        .refused_for("not authorized");
    server.anonymous().get(Request::get("ops")).refused_for("not authorized");
    server.await_log(
        "no FQAN: pattern can match, since the attribute certificate of lab is refused: it expired",
    );
}

#[test]
fn a_vo_cannot_vouch_for_another_vos_groups_nor_an_attribute_for_a_name() {
    only_procura!("needs its VOMS module");
    require!(Voms);
    let site = Site::new();
    trust_signer(&site, "other", &dn("voms"));
    let (server, signer) = guarded(&site);
    let with = |flags| server.client(&faked(&site, &site.user("stranger"), &signer, flags));
    with("-voms other -fqan /lab/ops/Role=NULL")
        .get(Request::get("ops"))
        .refused_for("not authorized");
    with("-voms lab -fqan /lab/CN=guest").get(Request::get("named")).refused_for("not authorized");
    server.caller("owner").put(Request::put("any").with("RETRIEVER", "FQAN:*")).unwrap();
    with("-voms lab -fqan /lab").get(Request::get("any")).unwrap();
    server.caller("stranger").get(Request::get("any")).refused_for("not authorized");
}

#[test]
fn vomsdir_is_read_in_the_forms_that_sites_keep_and_is_reloaded() {
    only_procura!("needs its VOMS module");
    require!(Voms);
    let site = Site::new();
    let (server, signer) = guarded(&site);
    let member = server.client(&faked(&site, &site.user("guest"), &signer, OPS));
    let becomes = |admitted| {
        eventually("vomsdir is reloaded", || member.get(Request::get("ops")).is_ok() == admitted);
    };
    let (lsc, voms, ca) = ("vomsdir/lab/localhost.lsc", dn("voms"), dn("Root CA"));
    site.write("vomsdir/lab/voms.pem", signer.cert_pem());
    site.write(lsc, format!("{ca}\n{voms}\n"));
    becomes(false);
    site.write(lsc, format!("/CN=old\r\n{ca}\r\n------ NEXT CHAIN ------\r\n\r\n  \"{voms}\" \r\n{ca}\r\n{ca}\r\n{ca}"));
    becomes(true);
    site.write(lsc, "");
    becomes(false);
    std::fs::remove_file(site.path(lsc)).unwrap();
    becomes(true);

    let (mut begun, _) = member.begin(&Request::get("ops")).unwrap();
    site.trust.revoke(&site.ca, &[&signer]);
    becomes(false);
    begun
        .send(wire::certificate_request(&keys::spare(), openssl::hash::MessageDigest::sha256()))
        .unwrap();
    begun.chain().refused_for("no longer count");
}

#[test]
fn they_work_in_the_servers_lists_and_explain_shows_the_attribute() {
    only_procura!("needs its VOMS module");
    require!(Voms);
    require!(Curl);
    let site = Site::new();
    trust_signer(&site, "lab", &dn("voms"));
    let lists =
        ["accepted_credentials", "authorized_retrievers", "trusted_retrievers", "admin_clients"];
    let config = lists.map(|list| format!("{list} \"FQAN:/lab/ops/*\"\n")).concat();
    let server = site.serve(&format!("{config}https_listen 127.0.0.1:0\n"));
    let signer = Draft::host(&dn("voms")).signed_by(&site.ca);
    let [owner, robot] =
        ["owner", "robot"].map(|role| faked(&site, &site.user(role), &signer, OPS));

    server.caller("owner").put(Request::put("u")).refused_for("not authorized");
    server.client(&owner).put(Request::put("u").passphrase("")).unwrap();
    server.client(&robot).get(Request::get("u").passphrase("")).unwrap();
    server.caller("robot").get(Request::get("u").passphrase("")).refused_for("not authorized");
    assert_eq!(server.https().holding(&site.user("robot")).get("/console").status, 403);
    assert_eq!(server.https().holding(&robot).get("/console").status, 200);

    site.write("robot.pem", robot.pem(""));
    let explained = site.admin("explain get -l u -n --caller-file robot.pem").succeeds();
    assert!(
        explained.contains("\"FQAN:/lab/ops/*\", with /lab/ops/Role=NULL/Capability=NULL"),
        "{explained}"
    );
    site.admin("explain get -l u -n --caller /CN=x").exits_with(3);
    site.admin("explain get -l u -n --caller /CN=x --fqan /lab/ops/Role=NULL").succeeds();
    site.write(
        "late.pem",
        faked(&site, &site.user("robot"), &signer, &format!("{OPS} -vomslife 1 -pastac 2:00"))
            .pem(""),
    );
    site.admin("explain get -l u -n --caller-file late.pem").fails_with("expired on");
}

#[test]
fn a_real_vos_attributes_count_in_either_format() {
    only_procura!("needs its VOMS module");
    require!(VomsServer);
    process::private_network();
    for format in [&[][..], &["--newformat"]] {
        let site = Site::new();
        let (server, _) = guarded(&site);
        let _vo = Vo::start_with(&site, "lab", voms::XML_SERVER.as_ref(), format);
        let owner = site.write("owner.pem", site.user("owner").pem(""));
        let mut init = voms::tool(&site, "voms-proxy-init");
        init.args(["-rfc", "-voms", "lab", "-out", "made.pem"]);
        process::run(init.arg("-cert").arg(&owner).arg("-key").arg(&owner), "").succeeds();
        let made = Credential::from_pem(&std::fs::read(site.path("made.pem")).unwrap(), "");
        eventually("the signer is known", || server.client(&made).get(Request::get("ops")).is_ok());
    }
}

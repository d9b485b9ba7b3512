//! Map files as sites have them: shared with other software, and in old spellings.

use crate::online_ca::{authority, described};
use crate::support::*;

const ODD_LINES: &str =
    "\"/O=Lab/CN=Gone\"\n\"/O=Lab/CN=disk1\" @node@ disk1.lab.example\n\"/CN=open gone\n";

#[test]
fn an_odd_line_grants_nothing_and_draws_one_warning() {
    only_procura!("does not warn");
    let site = Site::new();
    let config = authority(&site);
    site.write("grid-mapfile", format!("{ODD_LINES}\"{}\" owner\n", dn("owner")));
    let server = site.serve(&config);
    let ask = |user| server.caller("portal").get(Request::get(user).passphrase(""));
    ask("owner").unwrap();
    for user in ["@node@", "disk1.lab.example", "gone"] {
        ask(user).refused_with(&format!("unknown username: {user}"));
    }
    assert_eq!(server.log().matches("the line is ignored").count(), 3, "{}", server.log());
}

#[test]
fn a_depositor_matches_in_each_spelling_that_globus_takes() {
    let site = Site::new();
    let name = |tail: &str| format!("{}{tail}", dn("Erin"));
    let lines = [
        (name("/UID=erin/Email=erin@lab.example"), true),
        (name("/USERID=erin/E=erin@lab.example"), true),
        (name("/uid=ERIN/emailaddress=erin\\@lab\\x2Eexample"), true),
        (name("/UID=erin/Email=eve@lab.example"), false),
        (name("/UID=erin"), false),
    ];
    let map = lines.iter().enumerate().map(|(user, (name, _))| format!("\"{name}\" u{user}\n"));
    let map = site.write("map", ODD_LINES.to_owned() + &map.collect::<String>());
    let server = site.serve(&format!("{OPEN}accepted_credentials_mapfile {}\n", map.display()));
    let erin = Draft::user(&name("/UID=erin/emailAddress=erin@lab.example")).signed_by(&site.ca);
    for (user, (name, is_hers)) in lines.iter().enumerate() {
        let outcome = server.client(&erin).put(Request::put(&format!("u{user}")));
        assert_eq!(outcome.is_ok(), *is_hers, "{name}");
    }
}

#[test]
fn a_mapped_name_becomes_a_subject_even_with_old_labels_or_a_long_cn() {
    let site = Site::new();
    let config = authority(&site);
    let address = format!("https://idp.lab.example/openid/{}", "e".repeat(40));
    site.write(
        "grid-mapfile",
        format!("\"/dc=org/o=Lab/CN={address}/Email=e@lab.example\" erin\n"),
    );
    let got =
        site.serve(&config).caller("portal").get(Request::get("erin").passphrase("")).unwrap();
    let subject = format!("DC=org, O=Lab, CN={address}/emailAddress=e@lab.example");
    assert!(described(&got).replace('\\', "").contains(&subject), "{}", described(&got));
}

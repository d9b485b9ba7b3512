//! The page of bans, and admins who are banned.

use super::*;
use crate::bans::{ban, unban};
use crate::support::peers::require;

const BANS: &str = "/console/bans";

#[test]
fn an_admin_bans_an_owner_and_lifts_the_ban() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config());
    let (owner, curl) = (server.caller("<b>owner"), admin(&server));
    owner.put(Request::put("u")).unwrap();
    let path = path_of(&curl, "u");
    let html = page(&curl, &path);
    let offered = found(r#"name="name" value="([^"]+)""#, &html);
    assert_eq!(offered, [dn("&lt;b&gt;owner")]);
    let (token, name) = (hidden(&html, "csrf"), format!("name={}", dn("<b>owner")));

    post(&curl, BANS, &["action=ban", &name]).is(403);
    post(&curl, BANS, &[&token, "action=ban", &name, "message=a%0Ab"]).is(400);
    post(&curl, BANS, &[&token, "action=ban", &format!("{name}/CN=7")]).is(400);
    owner.ask(Request::info("u")).unwrap();

    let done = post(&curl, BANS, &[&token, "action=ban", &name, "exact=on", "message=<i>Stolen"]);
    let list = page(&curl, done.header("Location").unwrap());
    assert!(list.contains("withheld: 1.") && list.contains("&lt;i&gt;Stolen"), "{list}");
    assert!(!list.contains("<b>") && !list.contains("<i>"), "{list}");
    assert!(page(&curl, &path).contains("Withheld."));
    owner.ask(Request::info("u")).refused_with("<i>Stolen");
    assert_eq!(audited(&site, "BAN")[0]["principal"], dn("admin"));

    post(&curl, BANS, &[&token, "action=unban", &name]).is(303);
    post(&curl, BANS, &[&token, "action=unban", &name]).is(404);
    assert!(page(&curl, BANS).contains("No bans"));
    owner.ask(Request::info("u")).unwrap();
}

#[test]
fn a_banned_admin_cannot_lift_its_own_ban() {
    only_procura!("has no console");
    require!(Curl);
    let site = Site::new();
    let server = site.serve(&config());
    let curl = admin(&server);
    let token = hidden(&page(&curl, BANS), "csrf");

    ban(&site, &dn("admin"));
    post(&curl, BANS, &[&token, "action=unban", &format!("name={}", dn("admin"))]).is(403);
    curl.get(LIST).is(403);
    assert_eq!(audited(&site, "ADMIN")[0]["rule"], "a ban");
    page(&signed_in(&server.https(), &link(&site)), BANS);
    unban(&site, &dn("admin"));
    page(&curl, LIST);
}

//! The seal key under a key in SoftHSM.

use std::fs;

use super::check;
use super::hsm::{MODULE, PIN, import, make_token};
use crate::support::peers::require;
use crate::support::*;

fn directive(site: &Site) -> String {
    make_token(site);
    import(site, &[b'k'; 32], "--aes --label seal --id 01");
    let pin = site.write("pin", PIN);
    format!(
        "seal_key_token pkcs11:token=ca;object=seal?module-path={MODULE}&pin-source={}\n",
        pin.display()
    )
}

fn is_guarded(site: &Site) -> bool {
    fs::read(site.path("store/seal.key")).unwrap().starts_with(b"pkcs11:")
}

#[test]
fn rotating_leads_into_the_token_and_back_and_the_disk_alone_opens_nothing() {
    only_procura!("seals nothing");
    require!(SiteServices);
    let site = Site::new();
    let guarded = format!("{OPEN}{}", directive(&site));
    let serves = |config: &str| {
        let server = site.serve(config);
        server.anonymous().get(Request::get("u")).unwrap();
        assert_eq!(site.listed(""), ["u"]);
        server.stop();
    };
    site.serve(OPEN).caller("owner").put(Request::put("u")).unwrap();
    serves(&guarded);
    assert!(!is_guarded(&site) && check(&site).contains("seal_key_token does not guard"));

    site.admin("-c server.config rotate-key").succeeds();
    serves(&guarded);
    assert!(is_guarded(&site) && !check(&site).contains("seal key"), "{}", check(&site));
    site.admin("backup copy").succeeds();
    site.admin("restore copy --replace").succeeds();
    // With no config to say so, too.
    site.admin("rotate-key").succeeds();
    assert!(is_guarded(&site));

    fs::rename(site.path("tokens"), site.path("away")).unwrap();
    fs::create_dir(site.path("tokens")).unwrap();
    assert!(site.fail_to_serve(&guarded).contains("the token that guards the seal key"));
    site.admin("query").fails_with("the token that guards the seal key");
    fs::rename(site.path("away"), site.path("tokens")).unwrap();

    site.admin("rotate-key --no-token").succeeds();
    fs::remove_dir_all(site.path("tokens")).unwrap();
    serves(OPEN);
}

#[test]
fn a_first_start_makes_a_guarded_key_and_a_changed_one_is_refused() {
    only_procura!("seals nothing");
    require!(SiteServices);
    let site = Site::new();
    let config = format!("{OPEN}{}", directive(&site));
    let inline =
        site.fail_to_serve(&format!("seal_key_token pkcs11:object=seal?pin-value={PIN}\n"));
    assert!(inline.contains("pin-source") && !inline.contains(PIN), "{inline}");
    site.serve(&config).stop();
    assert!(is_guarded(&site));

    let mut file = fs::read(site.path("store/seal.key")).unwrap();
    let digit = file.iter_mut().nth_back(1).unwrap();
    *digit = if *digit == b'0' { b'1' } else { b'0' };
    site.write("store/seal.key", file);
    assert!(site.fail_to_serve(&config).contains("wrong seal key"));
}

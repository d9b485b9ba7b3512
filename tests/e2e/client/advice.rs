//! An error or a surprise names the next step.

use super::*;

#[test]
fn a_pattern_that_cannot_match_draws_a_warning_and_a_sound_one_none() {
    only_procura!("knows no services");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = Account::of(&server, &site.user("owner"));
    let init = |flags: &str| owner.shell(&format!("procura init -l u -n {flags}"), "").succeeds();
    for (flags, advice) in [
        ("-Z PORTAL:gateway", "put -x before"),
        ("-Z /DC=org/CN=robot", "put -x before"),
        ("-R FQAN:/lab/*", "put -x before"),
        ("-x -Z robot", "begins with a slash"),
        ("-x -Z AGENT:workers", "add /*"),
        ("-x -Z FQAN:/lab", "whole FQAN"),
        ("-x -r PORTAL:gateway", "give it with -Z"),
    ] {
        assert!(init(flags).contains(advice), "{flags}");
    }
    for flags in
        ["-Z robot", "-Z host/a.example.org", "-a -A", "-x -Z PORTAL:gateway|AGENT:workers/*"]
    {
        assert!(!init(flags).contains("Warning"), "{flags}");
    }
}

#[test]
fn a_certificate_elsewhere_can_be_named_and_a_short_proxy_is_no_secret() {
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = Account::anonymous(&server);
    owner.write("mine.pem", &site.user("owner").pem(""));
    for command in ["init", "store", "info", "destroy"] {
        owner.shell(&format!("procura {command}"), "").fails_with("with --certfile FILE");
    }
    owner.shell("procura init -C mine.pem -S", PASSPHRASE).succeeds();
    for (flags, warns) in [("-t 48", true), ("-t 48 -q", false), ("-t 12", false)] {
        let said =
            owner.shell(&format!("procura logon -S -o out.pem {flags}"), PASSPHRASE).succeeds();
        assert_eq!(said.contains("you got 12.0 hours"), warns, "{said}");
    }
    let mut script = owner.command("sh");
    script.env("PATH", site.path_with_links(USERS_PROGRAMS));
    script.args([
        "-ec",
        "myproxy-init -C mine.pem -k odd -Z /CN=a >out; myproxy-logon -S -t 48 -o out.pem >out",
    ]);
    assert_eq!(process::run(&mut script, PASSPHRASE).succeeds(), "");
    assert!(owner.shell("procura info -C mine.pem", "").succeeds().contains(&dn("owner")));
    owner.shell("procura destroy -C mine.pem --c absent", "").exits_with(1);
    assert!(owner.shell("procura destroy -C mine.pem", "").succeeds().contains("removed"));
}

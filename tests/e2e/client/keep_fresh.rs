//! `procura logon --keep-fresh`, with proxies that last seconds.

use nix::sys::signal::Signal;

use super::*;
use crate::support::process::Background;

const KEEP_FRESH: &str = "procura logon -l u -n --keep-fresh";

#[test]
fn it_renews_as_itself_and_keeps_its_proxy_through_failures() {
    only_procura!("issues no proxy shorter than five minutes");
    let site = Site::new();
    let server = site.serve(OPEN);
    let owner = server.caller("owner");
    let upload = |seconds| {
        owner.put(
            Request::put("u")
                .passphrase("")
                .lifetime(seconds)
                .with("RETRIEVER_TRUSTED", "*/CN=robot"),
        )
    };
    upload(8).unwrap();
    // Its output is also a place where a client looks for its own identity.
    let robot = Account::of(&server, &site.user("robot"));
    fs::remove_file(robot.path("proxy.pem")).unwrap();
    let contents = || fs::read(robot.path("proxy.pem")).ok();

    let keeper = Background::start(robot.command("procura").args(KEEP_FRESH.split(' ').skip(1)));
    eventually("it has renewed once", || keeper.output().matches("has been received").count() >= 2);
    owner.ask(Request::destroy("u")).unwrap();
    let failures = || keeper.output().matches("trying again").count();
    eventually("it fails", || failures() >= 1);
    let kept = contents();
    eventually("it fails again", || failures() >= 2);
    assert!(kept.is_some() && contents() == kept);

    upload(HOUR).unwrap();
    eventually("it recovers", || contents() != kept);
    robot.credential("proxy.pem").assert_lasts(HOUR);
    assert!(keeper.stop(Signal::SIGTERM).success());
}

#[test]
fn it_does_not_become_the_user_whose_proxy_it_writes_over_its_own() {
    only_procura!("issues no proxy shorter than five minutes");
    let site = Site::new();
    let server = site.serve(OPEN);
    let upload = Request::put("u").passphrase("").lifetime(4);
    server.caller("owner").put(upload.with("RETRIEVER_TRUSTED", "*/CN=robot")).unwrap();
    let robot = Account::of(&server, &site.user("robot"));
    fs::remove_file(robot.path("userkey.pem")).unwrap();

    let keeper = Background::start(robot.command("procura").args(KEEP_FRESH.split(' ').skip(1)));
    eventually("it has renewed once", || keeper.output().matches("has been received").count() >= 2);
}

#[test]
fn a_passphrase_still_serves_when_its_own_proxy_has_lapsed() {
    only_procura!("issues no proxy shorter than five minutes");
    let site = Site::new();
    let server = site.serve(OPEN);
    server.caller("owner").put(Request::put("u").lifetime(4)).unwrap();
    let (account, user) = (Account::anonymous(&server), site.user("owner"));
    account.write("proxy.pem", &user.proxy(Proxy::Full).pem(""));
    account.write("passphrase", PASSPHRASE);

    let line = "exec procura logon -l u -S -o out.pem --keep-fresh <passphrase";
    let keeper = Background::start(account.command("sh").args(["-c", line]));
    let received = || keeper.output().matches("has been received").count();
    eventually("it has a proxy", || received() >= 1);
    let lapsed = Draft::proxy(&user, Proxy::Full).valid(-DAY, -HOUR).signed_by(&user);
    account.write("proxy.pem", &lapsed.pem(""));
    eventually("it says so", || keeper.output().contains("Connecting anonymously. Your proxy"));
    let before = received();
    eventually("it renews", || received() > before);
}

#[test]
fn a_refusal_at_the_start_ends_it() {
    let site = Site::new();
    let server = site.serve(OPEN);
    Account::of(&server, &site.user("robot"))
        .shell(KEEP_FRESH, "")
        .fails_with("No credentials exist");
}

//! `procura logon --keep-fresh`, with proxies that last seconds.

use nix::sys::signal::Signal;

use super::*;
use crate::support::process::Background;

const KEEP_FRESH: &str = "procura logon -l u -n --keep-fresh";

#[test]
fn it_renews_as_itself_and_keeps_its_proxy_through_failures() {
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
fn a_refusal_at_the_start_ends_it() {
    let site = Site::new();
    let server = site.serve(OPEN);
    Account::of(&server, &site.user("robot"))
        .shell(KEEP_FRESH, "")
        .fails_with("No credentials exist");
}

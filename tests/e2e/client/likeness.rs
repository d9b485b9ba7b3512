//! The stock programs and ours, side by side through pipes. Ours may only add lines after theirs.

use regex::Regex;

use super::*;
use crate::support::peers::require;
use crate::support::process::run;

/// Left out of the comparison: what varies from run to run, the traces of Globus's own calls,
/// advice to use a flag that no MyProxy program has, the help that follows a mistake, and our own
/// advice, which a script that calls us by a stock name does not get.
const NOISE: &str = r"(?x)
    \d+:\d\d:\d\d | [.+*\n]+\ Done | Use\ -debug.* | (?s:\nSyntax:.*)
    | Warning:\ (the\ pattern|you\ got).*
    | \ GSS\ Major.*\n(?s:.*?)(?:\n\n|\z)";

pub fn significant(output: &str) -> Vec<String> {
    let output = Regex::new(NOISE).unwrap().replace_all(output, "\n").into_owned();
    output.lines().map(str::trim).filter(|line| !line.is_empty()).map(String::from).collect()
}

/// Each row is variables and a command, and then its input. Each program has an account of its own.
#[track_caller]
fn assert_alike(server: &Server, rows: &[(&str, &str)]) {
    let user = server.site.user("owner");
    let expired = Draft::user(&dn("lapsed")).valid(-2 * DAY, -DAY).signed_by(&server.site.ca);
    let transcript = |prefix: &str| {
        let account = Account::of(server, &user);
        account.write("locked.pem", &user.key_pem("key phrase"));
        account.write("expired.pem", &expired.pem(""));
        account.write("other.pem", &server.site.user("other").pem(""));
        fs::create_dir(account.path("empty")).unwrap();
        let outcome = |(line, input): &(&str, &str)| {
            let line = line.replace("$ ", prefix);
            let mut command = account.command("setsid");
            command.args(["-w", "sh", "-c", &format!("{line} 2>errors")]).env("TZ", "XYZ-3");
            let finished = run(&mut command, input);
            let errors = fs::read_to_string(account.path("errors")).unwrap();
            let home = account.path("").display().to_string();
            let streams =
                [finished.output(), &errors].map(|text| significant(&text.replace(&home, "")));
            (finished.code(), streams)
        };
        let outcomes: Vec<_> = rows.iter().map(outcome).collect();
        server.client(&user).ask(Request::destroy("account")).ok();
        outcomes
    };
    let mut differences = String::new();
    for ((row, ours), stock) in rows.iter().zip(transcript("procura ")).zip(transcript("myproxy-"))
    {
        let ((our_status, [our_output, our_errors]), (status, [output, errors])) = (&ours, &stock);
        let may_explain = !errors.is_empty() || our_errors.is_empty();
        if (our_status, our_output) != (status, output)
            || !our_errors.starts_with(errors)
            || !may_explain
        {
            differences += &format!("{row:?}\n  ours:  {ours:?}\n  stock: {stock:?}\n");
        }
    }
    assert!(differences.is_empty(), "{differences}");
}

fn serve(site: &Site) -> Server<'_> {
    site.serve(&format!("{OPEN}{}", site.cert_dir_directive()))
}

const GOOD: &str = "a phrase\n";

#[test]
fn in_a_credentials_whole_life() {
    require!(C);
    let lines = [
        "$ init -S -K text -r portal -c 48",
        "$ init -k second -x -R robot -c 30:00",
        "$ info",
        "$ info -k second",
        "$ logon -S -o out.pem",
        "$ logon -o out.pem",
        "$ logon -S -N",
        "$ init -S -d -t 0",
        "$ logon -S -d -o out.pem -T",
        "$ change-pass-phrase -S -d",
        "$ store -k whole -Z robot -E robot",
        "$ retrieve -S -c usercert.pem -y userkey.pem",
        "$ get-trustroots",
        "X509_CERT_DIR=$PWD/new $ get-trustroots -b",
        "$ destroy -k second",
        "$ destroy -k whole",
        "$ destroy -d",
        "$ destroy",
        "$ destroy",
        "$ info",
    ];
    assert_alike(&serve(&Site::new()), &lines.map(|line| (line, "a phrase\nnew phrase\n")));
}

#[test]
fn when_the_user_or_the_files_are_at_fault() {
    require!(C);
    let bare = |line| format!("X509_USER_CERT=no X509_USER_KEY=no X509_USER_PROXY=no $ {line}");
    let rows = [
        ("$ init -S -y locked.pem -C usercert.pem", "key phrase\na phrase\n"),
        ("$ init -S -y locked.pem -C usercert.pem", "a wrong guess\n"),
        ("$ init -S -c 99999 >/dev/null", GOOD),
        ("$ init -S -C expired.pem -y expired.pem >/dev/null", GOOD),
        ("$ init", "a phrase\nanother phrase\n"),
        ("$ init -S", "short\n"),
        ("$ logon -S", "short\n"),
        ("$ logon -S", ""),
        ("$ logon", ""),
        ("$ logon -S", "a wrong guess\n"),
        ("$ change-pass-phrase -S", "a wrong guess\na phrase\n"),
        ("$ change-pass-phrase -S", "a phrase\nshort\n"),
        ("$ retrieve -S -c a.pem -y b.pem", "a wrong guess\n"),
        ("$ logon -S -d -a absent.pem", GOOD),
        ("env -u LOGNAME $ logon -S", GOOD),
        (&bare("logon -S -d"), GOOD),
        (&bare("init -S"), GOOD),
        (&bare("info"), ""),
        (&bare("destroy"), ""),
        (&bare("store"), ""),
        (&bare("store -c usercert.pem"), ""),
        (&bare("store -y userkey.pem"), ""),
    ];
    assert_alike(&serve(&Site::new()), &rows);
}

#[test]
fn when_the_server_is_absent_or_not_trusted() {
    require!(C);
    let lines = [
        "env -u MYPROXY_SERVER $ logon -S",
        "$ logon -S -p 1",
        "$ info -p 1",
        "$ get-trustroots -p 1",
        "MYPROXY_SERVER_DN=/CN=else $ logon -S",
        "MYPROXY_SERVER_DN=/CN=else $ info",
        "X509_CERT_DIR=empty $ logon -S",
        "X509_CERT_DIR=empty $ logon -S -T",
        "X509_CERT_DIR=empty $ get-trustroots",
    ];
    assert_alike(&serve(&Site::new()), &lines.map(|line| (line, GOOD)));
}

/// The server's refusal shows which name was asked for.
#[test]
fn in_the_file_that_gives_the_username() {
    require!(C);
    let mut lines = Vec::new();
    for proxy in ["proxy.pem", "expired.pem", "absent.pem"] {
        for certificate in ["other.pem", "expired.pem", "absent.pem"] {
            for flag in ["-S", "-a other.pem"] {
                let variables = format!("X509_USER_PROXY={proxy} X509_USER_CERT={certificate}");
                lines.push(format!(
                    "{variables} X509_USER_KEY={certificate} $ logon -d -o out.pem {flag}"
                ));
            }
        }
    }
    let rows: Vec<_> = lines.iter().map(|line| (line.as_str(), GOOD)).collect();
    assert_alike(&serve(&Site::new()), &rows);
}

/// The forms that experiments' submission tools, portals and refresh jobs use.
#[test]
fn in_what_public_scripts_run() {
    require!(C);
    let owner = dn("owner");
    let lines = [
        "$ init -d -n -s 127.0.0.1",
        "$ info -d -s 127.0.0.1",
        "{ $ info -v -d --pshost 127.0.0.1 2>/dev/null | grep -c timeleft; }",
        &format!(
            "$ init -x -Z {owner} -d -k panda -c 4383 -t 0 -C proxy.pem -y proxy.pem >/dev/null"
        ),
        &format!("$ logon -n -l {owner} -k panda -o out.pem"),
        "$ destroy -d -k panda",
        "$ init -d -n -t 1 -c 1 --certfile usercert.pem --keyfile userkey.pem",
        "$ store -d --certfile proxy.pem --keyfile proxy.pem",
        "$ destroy -d",
        "$ init -l phedex -R phedex/agent.example.org",
        "$ destroy -l phedex",
        &format!("$ init -x -r {owner} -k mine -c 1 -t 1 -S"),
        "$ logon -k mine -t 1 -o out.pem -S",
        "$ destroy -k mine",
        "$ init -S --cred_lifetime 24 --proxy_lifetime 12",
        "$ logon -s127.0.0.1 -p$MYPROXY_SERVER_PORT -laccount -oout.pem",
        "$ logon --stdin_pass --pshost 127.0.0.1 --username account --proxy_lifetime 72 --out out.pem",
        "X509_CERT_DIR=$PWD/new $ logon -b -T -o certificate-file -S",
        "$ logon -S -o absent/certificate-file",
    ];
    assert_alike(&serve(&Site::new()), &lines.map(|line| (line, GOOD)));
}

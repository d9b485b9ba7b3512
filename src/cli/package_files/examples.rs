//! The examples on the man pages.

/// A command line, and what it is for. It goes on the page of its own command, and on those above that.
#[rustfmt::skip]
pub const EXAMPLES: &[(&str, &str)] = &[
    ("procura init -s myproxy.example.org -C certificate.p12", "Store a credential for a week, from a browser's export."),
    ("procura init -n -c 720 -x -Z PORTAL:gateway", "Store one for 30 days, for a portal that needs no passphrase."),
    ("procura logon -s myproxy.example.org -t 4", "Get a proxy that lasts four hours."),
    ("procura logon --token -l owner --keep-fresh", "Keep a proxy fresh, by an access token."),
    ("procura inspect", "See whose your proxy is, and how long it has left."),
    ("procura info", "List your stored credentials."),
    ("procura destroy -k jobs", "Remove your credential named jobs."),
    ("procura change-pass-phrase", "Change your stored credential's passphrase."),
    ("procura store -c usercert.pem -y userkey.pem", "Store your certificate and key themselves."),
    ("procura retrieve -c usercert.pem -y userkey.pem", "Get them back, on another machine."),
    ("procura get-trustroots -b", "Install the server's CAs on a machine that has none."),
    ("procura demo", "Try everything against a throw-away server."),
    ("procura serve -c server.config -s store -p 7512", "Serve in the foreground."),
    ("procura check --quiet", "From cron: print only if something is wrong, or soon will be."),
    ("procura ticket --new-key --key-file /etc/procura/gateway.key", "Make a portal's key."),
    ("procura ticket --key-file gateway.key ticket.json", "Seal a ticket with it."),
    ("procura agent --token-file token --enrol", "Enrol this host."),
    ("procura admin query -e 24", "List the credentials that end within a day."),
    ("procura admin console", "Get a link to the web console."),
    ("procura admin explain get -l owner --caller /DC=org/DC=example/CN=portal", "See which rule would decide a portal's request."),
    ("procura admin audit -l owner --since 2026-01-31 --outcome granted", "See who has used a credential since a date."),
    ("procura admin load -l robot -c robotcert.pem -y robotkey.pem", "Store a robot's credential."),
    ("procura admin change-pass -l owner", "Change a credential's passphrase."),
    ("procura admin lock -l owner -m 'Ask the help desk.'", "Stop a user's credentials from being used."),
    ("procura admin unlock -l owner", "Let them be used again."),
    ("procura admin ban --owner /DC=org/DC=example/CN=owner", "Shut out an identity whose key has been stolen."),
    ("procura admin unban --owner /DC=org/DC=example/CN=owner", "Let it in again."),
    ("procura admin bans --json", "List the bans, for a script."),
    ("procura admin remove -l owner -k jobs", "Remove one credential."),
    ("procura admin purge --grace 720", "Remove what expired or was revoked over 30 days ago."),
    ("procura admin token create --tag workers --expires 7d", "Make a token with which hosts can enrol for a week."),
    ("procura admin agent list --tag workers", "List those hosts."),
    ("procura admin node enroll node-1 --learn", "Draft a policy from what a healthy host measures."),
    ("procura admin backup /var/backups/procura", "Back the store up, while the server runs."),
    ("procura admin restore /var/backups/procura", "Make the store again, on a new machine."),
    ("procura admin verify /var/backups/procura", "See that a backup is whole."),
    ("procura admin rotate-key", "Seal the store with a new key."),
    ("procura admin import /var/lib/myproxy", "Take in MyProxy's files, and report on them."),
    ("procura admin export /var/lib/myproxy.export", "Write the credentials out for MyProxy."),
    ("myproxy-server -P /run/myproxy-server/myproxy.pid", "Start the daemon, as the systemd unit does."),
    ("myproxy-admin-query -e 0 -r", "Remove the credentials that have expired."),
    ("myproxy-admin-load-credential -l robot -c robotcert.pem -y robotkey.pem", "Store a robot's credential."),
    ("myproxy-admin-change-pass -l owner", "Change a credential's passphrase."),
];

/// For the page of `command`, such as `procura admin lock`. A stock client has those of its subcommand.
pub(super) fn of(command: &str) -> Vec<(String, &'static str)> {
    let name = command.replace("get-delegation", "logon");
    let starts = [format!("{command} "), format!("{} ", name.replacen("myproxy-", "procura ", 1))];
    let own = |(line, purpose): &(&str, &'static str)| {
        let line = format!("{line} ");
        let rest = starts.iter().find_map(|start| line.strip_prefix(start))?;
        Some((format!("{command} {rest}").trim_end().into(), *purpose))
    };
    EXAMPLES.iter().filter_map(own).collect()
}

//! Installing, starting, reloading, upgrading and purging, with root doing what root does.

use super::*;

#[test]
fn the_package_lives_its_whole_life_under_systemd() {
    require!(Systemd);
    let machine = Machine::boot();
    let fails = |script: &str, words: &str| machine.attempt("root", script, "").fails_with(words);
    machine.root(
        "dpkg --purge myproxy-server; apt install -y /home/owner/procura_*.deb
        cp /usr/share/doc/procura/config/first.config /etc/myproxy-server.config
        install -m 644 /given/host*.pem /etc/grid-security",
    );
    fails("procura check", "/etc/grid-security/myproxy/hostcert.pem");
    fails("systemctl start myproxy-server", "failed");
    machine.root("systemctl stop myproxy-server; mv /etc/grid-security/host*.pem /etc/grid-security/myproxy; chmod 600 /etc/grid-security/myproxy/hostkey.pem");
    fails("procura check", "hostkey.pem: Permission denied");

    // The store and the backup that the first release wrote.
    machine.root(
        "chown myproxy /etc/grid-security/myproxy/hostkey.pem
        cp -r /given/format-1/procura.db /var/lib/myproxy; chown -R myproxy /var/lib/myproxy
        install -m 600 -o myproxy /given/format-1/seal.key /etc/procura
        systemctl enable --now myproxy-server",
    );
    let stored = machine.root("procura admin query | grep ^username");
    assert_eq!(stored, "username: bare\nusername: full\nusername: imported\n");
    let unseen = machine.attempt("owner", "procura check", "").exits_with(3);
    assert!(unseen.starts_with("UNKNOWN") && unseen.lines().count() == 1, "{unseen}");

    machine.attempt("owner", "procura admin query", "").fails_with("with sudo");
    fails(
        "cp /etc/myproxy-server.config /root; procura check -c /root/myproxy-server.config",
        "errors 1, warnings 0, notes 0",
    );
    machine
        .root("install /bin/true /home/owner/judge; touch /srv/serial; chown myproxy /srv/serial");
    for (line, fault) in [
        ("passphrase_policy_program /home/owner/judge", "ProtectHome hides it"),
        ("certificate_serialfile /srv/serial", "write there"),
        ("https_listen 0.0.0.0:443", "below 1024"),
    ] {
        fails(
            &format!(
                "echo {line} | cat /etc/myproxy-server.config - >/etc/new; procura check -c /etc/new"
            ),
            fault,
        );
    }

    for (key, owner, words) in [
        ("/etc/portal.key", "myproxy", "belongs to the account myproxy"),
        ("/srv/portal.key", "root", "give it to myproxy"),
    ] {
        let said = machine
            .root(&format!("procura ticket --new-key --key-file {key} 2>&1; stat -c %U {key}"));
        assert!(said.contains(words) && said.ends_with(&format!("\n{owner}\n")), "{said}");
    }

    let pid = || machine.root("systemctl show --value --property MainPID myproxy-server");
    let first = pid();
    machine.root("echo 'trusted_retrievers \"AGENT:workers/*\"' >>/etc/myproxy-server.config; systemctl reload myproxy-server");
    assert_eq!(pid(), first);
    machine.root("dpkg --install /home/owner/procura_*.deb; systemctl is-active myproxy-server");
    assert_ne!(pid(), first);
    assert_eq!(machine.root("procura admin query | grep ^username"), stored);

    // The service cannot have root hand it some other file.
    for link in ["ln -s", "ln"] {
        machine.root(&format!("systemctl stop myproxy-server; install -m 600 /given/format-1/seal.key /etc/other; {link} -f /etc/other /etc/procura/seal.key"));
        fails("procura admin verify", "let myproxy reach it");
        assert_eq!(machine.root("stat --format %U /etc/other"), "root\n");
    }
    machine.root(
        "systemctl stop myproxy-server; rm -r /var/lib/myproxy /etc/procura/seal.key
        install -m 600 /given/format-1/seal.key /etc/procura
        procura admin restore /given/format-1/backup; systemctl start myproxy-server",
    );
    assert_eq!(machine.root("procura admin query | grep ^username"), stored);

    // The unit runs before the host is enrolled, and so owns the state's directory.
    machine.root(&format!(
        "procura init -s {HOST} -l jobs -C /given/user.pem -x -Z 'AGENT:workers/*'
        printf 'server https://{HOST}:8443\\nproxy /run/procura-agent/jobs.pem jobs\\n' >/etc/procura-agent.config
        chmod 644 /etc/procura-agent.config; systemctl enable --now procura-agent; systemctl stop procura-agent
        (umask 077; procura admin token create --tag workers >token)
        procura agent --token-file token --enrol; systemctl start procura-agent"
    ));
    let has_proxy = || {
        machine.attempt("root", "procura inspect /run/procura-agent/jobs.pem", "").code() == Some(0)
    };
    eventually("the agent has a proxy", has_proxy);
    let strangers = "install -d -m 700 -o owner /tmp/state; echo state_dir /tmp/state | cat /etc/procura-agent.config - >other";
    fails(
        &format!("{strangers}; procura agent -c other --token-file token --enrol"),
        "it must belong to",
    );

    machine.root(
        "apt purge -y procura; test -s /etc/procura/seal.key -a -d /var/lib/myproxy/procura.db",
    );
    let left = "find /etc/systemd /run /usr/bin /usr/sbin -name '*procura-agent*' -o -name 'myproxy-server*' -o -name jobs.pem; pgrep -l 'procura|myproxy' || true";
    assert_eq!(machine.root(left), "");
}

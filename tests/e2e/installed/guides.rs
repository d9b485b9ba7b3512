//! The guides' commands, as they are written.

use super::*;

#[test]
fn a_new_site_serves_a_scientist_and_a_portal() {
    require!(Systemd);
    let machine = Machine::boot();
    machine.set_up_as_the_guide_says();
    let typed = [EXPORT_PASSPHRASE, PASSPHRASE, PASSPHRASE, PASSPHRASE];
    machine.follow(include_str!("../../../docs/guide/scientist.md"), &typed);

    let session = blocks(include_str!("../../../README.md"), "console");
    let (commands, printed): (Vec<_>, Vec<_>) =
        session.lines().partition(|line| line.starts_with('$'));
    let output =
        machine.attempt("owner", &commands.join("\n").replace("$ ", ""), &typed.join("\n"));
    assert_shows(&output.succeeds(), &printed.join("\n"));

    machine.follow(include_str!("../../../docs/guide/portal.md"), &[EXPORT_PASSPHRASE]);
    machine.root("systemctl restart myproxy-server; procura check");
}

#[test]
fn a_site_that_runs_myproxy_moves_over() {
    require!(Systemd);
    let machine = Machine::boot();
    machine.root(&format!(
        "install -m 600 -o myproxy /given/host*.pem /etc/grid-security/myproxy
        printf '%s \"*\"\\n' accepted_credentials authorized_retrievers >/etc/myproxy-server.config
        systemctl enable myproxy-server; systemctl restart myproxy-server
        echo '{PASSPHRASE}' | myproxy-init -s {HOST} -l before -S -C /given/user.pem -y /given/user.pem"
    ));
    let guide = include_str!("../../../docs/guide/admin.md");
    machine.follow(section(guide, "A site that runs MyProxy"), &[]);
    let logon =
        format!("myproxy-logon -s {HOST} -l before -S; sudo procura admin audit --command GET");
    assert!(machine.attempt("owner", &logon, PASSPHRASE).succeeds().contains("granted"));

    // MyProxy's unit is back, and stays enabled.
    machine.root("apt purge -y procura; systemctl is-enabled myproxy-server; ! myproxy-server -V | grep Procura");
}

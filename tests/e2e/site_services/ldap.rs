//! The CA's names from OpenLDAP.

use std::net::TcpListener;

use super::{as_portal, await_port, check};
use crate::online_ca::{authority, described};
use crate::support::peers::require;
use crate::support::process::{Background, private_network};
use crate::support::*;

const SEARCH: &str = "ca_ldap_searchbase \"dc=example,dc=org\"\nca_ldap_uid_attribute uid\n";
const BIND: &str = "ca_ldap_connect_dn \"cn=CA reader,dc=example,dc=org\"\nca_ldap_connect_passphrase \"telltale phrase\"\n";
const PLAIN: &str = "ca_ldap_server ldap://localhost:3389\n";

/// Shows entries only after a bind. Its certificate is from a CA of its own, which the server trusts.
fn directory(site: &Site) -> Background {
    let ca = Draft::authority(&dn("Directory CA")).self_signed();
    site.write("ldap-ca.pem", ca.cert_pem());
    site.write("slapd.pem", Draft::host(&dn("localhost")).signed_by(&ca).pem(""));
    std::fs::create_dir(site.path("slapd")).unwrap();
    let schemas = ["core", "cosine", "inetorgperson"]
        .map(|name| format!("include /etc/ldap/schema/{name}.schema\n"));
    site.write(
        "slapd.conf",
        schemas.concat()
            + "modulepath /usr/lib/ldap\nmoduleload back_mdb\nTLSCertificateFile slapd.pem\nTLSCertificateKeyFile slapd.pem\n\
               database mdb\nsuffix dc=example,dc=org\ndirectory slapd\naccess to * by users read by anonymous auth\n\
               rootdn \"cn=CA reader,dc=example,dc=org\"\nrootpw \"telltale phrase\"\n",
    );
    let person = |first: &str, more: &str| {
        format!("\ndn: {first},dc=example,dc=org\nobjectClass: inetOrgPerson\nsn: x\n{more}\n")
    };
    let entries = [
        "dn: dc=example,dc=org\nobjectClass: domain\ndc: example\n".into(),
        person("cn=owner", "cn: owner\nuid: owner\ndescription: CN=in commas,O=Grid"),
        person(
            r"cn=Lef\C3\A8vre\, Dana",
            "cn: Lefèvre, Dana\nuid: dana\ndescription: /O=Grid/CN=in slashes",
        ),
        person("uid=robot", "cn: robot\nuid: robot"),
        person("cn=twin1", "cn: twin1\nuid: twin"),
        person("cn=twin2", "cn: twin2\nuid: twin"),
    ];
    site.shell("slapadd -f slapd.conf", &entries.concat()).succeeds();
    start(site)
}

fn start(site: &Site) -> Background {
    let flags =
        ["-d", "0", "-f", "slapd.conf", "-h", "ldap://127.0.0.1:3389 ldaps://127.0.0.1:3636"];
    let slapd = Background::start(site.command("slapd").args(flags));
    await_port(3636, &slapd);
    slapd
}

fn serve<'a>(site: &'a Site, lines: &str) -> Server<'a> {
    let config = format!("{}{SEARCH}{lines}", authority(site));
    std::fs::remove_file(site.path("grid-mapfile")).unwrap();
    site.serve(&config)
}

fn subject(server: &Server, user: &str) -> Outcome<String> {
    let text = described(&server.caller("portal").get(as_portal(user))?);
    Ok(text
        .lines()
        .find_map(|line| line.trim().strip_prefix("Subject: "))
        .unwrap()
        .replace(" = ", "="))
}

#[test]
fn a_username_maps_to_one_entrys_name_and_is_never_a_filter() {
    only_procura!("mangles names, and takes wildcards");
    require!(SiteServices);
    private_network();
    let site = Site::new();
    let _slapd = directory(&site);
    let server = serve(&site, &format!("{PLAIN}{BIND}"));
    assert_eq!(subject(&server, "owner").unwrap(), "DC=org, DC=example, CN=owner");
    assert_eq!(subject(&server, "robot").unwrap(), "DC=org, DC=example/UID=robot");
    let dana = server.caller("portal").get(as_portal("dana")).unwrap();
    assert_eq!(
        dana.cert.subject_name().entries().last().unwrap().data().as_slice(),
        "Lefèvre, Dana".as_bytes()
    );
    for user in
        ["da*", "*", "nobody)(uid=dana", r"d\61na", "twin", "nobody", "DANA", " dana", "ｄana"]
    {
        subject(&server, user).refused_for("unknown username");
    }
    site.admin(&format!("explain get -l dana -n --caller {}", dn("portal"))).succeeds();
    assert!(check(&site).contains("asked in the clear") && !server.log().contains("telltale"));
    drop(server);

    let server = serve(&site, &format!("{PLAIN}{BIND}ca_ldap_dn_attribute description\n"));
    assert_eq!(subject(&server, "owner").unwrap(), "O=Grid, CN=in commas");
    assert_eq!(subject(&server, "dana").unwrap(), "O=Grid, CN=in slashes");
    subject(&server, "robot").refused_for("unknown username");
    drop(server);
    let server = serve(&site, &format!("{PLAIN}{BIND}ca_ldap_ignore_case true\n"));
    subject(&server, "OWNER").unwrap();
    subject(&server, "ｏwner").refused_for("unknown username");
    drop(server);
    subject(&serve(&site, PLAIN), "owner").refused();
    let server = serve(&site, &format!("{PLAIN}{}", BIND.replace("phrase\"", "wrong\"")));
    subject(&server, "owner").refused_for("cannot use its directory");
    assert!(check(&site).contains("invalidCredentials") && !server.log().contains("telltale"));
}

#[test]
fn tls_is_verified_against_openldaps_cas() {
    only_procura!("drops the connection");
    require!(SiteServices);
    private_network();
    let site = Site::new();
    let _slapd = directory(&site);
    let ways = [
        "ca_ldap_server ldaps://localhost:3636\n".to_owned(),
        format!("{PLAIN}ca_ldap_start_tls yes\n"),
    ];
    for lines in &ways {
        subject(&serve(&site, &format!("{lines}{BIND}")), "owner").unwrap();
    }
    site.write("ldap-ca.pem", site.ca.cert_pem());
    for lines in &ways {
        let server = serve(&site, &format!("{lines}{BIND}"));
        subject(&server, "owner").refused_for("cannot use its directory");
        server.await_log("certificate verify failed");
    }
}

#[test]
fn servers_are_tried_in_order_and_an_outage_ends() {
    only_procura!("waits for ever");
    require!(SiteServices);
    private_network();
    let site = Site::new();
    let (slapd, _silent) = (directory(&site), TcpListener::bind("127.0.0.1:3390").unwrap());
    let server = serve(
        &site,
        &format!(
            "ca_ldap_server \"ldap://127.0.0.1:9 ldap://127.0.0.1:3390/ ldap://localhost:3389\"\n{BIND}"
        ),
    );
    subject(&server, "owner").unwrap();
    drop(slapd);
    subject(&server, "owner").refused_for("cannot use its directory");
    let _slapd = start(&site);
    subject(&server, "owner").unwrap();
    drop(server);
    for line in [
        "ca_ldap_server ldap.example",
        "ca_ldap_server ldap://h",
        "ca_ldap_start_tls ture",
        "ca_ldap_uid_attribute uid=*)(",
    ] {
        assert!(site.fail_to_serve(line).contains(line.split(' ').next().unwrap()));
    }
}

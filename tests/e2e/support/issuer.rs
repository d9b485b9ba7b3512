//! npm's `oidc-provider` on loopback, under a CA of its own.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use super::process::{Background, DEADLINE, poll, run};
use super::{Draft, HOUR, Site, dn, now};

pub const AUDIENCE: &str = "https://myproxy.example.org";

pub fn script() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("target/peers/issuer/issuer.mjs")
}

pub struct Issuer<'a> {
    site: &'a Site,
    pub url: String,
    pub ca_file: PathBuf,
    process: Background,
}

impl<'a> Issuer<'a> {
    /// `path` ends its URL.
    pub fn start(site: &'a Site, name: &str, path: &str) -> Self {
        let ca = Draft::authority(&dn(name)).self_signed();
        let host = Draft::host(&dn("localhost")).signed_by(&ca);
        let files = [("ca", ca.cert_pem()), ("cert", host.cert_pem()), ("key", host.key_pem(""))];
        let [ca_file, cert, key] =
            files.map(|(kind, pem)| site.write(&format!("{name}-{kind}.pem"), pem));
        let process =
            Background::start(Command::new("node").arg(script()).args([cert, key]).arg(path));
        let url = poll(DEADLINE, || {
            Some(process.output().split_once("serving ")?.1.split_once(" now")?.0.to_owned())
        });
        Self { site, url: url.unwrap_or_else(|| panic!("{}", process.output())), ca_file, process }
    }

    pub fn directives(&self, name: &str) -> String {
        format!(
            "token_issuer {name} {} {}\ntoken_audience {AUDIENCE}\n",
            self.url,
            self.ca_file.display()
        )
    }

    fn curl(&self, url: &str, arguments: &[&str]) -> String {
        let mut curl = self.site.command("curl");
        curl.args(["-sSL", "--ipv4", "-b", "cookies", "-c", "cookies", "--cacert"])
            .arg(&self.ca_file);
        run(curl.args(arguments).arg(url), "").succeeds()
    }

    fn control(&self, route: &str, body: &Value) -> String {
        let origin: Vec<_> = self.url.split('/').take(3).collect();
        self.curl(&format!("{}/{route}", origin.join("/")), &["-d", &body.to_string()])
    }

    /// By its own token endpoint. The algorithm is also the client's id, and so the subject.
    pub fn token(&self, algorithm: &str) -> String {
        let (client, form) = (
            format!("{algorithm}:secret"),
            format!("grant_type=client_credentials&resource={AUDIENCE}"),
        );
        let reply = self.curl(
            &format!("{}/token", self.url.trim_end_matches('/')),
            &["-u", &client, "-d", &form],
        );
        serde_json::from_str::<Value>(&reply).unwrap()["access_token"]
            .as_str()
            .expect(&reply)
            .into()
    }

    /// The least that a good token has, with `changes` put over it. A null takes a claim away.
    pub fn claims(&self, changes: Value) -> Value {
        let mut claims =
            json!({"iss": self.url, "sub": "robot", "aud": AUDIENCE, "exp": now() + HOUR});
        let all = claims.as_object_mut().unwrap();
        all.extend(changes.as_object().unwrap().clone());
        all.retain(|_, value| !value.is_null());
        claims
    }

    pub fn sign(&self, header: Value, claims: Value) -> String {
        self.control("sign", &json!({"header": header, "claims": claims}))
    }

    pub fn token_with(&self, changes: Value) -> String {
        self.sign(json!({"alg": "RS256"}), self.claims(changes))
    }

    pub fn rotate(&self) {
        self.control("rotate", &json!({}));
    }

    pub fn requests_for(&self, route: &str) -> usize {
        self.process.output().lines().filter(|line| line.ends_with(route)).count()
    }

    /// Follows the link that `client` has shown, and submits each form as a person would.
    pub fn answer(&self, client: &Background, login: &str, more: &[&str]) {
        let link = poll(DEADLINE, || {
            Some(client.output().split_once("open ")?.1.split_once('\n')?.0.to_owned())
        });
        let mut page = self.curl(&link.unwrap_or_else(|| panic!("{}", client.output())), &[]);
        let form = regex::Regex::new(r#"<form[^>]* action="([^"]+)""#).unwrap();
        let input = regex::Regex::new(r#"type="hidden" name="(\w+)" value="([^"]*)""#).unwrap();
        for _ in 0..4 {
            let Some(action) = form.captures(&page) else { break };
            let mut fields: Vec<_> =
                input.captures_iter(&page).map(|it| format!("{}={}", &it[1], &it[2])).collect();
            fields.push(format!("login={login}&password=any"));
            page = self.curl(&action[1], &[&["-d", &fields.join("&")], more].concat());
        }
    }
}

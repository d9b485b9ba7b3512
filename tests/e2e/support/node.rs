//! An attested host made of tpm2-tools and curl, written from Keylime's exchange.

use std::fs;

use openssl::base64::{decode_block, encode_block};
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use openssl::x509::X509;
use serde_json::{Value, json};

use super::https::{Curl, HTTPS, Response};
use super::tpm::{AK, ECC_EK, RSA_EK, Tpm, maker};
use super::{OPEN, Request, Server, Site};

pub const ZEROS: &str = "0000000000000000000000000000000000000000000000000000000000000000";

/// A config whose `tpm_trust_dir`, `tpm`, is still empty.
pub fn distrustful(site: &Site) -> String {
    fs::create_dir_all(site.path("tpm")).unwrap();
    format!("{OPEN}{HTTPS}tpm_trust_dir tpm\ntrusted_retrievers \"TPM:*\"\n")
}

pub fn trusting(site: &Site) -> String {
    let config = distrustful(site);
    for name in ["root.pem", "issuer.pem"] {
        site.write(&format!("tpm/{name}"), fs::read(maker().join(name)).unwrap());
    }
    config
}

/// Stores a credential under the username `u`, for that node alone.
pub fn grant(server: &Server, id: &str) -> super::Credential {
    let (owner, request) = (server.site.user("owner"), Request::put("u").passphrase(""));
    server.client(&owner).put(request.with("RETRIEVER_TRUSTED", format!("TPM:{id}"))).unwrap();
    owner
}

impl Site {
    /// What `node list` says of the first with that id.
    #[track_caller]
    pub fn node(&self, id: &str) -> Value {
        let all: Vec<Value> =
            serde_json::from_str(&self.admin("node list --json").succeeds()).unwrap();
        all.into_iter().find(|node| node["id"] == id).unwrap_or_default()
    }

    #[track_caller]
    pub fn assert_failed(&self, id: &str, words: &str) {
        let node = self.node(id);
        assert!(
            node["state"] == "failed" && node["cause"].as_str().unwrap().contains(words),
            "{node}"
        );
    }

    #[track_caller]
    pub fn enroll(&self, id: &str, policy: &Value) {
        self.write("policy.json", policy.to_string());
        self.admin(&format!("node enroll {id} --policy policy.json")).succeeds();
    }
}

#[derive(Clone)]
pub struct Node<'a> {
    pub tpm: &'a Tpm,
    pub id: String,
    pub curl: Curl<'a>,
    pub ek: u32,
    pub ak: u32,
    pub uefi_log: Option<Vec<u8>>,
    pub ima_log: Option<String>,
}

/// What the verifier has asked for.
pub struct Demand {
    pub path: String,
    pub requests: Value,
}

impl Demand {
    pub fn nonce(&self) -> Vec<u8> {
        decode_block(self.requests[0]["chosen_parameters"]["challenge"].as_str().unwrap()).unwrap()
    }

    pub fn parameters(&self, kind: &str) -> Option<&Value> {
        let found =
            self.requests.as_array().unwrap().iter().find(|each| each["evidence_type"] == kind);
        found.map(|request| &request["chosen_parameters"])
    }
}

pub fn document(kind: &str, attributes: Value) -> Value {
    json!({"data": {"type": kind, "attributes": attributes}})
}

pub fn quote_item([message, signature]: [Vec<u8>; 2], values: &[u8]) -> Value {
    let [message, signature, values] = [&message[..], &signature, values].map(encode_block);
    let data = json!({"message": message, "signature": signature, "subject_data": values});
    json!({"evidence_class": "certification", "evidence_type": "tpm_quote", "data": data})
}

impl<'a> Node<'a> {
    /// Its id is the hash of its RSA endorsement key.
    pub fn new(curl: Curl<'a>, tpm: &'a Tpm) -> Self {
        Self { tpm, id: tpm.id(RSA_EK), curl, ek: RSA_EK, ak: AK, uefi_log: None, ima_log: None }
    }

    pub fn named(&self, id: &str) -> Self {
        Self { id: id.into(), ..self.clone() }
    }

    pub fn public(&self, handle: u32) -> String {
        if handle != AK {
            self.tpm.run(&format!("tpm2_readpublic -c {handle} -o other.pub"));
        }
        encode_block(&self.tpm.read(if handle == AK { "ak.pub" } else { "other.pub" }))
    }

    pub fn identity(&self) -> Value {
        let kind = if self.ek == ECC_EK { "ecc" } else { "rsa" };
        let certificate = X509::from_der(&self.tpm.read(&format!("{kind}.der"))).unwrap();
        json!({
            "ek_tpm": encode_block(&self.tpm.read(&format!("{kind}.pub"))),
            "aik_tpm": self.public(self.ak),
            "ekcert": String::from_utf8(certificate.to_pem().unwrap()).unwrap(),
            "iak_cert": null,
            "ip": "127.0.0.1",
            "port": 9002,
        })
    }

    pub fn ask_registrar(&self, method: &str, body: &Value) -> Response {
        self.curl.json(method, &format!("/v2.6/agents/{}", self.id), body)
    }

    /// The body that activates a registration.
    pub fn answer(&self, reply: &Response) -> Value {
        let blob = decode_block(reply.is(200)["results"]["blob"].as_str().unwrap()).unwrap();
        fs::write(self.tpm.path("blob"), blob).unwrap();
        let activate =
            format!("tpm2_activatecredential -c {} -C {} -i blob -o secret", self.ak, self.ek);
        self.tpm.run(&match self.ek {
            ECC_EK => activate,
            _ => format!(
                "tpm2_startauthsession --policy-session -S s.ctx; tpm2_policysecret -S s.ctx -c e
                {activate} -P session:s.ctx; tpm2_flushcontext s.ctx"
            ),
        });
        let key = PKey::hmac(encode_block(&self.tpm.read("secret")).as_bytes()).unwrap();
        let tag = Signer::new(MessageDigest::sha384(), &key)
            .unwrap()
            .sign_oneshot_to_vec(self.id.as_bytes());
        json!({"auth_tag": hex::encode(tag.unwrap())})
    }

    #[track_caller]
    pub fn register_as(&self, identity: &Value) {
        let activated =
            self.ask_registrar("PUT", &self.answer(&self.ask_registrar("POST", identity)));
        assert_eq!(activated.is(200)["results"], json!({}));
    }

    #[track_caller]
    pub fn register(&self) {
        self.register_as(&self.identity());
    }

    /// The session's path, and its challenge.
    pub fn open_session(&self) -> (String, Vec<u8>) {
        let method = json!({"authentication_class": "pop", "authentication_type": "tpm_pop"});
        let body =
            document("session", json!({"agent_id": self.id, "authentication_supported": [method]}));
        let data = &self.curl.json("POST", "/v3.0/sessions", &body).is(200)["data"];
        let challenge =
            &data["attributes"]["authentication_requested"][0]["chosen_parameters"]["challenge"];
        let path = format!("/v3.0/sessions/{}", data["id"].as_str().unwrap());
        (path, decode_block(challenge.as_str().unwrap()).unwrap())
    }

    pub fn prove(&self, path: &str, proof: &[Vec<u8>; 2]) -> Response {
        let data =
            json!({"message": encode_block(&proof[0]), "signature": encode_block(&proof[1])});
        let method =
            json!({"authentication_class": "pop", "authentication_type": "tpm_pop", "data": data});
        let mut body =
            document("session", json!({"agent_id": self.id, "authentication_provided": [method]}));
        body["data"]["id"] = json!(path.rsplit('/').next());
        self.curl.json("PATCH", path, &body)
    }

    pub fn token(&self) -> Option<String> {
        let (path, nonce) = self.open_session();
        let reply = self.prove(&path, &self.tpm.certify(self.ak, self.ak, &nonce)).is(200);
        let token = reply["data"]["attributes"]["token"].as_str();
        assert_eq!(
            reply["data"]["attributes"]["evaluation"],
            if token.is_some() { "pass" } else { "fail" }
        );
        token.map(Into::into)
    }

    #[track_caller]
    pub fn authenticated(&self) -> Self {
        Self { curl: self.curl.bearing(&self.token().expect("no token")), ..self.clone() }
    }

    pub fn capabilities(&self) -> Value {
        let key = json!({"key_class": "asymmetric", "key_algorithm": "rsa", "key_size": 2048, "server_identifier": "ak"});
        let quote = json!({
            "component_version": "2.0",
            "hash_algorithms": ["sha256"],
            "signature_schemes": ["rsassa"],
            "available_subjects": {"sha256": (0..24).collect::<Value>()},
            "certification_keys": [key],
        });
        let mut all = vec![
            json!({"evidence_class": "certification", "evidence_type": "tpm_quote", "capabilities": quote}),
        ];
        let counts = [
            self.uefi_log.as_ref().map(|log| log.len().min(1)),
            self.ima_log.as_ref().map(|log| log.lines().count()),
        ];
        for (kind, count) in
            ["uefi_log", "ima_log"].into_iter().zip(counts).filter(|(_, count)| count.is_some())
        {
            let is_ima = kind == "ima_log";
            let format = if is_ima { "text/plain" } else { "application/octet-stream" };
            let capabilities = json!({"entry_count": count, "formats": [format], "supports_partial_access": is_ima, "appendable": is_ima});
            all.push(json!({"evidence_class": "log", "evidence_type": kind, "capabilities": capabilities}));
        }
        document(
            "attestation",
            json!({"evidence_supported": all, "system_info": {"boot_time": "2026-01-01T00:00:00Z"}}),
        )
    }

    pub fn offer(&self) -> Response {
        self.curl.json(
            "POST",
            &format!("/v3.0/agents/{}/attestations", self.id),
            &self.capabilities(),
        )
    }

    /// Waits if it is told to.
    #[track_caller]
    pub fn demand(&self) -> Demand {
        let mut reply = self.offer();
        if reply.status == 429 {
            let seconds = reply.header("Retry-After").unwrap().parse().unwrap();
            std::thread::sleep(std::time::Duration::from_secs(seconds));
            reply = self.offer();
        }
        let requests = reply.is(201)["data"]["attributes"]["evidence_requested"].clone();
        Demand { path: reply.header("Location").unwrap().into(), requests }
    }

    /// Like Keylime's agent, it adds PCR 16.
    pub fn evidence(&self, demand: &Demand) -> Value {
        let pcrs =
            demand.parameters("tpm_quote").unwrap()["selected_subjects"]["sha256"].to_string();
        let (pcrs, nonce) = (pcrs.trim_matches(['[', ']']), hex::encode(demand.nonce()));
        self.tpm.run(&format!(
            "tpm2_quote -c {} -l sha256:{pcrs},16 -q {nonce} -m q.msg -s q.sig -o q.pcrs",
            self.ak
        ));
        let mut items = vec![quote_item(
            ["q.msg", "q.sig"].map(|name| self.tpm.read(name)),
            &self.tpm.read("q.pcrs"),
        )];
        let log = |kind, entries: String| {
            let data = json!({"entry_count": entries.lines().count(), "entries": entries});
            json!({"evidence_class": "log", "evidence_type": kind, "data": data})
        };
        if demand.parameters("uefi_log").is_some() {
            items.push(log("uefi_log", encode_block(self.uefi_log.as_ref().unwrap())));
        }
        if let Some(portion) = demand.parameters("ima_log") {
            let [offset, count] = ["starting_offset", "entry_count"]
                .map(|name| portion[name].as_u64().unwrap_or(u64::MAX) as usize);
            let lines = self.ima_log.as_ref().unwrap().split_inclusive('\n');
            items.push(log("ima_log", lines.skip(offset).take(count).collect()));
        }
        items.into()
    }

    pub fn submit(&self, demand: &Demand, evidence: &Value) -> Response {
        self.curl.json(
            "PATCH",
            &demand.path,
            &document("attestation", json!({"evidence_collected": evidence})),
        )
    }

    /// Returns what was asked for, and the seconds until the next attestation.
    #[track_caller]
    pub fn attest(&self) -> (Demand, u64) {
        let demand = self.demand();
        let reply = self.submit(&demand, &self.evidence(&demand)).is(202);
        (demand, reply["meta"]["seconds_to_next_attestation"].as_u64().unwrap())
    }

    pub fn draw(&self) -> Response {
        self.curl.draw(json!({"username": "u"}))
    }
}

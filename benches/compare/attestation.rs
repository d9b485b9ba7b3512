//! What an attestation costs Keylime's push verifier and Procura, with the same quotes from swtpm.
//!
//! One TPM plays every node. Neither server takes a node's quotes more than once a second, so the
//! nodes attest in rounds, and the pauses between rounds are not timed.

use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::sync::Mutex;
use std::time::Duration;

use openssl::ssl::{SslConnector, SslMethod, SslStream};
use serde_json::{Value, json};

use crate::load::{Latencies, in_parallel, timed};
use crate::report::Report;
use crate::support::keylime::Keylime;
use crate::support::node::{Demand, Node, ZEROS, document, quote_item, trusting};
use crate::support::peers::Peer;
use crate::support::process::poll;
use crate::support::tpm::{AK, Tpm};
use crate::support::webhook::{Webhook, read_message};
use crate::support::{Site, eventually};
use crate::usage::{PATIENCE, Usage};
use crate::world::World;

const NODES: usize = 48;
const PAUSE: Duration = Duration::from_millis(1100);

/// A node with a token, and a connection that it keeps open.
pub struct Host<'a> {
    node: Node<'a>,
    token: String,
    stream: Mutex<BufReader<SslStream<TcpStream>>>,
}

impl<'a> Host<'a> {
    pub fn new(site: &Site, node: Node<'a>) -> Self {
        let mut tls = SslConnector::builder(SslMethod::tls()).unwrap();
        tls.cert_store_mut().add_cert(site.ca.cert.clone()).unwrap();
        let socket = TcpStream::connect(("127.0.0.1", node.curl.port)).unwrap();
        socket.set_nodelay(true).unwrap();
        let stream = Mutex::new(BufReader::new(tls.build().connect("localhost", socket).unwrap()));
        let host = Self { token: node.token().unwrap(), node, stream };
        // A connection that has sent nothing is not kept for long.
        host.send("POST", &host.path(), &host.node.capabilities(), 201);
        host
    }

    fn path(&self) -> String {
        format!("/v3.0/agents/{}/attestations", self.node.id)
    }

    fn send(&self, method: &str, path: &str, body: &Value, status: u16) -> Value {
        let (body, mut stream) = (body.to_string(), self.stream.lock().unwrap());
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {}\r\n\
             Content-Type: application/vnd.api+json\r\nContent-Length: {}\r\n\r\n{body}",
            self.token,
            body.len()
        );
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        let (line, reply) = read_message(&mut *stream).expect("no reply");
        assert!(line.contains(&format!(" {status} ")), "{line}: {reply}");
        reply
    }

    fn attest(&self, pcr_values: &[u8]) {
        self.attest_with(|demand| {
            json!([quote_item(self.node.tpm.quote_quickly(&demand.nonce()), pcr_values)])
        });
    }

    /// Says whether the server wants more at once.
    pub fn attest_with(&self, evidence: impl Fn(&Demand) -> Value) -> bool {
        let data = &self.send("POST", &self.path(), &self.node.capabilities(), 201)["data"];
        let path = data["links"]["self"].as_str().unwrap().into();
        let demand = Demand { path, requests: data["attributes"]["evidence_requested"].clone() };
        let body = document("attestation", json!({"evidence_collected": evidence(&demand)}));
        self.send("PATCH", &demand.path, &body, 202)["meta"]["seconds_to_next_attestation"] == 0
    }
}

/// Keylime verifies after it has replied, in a child process.
pub fn at_rest(usage: Usage) -> Duration {
    let settled = || {
        let before = usage.cpu_with_running_children();
        std::thread::sleep(PAUSE / 2);
        Some(usage.cpu_with_running_children()).filter(|after| *after == before)
    };
    poll(PATIENCE, settled).unwrap()
}

pub fn beside_keylime(world: &World, report: &mut Report) {
    assert!(Peer::Keylime.is_usable(), "run scripts/install-peers first");
    let (tpm, theirs, ours) = (Tpm::start(0), world.site(), world.site());
    tpm.run(&format!("tpm2_quote -c {AK} -l sha256:7 -o values"));
    let (pcr_values, ids) = (tpm.read("values"), (0..NODES).map(|number| format!("node-{number}")));

    let webhook = Webhook::start(None, |question| {
        (200, json!({"node_id": question["node_id"], "decisions": ["EK_BOUND_TO_ID"]}))
    });
    let config = format!(
        "{}{}attestation_interval 1\ntpm_token_lifetime 3600\n",
        trusting(&ours),
        webhook.directive
    );
    let (keylime, procura) = (Keylime::start(&theirs), world.procura_with(&ours, &config));
    let nodes = [keylime.verifier.clone(), procura.https()]
        .map(|curl| Node::new(curl.header("Content-Type", "application/vnd.api+json"), &tpm));
    for id in ids.clone() {
        keylime.enroll(&id, &nodes[0].public(AK), ZEROS, None, false);
        nodes[1].named(&id).register();
        eventually("the webhook has answered", || ours.node(&id)["trusted"] == true);
        ours.enroll(&id, &json!({"pcrs": {"7": [ZEROS]}}));
    }
    let hosts = [(&theirs, &nodes[0]), (&ours, &nodes[1])].map(|(site, node)| {
        ids.clone().map(|id| Host::new(site, node.named(&id))).collect::<Vec<_>>()
    });

    let usages = [Usage::of_process(keylime.verifier_process()), Usage::of(&procura)];
    let rounds = world.scaled(20);
    let mut totals = [(); 2].map(|()| (Latencies::default(), Duration::ZERO, Duration::ZERO));
    for round in 0..=rounds {
        for ((hosts, usage), (latencies, elapsed, cpu)) in hosts.iter().zip(usages).zip(&mut totals)
        {
            let (before, mut times) = (at_rest(usage), Vec::new());
            let took = timed(|| {
                times = in_parallel(0..NODES, |number| timed(|| hosts[number].attest(&pcr_values)))
            });
            let spent = at_rest(usage) - before;
            // The first round warms both up.
            if round > 0 {
                latencies.0.extend(times);
                (*elapsed, *cpu) = (*elapsed + took, *cpu + spent);
            }
        }
    }

    for id in ids {
        assert_eq!(keylime.evaluation(&id, "latest"), "pass");
        let node = ours.node(&id);
        assert!(node["state"] == "good" || node["state"] == "stale", "{node}");
    }
    for (server, (latencies, elapsed, cpu)) in ["Keylime", "Procura"].into_iter().zip(&totals) {
        report.attestations(server, latencies, [*elapsed, *cpu]);
    }
    let costs =
        totals.map(|(latencies, _, cpu)| cpu.as_secs_f64() * 1e3 / latencies.0.len() as f64);
    report.compare("An attestation, beside Keylime's verifier", "ms", costs);
}

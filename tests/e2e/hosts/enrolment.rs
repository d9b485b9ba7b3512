//! REGISTER.

use std::io::{Read, Write};
use std::net::Ipv4Addr;

use flate2::{Compression, read, write};
use openssl::base64::encode_block;

use super::*;
use crate::support::worker::{random, text};

#[test]
fn only_the_holder_of_a_token_is_registered_and_it_gets_the_tokens_tag() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let secret = token(&site, "workers");
    assert_eq!(secret, format!("{}\n", text(worker::block(&secret))));
    site.admin("token create --tag a/*").fails_with("a tag is up to 64");

    let mut host = Worker { tag: None, ..worker(&server, &secret) };
    let challenge = host.tell(&host.hello()).is(200);
    assert_eq!([&challenge["status"], &challenge["expiration"]], ["pending", "1m"]);
    let reflected = json!({"action": "register", "challenge": challenge["challenge"]});
    host.tell(&reflected).fails(403, "challenge failed");
    // One attempt: the right answer is now too late.
    host.finish(&host.answer_to(&challenge)).fails(403, "challenge failed");
    host.tell(&host.hello()).is(200);
    host.tell(&json!({"action": "register", "challenge": text(random())}))
        .fails(403, "challenge failed");
    Worker { token: random(), ..host.clone() }.register().fails(403, "challenge failed");
    Worker { tag: Some("admins"), ..host.clone() }.register().fails(403, "forbidden");
    assert_eq!(admin_json(&site, "agent list"), json!([]));

    let reply = host.register().is(200);
    assert_eq!([&reply["status"], &reply["expiration"]], ["registered", "30d"]);
    assert_eq!(shown(&site, &host.id)["tag"], "workers");
    let trail = site.admin("audit").succeeds();
    assert!(trail.contains(&format!("REGISTER by \"AGENT:workers/{}\"", host.id)), "{trail}");
    assert!(trail.contains("the challenge was reflected"), "{trail}");
    let said = trail + &server.log() + &site.admin("--json token list").succeeds();
    assert!(!said.contains(secret.trim()) && !said.contains(&text(host.key.unwrap())));
}

#[test]
fn a_shared_token_takes_over_neither_an_id_nor_a_key() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let secret = token(&site, "workers");
    let mut host = worker(&server, &secret);
    let mut thief = Worker { id: host.id.clone(), ..worker(&server, &secret) };
    host.register().is(200);
    thief.register().fails(403, "forbidden");
    thief.bind().fails(403, "forbidden");
    Worker { key: Some(random()), ..thief.clone() }.bind().fails(403, "unknown key");
    let neighbour = worker(&server, &secret).enrolled();
    let bind = json!({"action": "register-key", "pk": thief.public_key()});
    Worker { key: neighbour.key, ..thief.clone() }
        .tell_as(&neighbour.id, &bind)
        .fails(403, "forbidden");
    thief.tell(&json!({"action": "register", "challenge": "failure"})).is(403);

    let weak = encode_block(&std::array::from_fn::<u8, 32, _>(|index| (index == 0).into()));
    host.tell(&json!({"action": "register-key", "pk": weak})).is(400);
    host.tell(&json!({"action": "register-key", "pk": neighbour.public_key()}))
        .fails(403, "forbidden");
    (0..2).for_each(|_| _ = host.bind().is(200));
    host.heartbeat().is(200);

    // Not even the delivered key changes the signing key.
    let next = Worker { key: host.key, ..thief };
    next.bind().fails(403, "forbidden");
    let handover = format!("procura-key-v1\n{}\n{}", host.id, next.public_key());
    let signed_by = |signer: &Worker| {
        let signature = signer.signature(handover.as_bytes());
        next.tell(
            &json!({"action": "register-key", "pk": next.public_key(), "signature": signature}),
        )
    };
    signed_by(&next).fails(403, "forbidden");
    signed_by(&host).is(200);
    assert_eq!([host.heartbeat().status, next.heartbeat().status], [401, 200]);
    site.admin(&format!("agent reset-key {}", host.id)).succeeds();
    host.bind().is(200);
    assert_eq!([host.heartbeat().status, next.heartbeat().status], [200, 401]);
}

#[test]
fn renewal_is_encrypted_and_survives_a_lost_reply() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let mut host = worker(&server, &token(&site, "workers --uses 1")).enrolled();
    let old = host.clone();
    old.clone().register().is(200);
    let answer = host.answer_to(&host.tell(&host.hello()).is(200));
    Worker { key: None, ..host.clone() }.tell(&answer).is(403);
    host.finish(&answer).is(200);
    assert_ne!(host.key, old.key);
    old.bind().is(200);
    host.bind().is(200);
    old.bind().fails(403, "unknown key");

    site.admin(&format!("agent expire {}", host.id)).succeeds();
    host.heartbeat().fails(401, "expired");
    host.register().fails(403, "unknown key");
    host.key = None;
    Worker { source: Ipv4Addr::new(127, 0, 0, 2), ..host.clone() }
        .register()
        .fails(403, "forbidden");
    host.register().is(200);
    host.heartbeat().is(200);
}

#[test]
fn tokens_run_out_and_revoking_one_revokes_its_hosts() {
    only_procura!("has no hosts");
    let site = Site::new();
    site.serve(&config("")).stop();
    let [older, once, expired] =
        ["workers", "workers --uses 1", "workers --expires 0s"].map(|flags| token(&site, flags));
    let server = site.serve(&config(""));
    worker(&server, &expired).register().is(403);
    // The draft's agent names no token, so each of its tag's is tried in turn.
    let mut first = worker(&server, &older);
    assert_eq!(first.register().is(403)["expiration"], "1s");
    let first = first.enrolled();

    let mut late = worker(&server, &once);
    let answer = late.answer_to(&late.tell(&late.hello()).is(200));
    let mut second = worker(&server, &once).enrolled();
    late.finish(&answer).fails(403, "forbidden");
    late.register().is(403);
    let listed = site.admin("token list").succeeds();
    assert!(["open", "used up", "expired"].iter().all(|state| listed.contains(state)), "{listed}");

    site.admin("token revoke 0123").fails_with("no such token");
    let id = shown(&site, &second.id)["token"].as_str().unwrap().to_owned();
    site.admin(&format!("token revoke {id}")).succeeds();
    second.heartbeat().fails(401, "revoked");
    second.register().fails(403, "revoked");
    assert!(site.admin("agent list").succeeds().contains(&format!("{}  revoked", second.id)));
    first.heartbeat().is(200);

    site.admin(&format!("agent revoke {}", first.id)).succeeds();
    let mut again = Worker { key: None, ..first };
    again.register().fails(403, "forbidden");
    site.admin(&format!("agent remove {}", again.id)).succeeds();
    again.enrolled().heartbeat().is(200);
}

#[test]
fn a_host_gets_no_key_until_it_is_approved() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let secret = token(&site, "workers --needs-approval");
    for repeats_its_answer in [true, false] {
        let mut host = worker(&server, &secret);
        let answer = host.answer_to(&host.tell(&host.hello()).is(200));
        for reply in [host.finish(&answer), host.finish(&answer), host.register()] {
            assert_eq!(reply.is(200)["needs"], "manual-validation");
        }
        assert!(host.key.is_none() && shown(&site, &host.id)["status"] == "waiting");
        site.admin(&format!("agent approve {}", host.id)).succeeds();
        Worker { source: Ipv4Addr::new(127, 0, 0, 2), ..host.clone() }.register().is(403);
        if repeats_its_answer { host.finish(&answer) } else { host.register() }.is(200);
        Worker { key: None, ..host.clone() }.tell(&answer).is(403);
        host.bind().is(200);
        host.heartbeat().is(200);
    }
}

#[test]
fn a_trusted_proxy_answers_for_a_host_and_takes_it_along_when_revoked() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let [ordinary, trusted] = ["workers", "site --proxy"].map(|flags| token(&site, flags));
    let plain = worker(&server, &ordinary).enrolled();
    let proxy = Worker { tag: Some("site"), ..worker(&server, &trusted) }.enrolled();
    let behind = |via: &Worker, token| Worker {
        proxies: vec![text(random()), via.id.clone()],
        tag: Some("unknown"),
        ..worker(&server, token)
    };
    behind(&plain, &ordinary).register().fails(403, "forbidden");
    behind(&proxy, &ordinary).register().fails(403, "challenge failed");
    let host = behind(&proxy, &trusted).enrolled();
    host.heartbeat().is(200);
    let seen = shown(&site, &host.id);
    assert_eq!([&seen["tag"], &seen["via"]], ["site", &proxy.id]);
    behind(&host, &trusted).register().fails(403, "forbidden");

    let relayed = Worker { key: proxy.key, ..behind(&proxy, &trusted) };
    assert_eq!(relayed.tell_as(&proxy.id, &relayed.hello()).is(200)["needs"], "token-validation");
    let usurper = Worker { id: plain.id.clone(), ..relayed };
    usurper.tell_as(&proxy.id, &usurper.hello()).fails(403, "forbidden");

    for (proxies, fault) in [
        (vec![proxy.id.clone(); 2], "proxy-loop-detected"),
        ((0..6).map(|_| text(random())).collect(), "too-many-proxy"),
    ] {
        Worker { proxies, ..worker(&server, &trusted) }.register().fails(404, fault);
    }
    site.admin(&format!("agent revoke {}", proxy.id)).succeeds();
    host.heartbeat().fails(401, "revoked");
    site.admin(&format!("agent remove {}", proxy.id)).fails_with("vouched for");
}

#[test]
fn simple_registration_is_off_by_default_and_gives_neither_a_key_nor_an_id() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    worker(&server, &text(random())).register().fails(403, "forbidden");
    server.stop();
    let server =
        site.serve(&config("agent_simple_registration true\nagent_unsigned_reports true\n"));
    server.caller("owner").put(for_workers("u")).unwrap();
    let mut tokenless = worker(&server, &text(random()));
    assert_eq!(tokenless.register().is(200), json!({"status": "registered", "expiration": "30d"}));
    let secret = token(&site, "workers");
    assert_eq!(tokenless.register().is(200)["status"], "registered");
    tokenless.bind().fails(403, "forbidden");
    draw(&tokenless, "u").is(401);
    tokenless.link().post("/api/sysinfo", &vec![], &tokenless.body(json!({"os": "x"}))).is(200);

    let host = Worker { id: tokenless.id.clone(), ..worker(&server, &secret) }.enrolled();
    assert_eq!(shown(&site, &host.id)["facts"], json!([]));
    tokenless.register().fails(403, "forbidden");
    draw(&host, "u").is(200);
}

#[test]
fn the_transport_echoes_inflates_within_a_cap_and_names_what_is_wrong() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let host = worker(&server, &token(&site, "workers"));
    let send = |name, value: &str, body: &[u8]| {
        let headers = vec![("GLPI-Agent-ID", host.id.to_uppercase()), (name, value.into())];
        let answer = host.link().post("/glpi", &headers, body);
        assert_eq!(answer.header("GLPI-Agent-ID").unwrap(), host.id.to_uppercase());
        answer
    };
    let hello = host.hello().to_string();
    let bomb = hello.clone() + &" ".repeat(1 << 20);
    for (plain, status) in [(hello.as_bytes(), 200), (bomb.as_bytes(), 413)] {
        let mut zlib = write::ZlibEncoder::new(Vec::new(), Compression::best());
        let mut gzip = write::GzEncoder::new(Vec::new(), Compression::best());
        zlib.write_all(plain).and_then(|()| gzip.write_all(plain)).unwrap();
        send("Content-Type", "application/x-compress-zlib", &zlib.finish().unwrap()).is(status);
        send("Content-Type", "application/x-compress-gzip", &gzip.finish().unwrap()).is(status);
    }
    // RFC 7932: one block that is not compressed, and an empty last one.
    let head = ((hello.len() as u32 - 1) << 4 | 1 << 20).to_le_bytes();
    let brotli = [&head[..3], hello.as_bytes(), &[3]].concat();
    send("Content-Type", "application/x-compress-br", &brotli).is(200);

    let hello = hello.as_bytes();
    assert_eq!(
        send("GLPI-Request-ID", "42E6A9AF", hello).header("GLPI-Request-ID"),
        Some("42E6A9AF")
    );
    let mut inflated = String::new();
    let packed = send("Accept", "application/json;q=0, application/*", hello).body;
    read::ZlibDecoder::new(&*packed).read_to_string(&mut inflated).unwrap();
    assert!(inflated.contains("token-validation"));
    for (name, value, body, status) in [
        ("Content-Type", "application/x-compress-zlib", hello, 400),
        ("Content-Type", "application/xml", hello, 415),
        ("Accept", "text/html", hello, 406),
        ("GLPI-Request-ID", "no", hello, 400),
        ("GLPI-Proxy-ID", "no", hello, 400),
        ("Pragma", "no-cache", br#"{"deviceid":"an inventory"}"#, 400),
        ("Pragma", "no-cache", br#"{"action":"register"}"#, 400),
    ] {
        let reply = send(name, value, body).is(status);
        assert!(reply["status"] == "error" && reply["expiration"] == "1h", "{reply}");
    }
    host.link().post("/glpi", &vec![], hello).is(400);
}

#[test]
fn strangers_who_fill_a_bucket_push_out_only_their_own_challenges() {
    only_procura!("has no hosts");
    let site = Site::new();
    let server = site.serve(&config(""));
    let mut host = worker(&server, &token(&site, "workers"));
    let answer = host.answer_to(&host.tell(&host.hello()).is(200));
    let bucket = |id: worker::Block| {
        u16::from_be_bytes(*openssl::sha::sha256(&id).first_chunk().unwrap()) % 1024
    };
    let ids =
        std::iter::repeat_with(random).filter(|id| bucket(*id) == bucket(worker::block(&host.id)));
    let source = Ipv4Addr::new(127, 0, 0, 2);
    let crowd: Vec<_> =
        ids.take(9).map(|id| Worker { id: text(id), source, ..host.clone() }).collect();
    let answers: Vec<_> =
        crowd.iter().map(|each| each.answer_to(&each.tell(&each.hello()).is(200))).collect();
    crowd[0].tell(&answers[0]).fails(403, "challenge failed");
    crowd[8].tell(&answers[8]).is(200);
    host.finish(&answer).is(200);
}

//! The HTTPS port as `curl` sees it. Each reply is also held to the OpenAPI document.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::Ipv4Addr;
use std::net::TcpStream;
use std::process::Command;
use std::sync::LazyLock;

use base64::Engine;
use openssl::hash::MessageDigest;
use openssl::ssl::SslStream;
use openssl::x509::{X509, X509Req};
use serde_json::{Value, json};

use super::process::run;
use super::wire::certificate_request;
use super::{Client, Credential, Server, Site, keys};

/// A line for the config.
pub const HTTPS: &str = "https_listen 127.0.0.1:0\n";

static OPENAPI: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_str(include_str!("../../../proto-spec/openapi.json")).unwrap()
});

#[derive(Clone)]
pub struct Curl<'a> {
    site: &'a Site,
    pub port: u16,
    arguments: Vec<String>,
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    head: String,
    pub text: String,
}

impl<'a> Server<'a> {
    pub fn https(&self) -> Curl<'a> {
        let log = self.log();
        let address = log.split_once("serving https://").unwrap().1.lines().next().unwrap();
        Curl::at(self.site, address.rsplit(':').next().unwrap().parse().unwrap())
    }
}

impl<'a> Curl<'a> {
    pub fn at(site: &'a Site, port: u16) -> Self {
        Self { site, port, arguments: Vec::new() }
    }
}

impl Curl<'_> {
    pub fn with(&self, flag: &str, value: impl ToString) -> Self {
        let arguments = [self.arguments.clone(), vec![flag.into(), value.to_string()]].concat();
        Self { arguments, ..*self }
    }

    pub fn holding(&self, credential: &Credential) -> Self {
        self.with("--cert", self.scratch_file(credential.pem("").as_bytes()))
    }

    pub fn header(&self, name: &str, value: &str) -> Self {
        self.with("--header", format!("{name}: {value}"))
    }

    pub fn bearing(&self, token: &str) -> Self {
        self.header("Authorization", &format!("Bearer {token}"))
    }

    pub fn from(&self, source: Ipv4Addr) -> Self {
        self.with("--interface", source)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        self.send("GET", path, None)
    }

    #[track_caller]
    pub fn json(&self, method: &str, path: &str, body: &Value) -> Response {
        self.send(method, path, Some(body.to_string().as_bytes()))
    }

    #[track_caller]
    pub fn send(&self, method: &str, path: &str, body: Option<&[u8]>) -> Response {
        let mut curl = Command::new("curl");
        curl.env_clear().args([
            "--disable",
            "--silent",
            "--show-error",
            "--include",
            "--header",
            "Expect:",
        ]);
        curl.arg("--capath").arg(&self.site.trust.path).args(["--ipv4", "--request", method]);
        curl.args(
            body.iter()
                .flat_map(|body| ["--data-binary".into(), format!("@{}", self.scratch_file(body))]),
        );
        curl.args(&self.arguments).arg(format!("https://localhost:{}{path}", self.port));
        let output = run(&mut curl, "").succeeds();
        let (head, text) = output.split_once("\r\n\r\n").unwrap();
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        let response = Response { status, head: head.into(), text: text.into() };
        response.check_documented(method, path);
        response
    }

    /// Adds a certificate request to `fields`.
    #[track_caller]
    pub fn draw(&self, mut fields: Value) -> Response {
        fields["csr"] = json!(csr());
        self.json("POST", "/api/v1/proxies", &fields)
    }

    fn scratch_file(&self, contents: &[u8]) -> String {
        let name =
            base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(openssl::sha::sha1(contents));
        self.site.write(&format!("curl-{name}"), contents).display().to_string()
    }
}

/// A request whose head the server has taken, and whose body it waits for.
pub struct AwaitedBody(BufReader<SslStream<TcpStream>>, String);

impl AwaitedBody {
    /// `head` is a request line, and perhaps headers, with no line end after the last.
    pub fn begin(client: &Client, head: &str, body: &str) -> Self {
        let mut stream = BufReader::new(client.stream().unwrap());
        let rest = "Host: localhost\r\nExpect: 100-continue\r\nConnection: close";
        let head = format!("{head}\r\n{rest}\r\nContent-Length: {}\r\n\r\n", body.len());
        stream.get_mut().write_all(head.as_bytes()).unwrap();
        let interim: Vec<_> = (&mut stream).lines().take(2).map(Result::unwrap).collect();
        assert_eq!(interim, ["HTTP/1.1 100 Continue", ""]);
        Self(stream, body.into())
    }

    /// Sends the body, and returns the whole reply.
    pub fn finish(mut self) -> String {
        let _ = self.0.get_mut().write_all(self.1.as_bytes());
        let mut reply = String::new();
        let _ = self.0.read_to_string(&mut reply);
        reply
    }
}

/// For the key that [`Response::proxy`] pairs with the chain.
pub fn csr() -> String {
    let der = certificate_request(&keys::spare(), MessageDigest::sha256());
    String::from_utf8(X509Req::from_der(&der).unwrap().to_pem().unwrap()).unwrap()
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(": "));
        fields.find(|(field, _)| field.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Asserts the status, and returns the JSON if there is any.
    #[track_caller]
    pub fn is(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        serde_json::from_str(&self.text).unwrap_or_default()
    }

    #[track_caller]
    pub fn fails(&self, status: u16, words: &str) {
        assert!(self.is(status)["message"].as_str().unwrap().contains(words), "{}", self.text);
    }

    #[track_caller]
    pub fn proxy(&self) -> Credential {
        let chain = X509::stack_from_pem(self.is(200)["chain"].as_str().unwrap().as_bytes());
        Credential::new(chain.unwrap(), keys::spare())
    }

    #[track_caller]
    fn check_documented(&self, method: &str, path: &str) {
        let responses =
            &OPENAPI["paths"][path.split('?').next().unwrap()][method.to_lowercase()]["responses"];
        if responses.is_null() {
            return;
        }
        let stated = responses.get(self.status.to_string());
        assert!(
            stated.is_some() || self.status >= 400,
            "{method} {path}: undocumented {}",
            self.status
        );
        let schema = &resolved(stated.unwrap_or(&responses["default"]))["content"]["application/json"]
            ["schema"];
        if !schema.is_null() {
            check_against(schema, &serde_json::from_str(&self.text).unwrap());
        }
    }
}

fn resolved(node: &'static Value) -> &'static Value {
    node["$ref"]
        .as_str()
        .map_or(node, |target| OPENAPI.pointer(target.trim_start_matches('#')).unwrap())
}

fn check_against(schema: &'static Value, value: &Value) {
    let schema = resolved(schema);
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    assert!(schema["type"].to_string().contains(kind), "{value} is not {schema}");
    assert!(
        schema["enum"].as_array().is_none_or(|known| known.contains(value)),
        "{value} is not {schema}"
    );
    for field in schema["required"].as_array().into_iter().flatten() {
        assert!(value.get(field.as_str().unwrap()).is_some(), "{value} lacks {field}");
    }
    for (field, schema) in schema["properties"].as_object().into_iter().flatten() {
        value.get(field).into_iter().for_each(|value| check_against(schema, value));
    }
    if let Some(items) = schema.get("items") {
        value.as_array().unwrap().iter().for_each(|item| check_against(items, item));
    }
}

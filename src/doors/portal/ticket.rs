//! What a ticket says, once its MAC has been checked.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::clock::Timestamp;

const PROTOCOL: &str = "myproxy";

#[derive(Debug, PartialEq, Eq)]
pub struct Ticket {
    pub username: String,
    /// Rounded down to the second.
    pub expires: Option<Timestamp>,
    pub is_single_use: bool,
    /// Those of other protocols are left out.
    pub connections: Vec<Connection>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Connection {
    /// Empty for the unnamed credential.
    pub name: String,
    /// Seconds.
    pub lifetime: Option<u64>,
    pub is_single_use: bool,
}

/// A field that we do not know might be a restriction. Guacamole refuses them too.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Written {
    username: String,
    expires: Option<Value>,
    single_use: Option<bool>,
    connections: Option<BTreeMap<String, WrittenConnection>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct WrittenConnection {
    protocol: Option<String>,
    parameters: Option<BTreeMap<String, Value>>,
    single_use: Option<bool>,
    join: Option<String>,
    #[serde(rename = "id")]
    _id: Option<String>,
}

impl Ticket {
    /// The error quotes nothing, since other protocols' parameters may be passwords.
    pub fn parse(json: &[u8]) -> Result<Self, String> {
        let written: Written = serde_json::from_slice(json).map_err(|error| {
            let fault = match error.is_data() {
                true => "has a field that is unknown, missing, repeated or of the wrong type",
                false => "is not JSON",
            };
            format!("it {fault}, at line {} column {}", error.line(), error.column())
        })?;
        let milliseconds = written
            .expires
            .map(|time| whole(&time).ok_or("expires must be milliseconds since 1970"));
        let expires = milliseconds.transpose()?.map(|time| Timestamp((time / 1000) as i64));
        let is_single_use = written.single_use == Some(true);
        if is_single_use && expires.is_none() {
            return Err("singleUse needs expires".into());
        }
        let ours = written.connections.into_iter().flat_map(BTreeMap::into_values);
        let ours =
            ours.filter(|each| each.protocol.as_deref() == Some(PROTOCOL) && each.join.is_none());
        let connections = ours.map(Connection::from_written).collect::<Result<_, _>>()?;
        Ok(Self { username: written.username, expires, is_single_use, connections })
    }
}

impl Connection {
    fn from_written(written: WrittenConnection) -> Result<Self, &'static str> {
        let parameter =
            |name: &str| written.parameters.as_ref()?.get(name).filter(|value| !value.is_null());
        let name = match parameter("name") {
            None => String::new(),
            Some(Value::String(name)) => name.clone(),
            Some(Value::Number(name)) => name.to_string(),
            Some(_) => return Err("a connection's name parameter must be text"),
        };
        let seconds = |value| {
            whole(value)
                .filter(|&seconds| seconds > 0)
                .ok_or("a connection's lifetime must be 1 or more seconds")
        };
        let lifetime = parameter("lifetime").map(seconds).transpose()?;
        Ok(Self { name, lifetime, is_single_use: written.single_use == Some(true) })
    }
}

/// Guacamole's own example writes a number as a string.
fn whole(value: &Value) -> Option<u64> {
    value.as_u64().or_else(|| value.as_str()?.parse().ok())
}

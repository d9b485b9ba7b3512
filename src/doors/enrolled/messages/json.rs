//! JSON that every reader would take the same way.

use std::collections::HashSet;
use std::fmt;

use serde::de::{DeserializeOwned, DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};

use crate::base::text::Text;
use crate::doors::enrolled::HostError;

/// A report is stored inside a document, which must still be within the parser's own limit.
const MAX_DEPTH: usize = 16;

/// An object in which no key is repeated, at any depth.
pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, HostError> {
    if !body.trim_ascii_start().starts_with(b"{") {
        return Err(HostError::malformed("the body is not a JSON object"));
    }
    let checked = Check(0).deserialize(&mut serde_json::Deserializer::from_slice(body));
    checked.and_then(|()| serde_json::from_slice(body)).map_err(|error| {
        let cause = Text::from(error.to_string());
        HostError::Malformed(format!("the body is not the JSON that is expected: {cause}"))
    })
}

/// Holds its depth.
#[derive(Clone, Copy)]
struct Check(usize);

impl<'de> DeserializeSeed<'de> for Check {
    type Value = ();

    fn deserialize<D: serde::Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        if self.0 > MAX_DEPTH {
            return Err(Error::custom(format!("it is nested more than {MAX_DEPTH} deep")));
        }
        input.deserialize_any(Self(self.0 + 1))
    }
}

macro_rules! pass {
    ($($method:ident($($kind:ty)?)),*) => {
        $(fn $method<E>(self $(, _: $kind)?) -> Result<(), E> {
            Ok(())
        })*
    };
}

impl<'de> Visitor<'de> for Check {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    pass! {
        visit_unit(), visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(self)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> Result<(), A::Error> {
        let mut seen = HashSet::new();
        while let Some(key) = fields.next_key::<String>()? {
            if !seen.insert(key) {
                return Err(Error::custom("a key is repeated"));
            }
            fields.next_value_seed(self)?;
        }
        Ok(())
    }
}

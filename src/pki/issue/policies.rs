//! `certificatePolicies` with qualifiers, which OpenSSL's syntax puts in sections.

use yasna::models::ObjectIdentifier;
use yasna::tags::{TAG_IA5STRING, TAG_UTF8STRING, TAG_VISIBLESTRING};
use yasna::{DERWriter, construct_der};

const CPS: &[u64] = &[1, 3, 6, 1, 5, 5, 7, 2, 1];
const USER_NOTICE: &[u64] = &[1, 3, 6, 1, 5, 5, 7, 2, 2];

/// A section's names and values, in order.
pub(super) type Section<'a> = Vec<(&'a str, &'a str)>;

/// The DER for a list of identifiers and `@section`s.
pub(in crate::pki) fn encode<'a>(
    list: &str,
    section: &impl Fn(&str) -> Section<'a>,
) -> Result<Vec<u8>, String> {
    // `ia5org` bears only on organisations, which are refused below.
    let items = list.split(',').map(str::trim).filter(|item| *item != "ia5org");
    let policies = items.map(|item| match item.strip_prefix('@') {
        Some(name) => policy(&section(name), section).map_err(|cause| format!("[{name}]: {cause}")),
        None => Ok(sequence(&[identifier(item)?])),
    });
    Ok(sequence(&policies.collect::<Result<Vec<_>, _>>()?))
}

fn policy<'a>(
    fields: &Section<'_>,
    section: &impl Fn(&str) -> Section<'a>,
) -> Result<Vec<u8>, String> {
    let (mut id, mut qualifiers) = (None, Vec::new());
    for (name, value) in fields {
        let mut add = |kind, der| {
            let kind = construct_der(|out| out.write_oid(&ObjectIdentifier::from_slice(kind)));
            qualifiers.push(sequence(&[kind, der]));
        };
        match (name.split('.').next(), value.strip_prefix('@')) {
            _ if *name == "policyIdentifier" => id = Some(identifier(value)?),
            (Some("CPS"), _) => add(CPS, string(TAG_IA5STRING, value)?),
            (Some("userNotice"), Some(name)) => add(USER_NOTICE, notice(&section(name))?),
            _ => return Err(format!("{name} cannot be read")),
        }
    }
    let mut parts = vec![id.ok_or("policyIdentifier is missing")?];
    parts.extend((!qualifiers.is_empty()).then(|| sequence(&qualifiers)));
    Ok(sequence(&parts))
}

fn notice(fields: &Section<'_>) -> Result<Vec<u8>, String> {
    let [("explicitText", text)] = fields.as_slice() else {
        return Err("a userNotice must hold explicitText and nothing else".into());
    };
    let text = match text.split_once(':') {
        Some(("UTF8" | "UTF8String", text)) => string(TAG_UTF8STRING, text),
        Some(("VISIBLE" | "VISIBLESTRING", text)) => string(TAG_VISIBLESTRING, text),
        Some(("BMP" | "BMPSTRING", _)) => Err("use UTF8: in place of BMP:".into()),
        _ => string(TAG_VISIBLESTRING, text),
    };
    Ok(sequence(&[text?]))
}

fn identifier(text: &str) -> Result<Vec<u8>, String> {
    // The writer panics on first arcs that DER cannot hold.
    let is_valid = |oid: &ObjectIdentifier| {
        matches!(oid.components().as_slice(), [0 | 1, 0..40, ..] | [2, 0..0xFFFF_FFFF, ..])
    };
    let oid = text.parse().ok().filter(is_valid);
    let oid = oid.ok_or_else(|| format!("{text:?} is not a dotted OID"))?;
    Ok(construct_der(|out| out.write_oid(&oid)))
}

fn string(tag: yasna::Tag, text: &str) -> Result<Vec<u8>, String> {
    if tag != TAG_UTF8STRING && !text.is_ascii() {
        return Err(format!("{text:?} is not ASCII"));
    }
    Ok(construct_der(|out| out.write_tagged_implicit(tag, |out| out.write_bytes(text.as_bytes()))))
}

fn sequence(parts: &[Vec<u8>]) -> Vec<u8> {
    let write = |out: DERWriter<'_>| {
        out.write_sequence(|fields| parts.iter().for_each(|part| fields.next().write_der(part)))
    };
    construct_der(write)
}

//! Reading a URL as libpq does. The driver's own reading differs, and its errors quote the text.

use percent_encoding::percent_decode_str;

/// Unlike libpq, the first release took each repeat of these as one more to try.
const LISTS: [&str; 3] = ["host", "hostaddr", "port"];

/// The URL's parts as libpq's parameters, in order. A later one overrides an earlier one.
pub(super) fn parameters(url: &str) -> Result<Vec<(String, Vec<u8>)>, &'static str> {
    let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| url.strip_prefix(scheme));
    let rest = rest.ok_or("the URL must begin with postgres://")?;
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    if place.matches('@').count() > 1 || query.contains('@') {
        return Err("write @ as %40 and ? as %3F in a password or a parameter");
    }
    let (account, place) = place.split_once('@').unwrap_or(("", place));
    let (user, password) = account.split_once(':').unwrap_or((account, ""));
    let (hosts, database) = place.split_once('/').unwrap_or((place, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(host_and_port).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));

    let parts = [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    let mut all: Vec<_> = parts.into_iter().filter(|(_, value)| !value.is_empty()).collect();
    let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('='));
    let pairs: Vec<_> = pairs.collect::<Option<_>>().ok_or("a parameter of the URL has no =")?;
    let joined = LISTS.map(|list| {
        let values = pairs.iter().filter(|(name, _)| *name == list).map(|(_, value)| *value);
        (list, values.collect::<Vec<_>>().join(","))
    });
    all.extend(&pairs);
    all.extend(joined.iter().filter(|(_, all)| !all.is_empty()).map(|(name, all)| (*name, &**all)));
    let decode = |(name, value)| {
        (percent_decode_str(name).decode_utf8_lossy().into(), percent_decode_str(value).collect())
    };
    Ok(all.into_iter().map(decode).collect())
}

fn host_and_port(text: &str) -> (&str, &str) {
    match text.strip_prefix('[').and_then(|address| address.split_once(']')) {
        Some((address, port)) => (address, port.strip_prefix(':').unwrap_or(port)),
        None => text.split_once(':').unwrap_or((text, "")),
    }
}

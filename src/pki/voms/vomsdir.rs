//! `vomsdir`: who may sign for each VO, and judging a chain's attributes by that.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::AttributeCertificate;
use crate::base::clock::Timestamp;
use crate::base::files::{self, FileError, Stamp};
use crate::base::text;
use crate::pki::issue::proxy::CLOCK_SKEW;
use crate::pki::{Certificate, Chain, Untrusted};

/// A chain's verified FQANs, or why its attributes count for nothing.
pub type Attributes = Result<Arc<[String]>, String>;

/// The subject and the issuer of each certificate in a signer's chain.
type SignerNames = Vec<[Vec<u8>; 2]>;

#[derive(Default)]
pub struct VomsDir {
    vos: HashMap<String, Signers>,
    /// Each costs only what it would have vouched for.
    pub unreadable: Vec<FileError>,
}

#[derive(Default)]
struct Signers {
    /// From `HOST.lsc`.
    by_host: HashMap<String, Vec<SignerNames>>,
    /// For hosts with no such file.
    certificates: Vec<Chain>,
}

impl VomsDir {
    /// A directory that is absent vouches for nobody.
    pub fn load(directory: &Path) -> Self {
        let (mut vos, mut unreadable) = (HashMap::<_, Signers>::new(), Vec::new());
        for path in entries(directory, &mut unreadable) {
            let vo = vos.entry(file_name(files::parent(&path)).into()).or_default();
            let host = file_name(&path).strip_suffix(".lsc").map(str::to_lowercase);
            let read = files::read_text(&path).and_then(|file| match &host {
                Some(_) => parse_lsc(file.expose()).map_err(|why| FileError::invalid(&path, why)),
                None if !text::contains(file.expose(), b"-----BEGIN") => Ok(Vec::new()),
                None => {
                    let chain = Chain::from_pem(file.expose());
                    vo.certificates.push(chain.map_err(|why| FileError::invalid(&path, why))?);
                    Ok(Vec::new())
                }
            });
            // A broken file does not let a certificate stand in for it.
            let names = read.map_err(|error| unreadable.push(error)).unwrap_or_default();
            vo.by_host.extend(host.map(|host| (host, names)));
        }
        Self { vos, unreadable }
    }

    /// Changes whenever [`VomsDir::load`] might give another result.
    pub fn stamp(directory: &Path) -> Stamp {
        Stamp::of(entries(directory, &mut Vec::new()))
    }

    pub fn is_empty(&self) -> bool {
        !self.vos.keys().any(|vo| self.has_signer_for(vo))
    }

    pub fn has_signer_for(&self, vo: &str) -> bool {
        self.vos.get(vo).is_some_and(|vo| {
            !vo.certificates.is_empty() || !vo.by_host.values().all(Vec::is_empty)
        })
    }

    /// What is probably wrong with each `VO/HOST.lsc`, where these are the trusted CAs.
    pub fn warnings(&self, authorities: &[Certificate]) -> Vec<(String, &'static str)> {
        let is_known = |[_, issuer]: &[Vec<u8>; 2]| {
            authorities.iter().any(|ca| ca.subject().is_mapped_as(issuer))
        };
        let is_one_chain = |names: &SignerNames| {
            names.array_windows().all(|[[_, issuer], [subject, _]]| issuer == subject)
        };
        let of_file = |chains: &Vec<SignerNames>| {
            if !chains.iter().all(is_one_chain) {
                Some(
                    "only its first pair of names counts; put a line of dashes between one server's and the next",
                )
            } else {
                let is_trusted = chains.is_empty() || chains.iter().flatten().any(is_known);
                (!is_trusted).then_some("it names no CA that is in the trust directory")
            }
        };
        let files = self
            .vos
            .iter()
            .flat_map(|(vo, signers)| signers.by_host.iter().map(move |file| (vo, file)));
        let mut all: Vec<_> = files
            .filter_map(|(vo, (host, chains))| Some((format!("{vo}/{host}.lsc"), of_file(chains)?)))
            .collect();
        all.sort();
        all
    }

    /// For a chain that has been verified. One bad attribute certificate voids them all.
    ///
    /// `holds` begins now, and is cut short where the answer may change. `verify` says until when
    /// a signer's chain is good.
    pub(in crate::pki) fn judge(
        &self,
        chain: &Chain,
        holds: &mut Range<Timestamp>,
        verify: impl Fn(&Chain) -> Result<Timestamp, Untrusted>,
    ) -> Attributes {
        let all = AttributeCertificate::all_for(chain).map_err(|error| error.to_string())?;
        for each in &all {
            let (start, end) = (each.not_before - CLOCK_SKEW, each.not_after + CLOCK_SKEW);
            let checked = if holds.start < start {
                holds.end = holds.end.min(start);
                Err(format!("it is not valid until {}", each.not_before))
            } else if holds.start >= end {
                Err(format!("it expired on {}", each.not_after))
            } else if chain.identity() != chain.end_entity() {
                Err("an independent proxy inherits no attributes".into())
            } else if !each.is_held_by(chain) {
                Err("it is about another certificate".into())
            } else {
                self.check_signer(each, &verify)
            };
            let blame =
                |why| format!("the attribute certificate of {:.64} is refused: {why}", each.vo);
            holds.end = holds.end.min(end).min(checked.map_err(blame)?);
        }
        Ok(all.into_iter().flat_map(|each| each.fqans).collect())
    }

    fn check_signer(
        &self,
        signed: &AttributeCertificate,
        verify: impl Fn(&Chain) -> Result<Timestamp, Untrusted>,
    ) -> Result<Timestamp, String> {
        signed.check_extensions()?;
        let vo = self.vos.get(&signed.vo).ok_or("vomsdir has no such VO")?;
        let candidates = match vo.by_host.get(&signed.host.to_lowercase()) {
            None => vo.certificates.clone(),
            Some(listed) => {
                let chain = signed.signers_chain().map_err(|error| error.to_string())?;
                let is_listed = |names: &SignerNames| {
                    chain.iter().zip(names).all(|(each, [subject, issuer])| {
                        each.subject().is_mapped_as(subject) && each.issuer().is_mapped_as(issuer)
                    })
                };
                listed.iter().any(is_listed).then_some(chain).into_iter().collect()
            }
        };
        let is_issuer = |chain: &&Chain| {
            *chain.leaf().subject() == signed.issuer && chain.leaf().proxy_kind().is_none()
        };
        let mut outcome = Err(format!("vomsdir does not name its signer at {:.255}", signed.host));
        for chain in candidates.iter().filter(is_issuer) {
            outcome = outcome.or_else(|_| {
                signed.check_signature(chain.leaf())?;
                verify(chain).map_err(|why| format!("its signer is not trusted: {why}"))
            });
        }
        outcome
    }
}

fn file_name(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

/// The files in each VO's directory, but for what editors and package managers leave there.
fn entries(directory: &Path, unreadable: &mut Vec<FileError>) -> Vec<PathBuf> {
    let mut list = |directory: &Path| {
        let note = |error: FileError| unreadable.extend((!error.is_not_found()).then_some(error));
        files::list(directory).map_err(note).unwrap_or_default()
    };
    let (vos, strays): (Vec<_>, Vec<_>) =
        list(directory).into_iter().partition(|path| path.is_dir());
    let found = vos
        .into_iter()
        .flat_map(|vo| list(&vo))
        .filter(|path| !files::is_leftover(path) && !path.is_dir())
        .collect();
    let is_meant =
        |path: &&PathBuf| [".lsc", ".pem"].iter().any(|end| file_name(path).ends_with(end));
    let misplaced = |path: &PathBuf| {
        FileError::invalid(path, "it counts only in a directory that is named after its VO")
    };
    unreadable.extend(strays.iter().filter(is_meant).map(misplaced));
    found
}

/// Pairs of lines, with a line of dashes between one chain and the next.
pub(in crate::pki) fn parse_lsc(file: &[u8]) -> Result<Vec<SignerNames>, &'static str> {
    fn unquote(line: &[u8]) -> &[u8] {
        line.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(line)
    }
    let lines = text::lines(file).map(<[u8]>::trim_ascii);
    let lines: Vec<_> =
        lines.filter(|line| !matches!(line, [] | [b'#', ..])).map(unquote).collect();
    let read = |chain: &[&[u8]]| match chain.as_chunks() {
        (pairs @ [[[b'/', ..], [b'/', ..]], ..], _) => {
            Ok(pairs.iter().map(|pair| pair.map(Vec::from)).collect())
        }
        _ => Err(
            "it must hold the VOMS server's name and then its CA's, each on a line that begins with a slash",
        ),
    };
    let chains = lines.split(|line| line.starts_with(b"---")).filter(|chain| !chain.is_empty());
    let chains: Vec<_> = chains.map(read).collect::<Result<_, _>>()?;
    if chains.is_empty() { read(&[]).map(|none| vec![none]) } else { Ok(chains) }
}

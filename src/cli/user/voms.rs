//! The flag that asks for VOMS attributes.

use crate::base::clock::Timestamp;
use crate::base::text::Text;
use crate::cli::Failure;
use crate::client::{Credential, Error};
use crate::net::gsi::locations;
use crate::pki::issue::proxy::CLOCK_SKEW;
use crate::protocol::voms::{VomsRequest, Vomses};

/// How the stock programs begin.
const HEADING: &str = "Failed to add VOMS attributes.";

#[derive(clap::Args)]
pub struct Voms {
    /// Add a VO's attributes, as VO or VO:/vo/group[/Role=role]; may be repeated
    #[arg(short = 'm', long, value_name = "VO")]
    voms: Vec<Text>,
}

impl Voms {
    /// As the stock client does, it offers the servers that `VOMS_USERCONF` names.
    pub fn request(&self) -> Result<VomsRequest, Failure> {
        let mut request = VomsRequest { names: self.voms.clone(), servers: Vec::new() };
        let queries = request.queries().map_err(|error| format!("{HEADING}\n{error}"))?;
        let known = Vomses::load(locations::from_env("VOMS_USERCONF").as_slice());
        request.servers =
            queries.iter().flat_map(|query| known.named(query.alias())).cloned().collect();
        Ok(request)
    }
}

/// An outage stays one, for `--keep-fresh` to wait out.
pub fn with_heading(error: Error) -> Failure {
    match error {
        Error::Connection(cause) => Error::Connection(format!("{HEADING}\n{cause}")).into(),
        other => format!("{HEADING}\n{other}").into(),
    }
}

/// In the words that `voms-proxy-init` passes on.
pub fn warn_if_shortened(proxy: &Credential) {
    let end = proxy.renew_by();
    if end + CLOCK_SKEW < proxy.0.chain().not_after() {
        let seconds = end.since(Timestamp::now()).as_secs();
        tracing::warn!(
            "Warning: The validity of this VOMS AC in your proxy is shortened to {seconds} seconds!"
        );
    }
}

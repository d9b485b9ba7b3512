//! GET_TRUSTROOTS: send the files of `cert_dir`.

use crate::protocol::Reply;
use crate::repository::step::command_actor;
use crate::repository::step::context::StepContext;
use crate::repository::trust_root_cache::EncodedReply;
use crate::repository::{Refusal, Step};

command_actor!(TrustRootsActor, GetTrustRoots);

pub enum Fetch {
    /// The command itself.
    Alone,
    /// To go with a GET or RETRIEVE that has been granted.
    WithCredential,
}

impl Step for Fetch {
    type Actor = TrustRootsActor;
    type Output = EncodedReply;

    async fn run(self, context: &mut StepContext) -> Result<EncodedReply, Refusal> {
        if let Self::Alone = self {
            context.audit_fields.granted_by =
                Some(context.site.config.policy.admit_to_trust_roots(&context.call.caller)?);
        }
        let Some(directory) = context.site.config.cert_dir.clone() else {
            tracing::warn!("a client asked for trust roots, but cert_dir is not set");
            return Ok(Reply::Ok.encode().into());
        };
        context.repository.trust_roots.reply(directory).await
    }
}

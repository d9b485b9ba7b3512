//! The exchanges in which a client proves more than its certificate: the X.509 challenge, and SASL.

use std::marker::PhantomData;

use super::conversation::Conversation;
use super::messages::Fault;
use crate::base::sasl::Progress;
use crate::pki::Chain;
use crate::pki::challenge::Challenge;
use crate::policy::Proof;
use crate::protocol::binary::{self, Answer};
use crate::protocol::frame::Shape;
use crate::protocol::{Command, CredentialId, Method, Reply};
use crate::repository::SaslRound;
use crate::repository::commands::get::GetActor;
use crate::repository::commands::retrieve::RetrieveActor;

/// Kerberos takes three.
const MAX_SASL_ROUNDS: usize = 10;
/// What MyProxy sends. Clients do not read it.
const SASL_OFFER: &str = "SASL authorization negotiation server";

impl Conversation {
    /// Offers the ways to give `proof`, and notes in the caller the one that is taken.
    pub(super) async fn prove(
        &mut self,
        proof: Proof,
        command: Command,
        id: &CredentialId,
    ) -> Result<(), Fault> {
        let challenge = Challenge::new()?;
        let (offers_x509, offers_sasl) = (proof != Proof::Sasl, proof != Proof::Challenge);
        let x509 = Method::X509
            .into_iter()
            .filter(|_| offers_x509)
            .map(|method| (method, challenge.text().into()));
        let offers = x509.chain(offers_sasl.then(|| (Method::Sasl, SASL_OFFER.into())));
        self.client.send(&Reply::Challenge(offers.collect()).encode()).await?;

        let message = self.client.receive(Shape::Answer).await?;
        let refused = |cause: &dyn ToString| {
            Fault::Unauthenticated("answer to the challenge", cause.to_string())
        };
        let caller = self.call.caller.clone();
        self.call.caller = match binary::is_sasl(message.expose()) {
            true if offers_sasl => self
                .run_sasl(command, id)
                .await
                .map(|()| caller.having_passed_sasl(&id.username))?,
            false if offers_x509 => {
                let answer = Answer::parse(message.expose())?;
                let proved = self
                    .verify(&Chain::from_der(&answer.chain)?)
                    .map_err(|error| refused(&error))?;
                challenge
                    .check(&proved, answer.method.digest(), answer.signature)
                    .map_err(|error| refused(&error))?;
                caller.having_answered(&proved)
            }
            _ => return Err(refused(&"its method was not offered")),
        };
        Ok(())
    }

    async fn run_sasl(&mut self, command: Command, id: &CredentialId) -> Result<(), Fault> {
        let mut reply = None;
        for _ in 0..MAX_SASL_ROUNDS {
            let (commands, call, id) = (&self.commands, &self.call, id.clone());
            let (exchange, progress) = match command {
                Command::Retrieve => {
                    commands
                        .send(call, SaslRound::<RetrieveActor> { id, reply, command: PhantomData })
                        .await?
                }
                _ => {
                    commands
                        .send(call, SaslRound::<GetActor> { id, reply, command: PhantomData })
                        .await?
                }
            };
            let Progress::Challenge(token) = progress else { return Ok(()) };
            self.client
                .send(&Reply::Challenge(vec![(Method::Sasl, binary::sasl_text(&token))]).encode())
                .await?;
            let message = self.client.receive(Shape::Answer).await?;
            reply = Some((exchange, binary::parse_sasl(message.expose())?));
        }
        Err(Fault::Unauthenticated("SASL exchange", "it has too many rounds".into()))
    }
}
